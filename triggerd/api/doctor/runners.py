"""What `doctor` finds about the separate runner, and about workers."""

from collections.abc import Iterator

from triggerd.engine.engine import Engine
from triggerd.model.wire import FindingJson
from triggerd.runner.links.homes import build
from triggerd.store.tables import Tables


def check_runner(engine: Engine, tables: Tables) -> Iterator[FindingJson]:
    runners, config = engine.runners, engine.config
    known = runners.local.runners()
    restart = "Check that it runs the same program as the daemon, then send it SIGHUP or restart it."
    for each in known:
        subject = f"runner {each['pid']}"
        if each["problem"] or each["state"] == "silent":
            message = f"It gets no new runs: {each['problem'] or 'it does not answer'}."
            yield {"level": "error", "subject": subject, "message": message, "remedy": restart}
        elif each["state"] == "ready" and each["version"] != build():
            message = f"It is build {each['version']}, and the daemon is {build()}."
            remedy = f"Restart the daemon. If that does not help: {restart[0].lower()}{restart[1:]}"
            yield {"level": "warning", "subject": subject, "message": message, "remedy": remedy}
    if not runners.ready and not any(each["state"] == "upgrading" for each in known):
        yield {
            "level": "error",
            "subject": "runner",
            "message": "No runner takes new runs, so they wait.",
            "remedy": f"Run `systemctl start triggerd-runner`, or `triggerd runner --config {config.path}`.",
        }
    if not runners.is_separate and config.daemon.runner == "auto" and runners.local.finds_a_runner():
        yield {
            "level": "warning",
            "subject": "runner",
            "message": "A runner started after the daemon and is not used, so a restart still ends jobs.",
            "remedy": 'Restart the daemon while nothing runs, and set runner = "separate" in [daemon].',
        }


def check_cluster(engine: Engine, tables: Tables) -> Iterator[FindingJson]:
    if cluster := engine.runners.overview(tables):
        from triggerd.api.cluster.findings import cluster_findings

        yield from cluster_findings(cluster, engine.catalog.pools)
    elif engine.catalog.pools:
        yield FindingJson(
            level="error",
            subject="broker",
            message="[cluster] was added since the daemon started, so the runs of its pools wait.",
            remedy="Restart the daemon.",
        )
