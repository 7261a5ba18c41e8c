"""What a daemon leaves unloaded, by Python's own log of its imports."""

import re

from tests.harness import embedded_only, wait_for

PLAIN = """
[agents.default]
command = "echo done"

[[triggers]]
slug = "monthly"
cron = "30 2 1 * *"

[[triggers]]
slug = "hook"
secret_env = "HOOK_SECRET"
"""
LIBRARIES = ("apprise", "croniter", "google", "httpx", "nats", "opentelemetry", "prometheus_client", "yaml")
OWN = (
    "api.dashboard", "api.openapi", "config.schema", "engine.cluster", "engine.metrics", "ingress.github",
    "ingress.rows.endpoints", "ingress.slack", "outbound.github", "runner.links.nats", "runner.presets",
    "runner.sandbox", "runner.workspaces.lifecycle", "worker",
)  # fmt: skip


def loaded(daemon):
    return set(re.findall(r"^import '([\w.]+)'", daemon.log, re.MULTILINE))


@embedded_only
def test_a_plain_daemon_loads_no_heavy_part_until_its_config_asks_for_one(daemon):
    daemon.env["PYTHONVERBOSE"] = "1"
    daemon.start(PLAIN)
    run_id = daemon.deliver("hook").json()["run_id"]
    assert daemon.ended(run_id)["status"] == "completed"
    daemon.get("/api/triggers")
    daemon.output(run_id)
    heavy = (*LIBRARIES, *(f"triggerd.{name}" for name in OWN))
    assert "triggerd.runner.kinds.command" in loaded(daemon)
    assert sorted(name for name in loaded(daemon) if name.startswith(heavy)) == []

    slack = '[connections.chat]\ntype = "slack"\nsecret_env = "HOOK_SECRET"\napi_url = "http://127.0.0.1:9"\n'
    assert not daemon.reload(f'{PLAIN}{slack}[agents.coder]\npreset = "claude"\naccess = "read"\n')["errors"]
    wait_for(lambda: {"triggerd.runner.presets.preset", "triggerd.ingress.slack.workspace"} <= loaded(daemon))
