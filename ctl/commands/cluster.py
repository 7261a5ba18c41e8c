"""Commands about workers on other machines."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ctl.display.clock import relative
from ctl.display.spans import BOLD, GREEN, RED, YELLOW, Span, Text
from ctl.display.table import Column, show_table
from ctl.session import Session, command
from triggerd.model.text import plural

if TYPE_CHECKING:
    from triggerd.model.wire import WorkerJson

_COLUMNS = [
    Column("WORKER", "whole"),
    Column("STATE"),
    Column("POOLS", "wrap"),
    Column("BUSY", right=True),
    Column("LAST CONTACT"),
    Column("RUNS", "cut"),
    Column("VERSION", "optional"),
]
_STYLES = {"ready": GREEN, "draining": YELLOW, "silent": YELLOW}


@command()
def workers(session: Session) -> None:
    """Show the workers on other machines, and what they run."""
    answer = session.client.workers()
    if session.as_json(answer):
        return
    screen = session.out
    if (broker := answer["broker"]) is None:
        screen.say("There is no [cluster] table, so every run is on the daemon's host.")
        screen.hint("Set one up", "triggerctl cluster init --help")
        return
    if answer["workers"]:
        show_table(screen, _COLUMNS, map(_row, answer["workers"]))
    else:
        screen.say("No worker has joined.")
    troubles = [f"The daemon cannot use {broker['url']}: {broker['problem']}."] if broker["problem"] else []
    troubles += [
        f"{each['name']} gets no runs: {each['problem']}." for each in answer["workers"] if each["problem"]
    ]
    troubles += [
        f"The pool {pool['name']} has no worker that is ready, and {plural(pool['queued'], 'run')} in line."
        for pool in answer["pools"]
        if not pool["workers"]
    ]
    if troubles:
        screen.line()
    for trouble in troubles:
        screen.say(Span(trouble, RED))


def _row(worker: WorkerJson) -> list[Text]:
    return [
        worker["name"],
        Span(worker["state"], _STYLES.get(worker["state"], RED)),
        ", ".join(worker["pools"]),
        f"{len(worker['runs'])}/{worker['slots']}",
        relative(worker["last_contact_at"]),
        " ".join(map(str, worker["runs"])),
        worker["version"],
    ]


@click.group()
def cluster() -> None:
    """Set up workers on other machines."""


@command()
@click.argument("folder", default="cluster", type=click.Path(readable=False))
@click.option("--url", default="nats://127.0.0.1:4222", show_default=True, help="Where all reach the broker.")
@click.option(
    "--pool", "pools", multiple=True, metavar="NAME", help="A pool; or a,b for a worker in both. Repeat it."
)
@click.option(
    "--cert", metavar="FILE", help="For tls://: the broker's certificate, as a path on its machine."
)
@click.option("--key", metavar="FILE", help="That certificate's key.")
@click.option(
    "--ca", metavar="FILE", help="A certificate to trust, if the system does not. Each pool gets a copy."
)
@click.option("--store-dir", default="/var/lib/nats", show_default=True, metavar="DIR", help="The broker's.")
def init(
    session: Session,
    folder: str,
    url: str,
    pools: tuple[str, ...],
    cert: str | None,
    key: str | None,
    ca: str | None,
    store_dir: str,
) -> None:
    """Write a broker's config, and the [cluster] tables and passwords of the daemon and of each pool.

    They go into FOLDER, by default ./cluster. Without --pool, the pools are those that the config's agents name.
    No file is ever overwritten.
    """
    from ctl.cluster_files import BROKER_FILE, DAEMON_FILE, BrokerPlan, certificates_in, cluster_files

    groups = _groups(url, pools or _configured_pools(session))
    if url.startswith("tls:") != bool(cert and key) or (not url.startswith("tls:") and (cert or key or ca)):
        raise click.UsageError("A tls:// url needs --cert and --key, and only such a url takes them or --ca.")
    store, *certificates = (path and os.path.abspath(path) for path in (store_dir, cert, key, ca))
    root = Path(folder).expanduser()
    plan = BrokerPlan(url, str(store), *certificates)
    files = {root / name: text for name, text in cluster_files(plan, groups, certificates_in(ca)).items()}
    if existing := next((path for path in files if os.path.lexists(path)), None):
        raise click.ClickException(f"{existing} exists, so nothing was written. Name another folder.")
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(0o644 if path.suffix == ".toml" else 0o600, exist_ok=False)
        path.write_text(text)
    if session.as_json({"files": [str(path.absolute()) for path in files]}):
        return
    screen = session.out
    screen.line("Wrote ", Span(str(root), BOLD))
    screen.hint("Start the broker", f"nats-server -c {root / BROKER_FILE}")
    screen.say(
        f"Add {root / DAEMON_FILE} to the daemon's config and daemon.env to its env_file, and restart it."
    )
    for path in files:
        if path.name == "worker.toml":
            screen.hint(
                f"Copy {path.parent} to each of its machines, and there", "triggerd worker -c worker.toml"
            )


cluster.add_command(init)


def _groups(url: str, pools: tuple[str, ...]) -> list[str]:
    from triggerd.config.readers.cluster import check_broker_url, check_pool
    from triggerd.model.definitions.cluster import group_of
    from triggerd.model.errors import InvalidValue

    lists = [[name.strip() for name in each.split(",")] for each in pools]
    try:
        check_broker_url(url)
        for name in (name for names in lists for name in names):
            check_pool("pool", name)
    except InvalidValue as error:
        raise click.UsageError(f"--{error}") from None
    if not lists:
        raise click.UsageError("No agent in the config has a pool. Name one with --pool.")
    return sorted(set(map(group_of, lists)))


def _configured_pools(session: Session) -> tuple[str, ...]:
    """As they are written, since an agent with a pool does not load until there is a [cluster] table."""
    from triggerd.config.entries import named_entries
    from triggerd.config.errors import ConfigError
    from triggerd.config.files import read_files
    from triggerd.config.locations import find_config

    try:
        agents = named_entries(read_files(str(find_config(session.config))), "agents", [])
    except ConfigError as error:
        raise click.UsageError(f"{str(error).rstrip('.')}. Or name the pools with --pool.") from None
    pools = (entry.value.get("pool") for entry in agents.values() if isinstance(entry.value, dict))
    return tuple(pool for pool in pools if isinstance(pool, str))
