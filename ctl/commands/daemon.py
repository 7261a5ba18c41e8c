"""Commands about the daemon as a whole."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from ctl.display.clock import full_time, instant, relative, roughly
from ctl.display.screen import Screen
from ctl.display.spans import BOLD, DIM, GREEN, RED, YELLOW, Span, Text
from ctl.display.table import Column, show_fields, show_table
from ctl.display.words import show_problems, total_cost
from ctl.session import DONE, REFUSED, Session, command
from triggerd.model.text import plural

if TYPE_CHECKING:
    from triggerd.model.wire import ConnectionJson, DiskJson, NotifierJson, PoolJson, StatusAnswer

_POWERS = {
    "read": "can read every trigger, run and log",
    "operate": "can read everything, and fire, cancel, approve and pause",
    "admin": "controls the daemon",
}
_CONNECTION_COLUMNS = [
    Column("CONNECTION", "whole"),
    Column("TYPE"),
    Column("STATE"),
    Column("SEEN", right=True),
    Column("MATCHED", right=True),
    Column("REJECTED", right=True),
    Column("LAST EVENT"),
    Column("URL", "optional"),
]
_NOTIFIER_COLUMNS = [
    Column("NOTIFIER", "whole"),
    Column("STATE"),
    Column("SENT", right=True),
    Column("WAITING", right=True),
    Column("LAST SENT"),
]


@command()
def status(session: Session) -> None:
    """Show the daemon's health, totals and connections."""
    answer = session.client.status()
    if session.as_json(answer):
        return
    screen = session.out
    uptime = roughly(instant(answer["now"]) - instant(answer["started_at"]))
    screen.say(Span(f"triggerd {answer['version']}", BOLD), f", up {uptime}, pid {answer['pid']}")
    if not answer["triggers_enabled"]:
        screen.say(Span("Nothing fires: `enabled` is false in [daemon].", RED))
    if answer["store_error"]:
        screen.say(Span(f"Nothing can be stored: {answer['store_error']}", RED))
    screen.line()
    show_fields(screen, _fields(answer, session.client.address))
    _show_holdups(screen, answer)
    if answer["connections"]:
        _show_connections(screen, answer["connections"])
    if notifiers := answer.get("notifiers"):
        _show_notifiers(screen, notifiers)
    show_problems(screen, answer["errors"], answer["warnings"])


def _fields(answer: StatusAnswer, socket: str) -> list[tuple[str, Text | None]]:
    listen, public_url = answer["listen"], answer["public_url"]
    triggers = "{active_triggers:,} active, {paused_triggers:,} paused, {disabled_triggers:,} disabled"
    totals = "{total_executions:,} started, {total_failures:,} failed, {total_skipped:,} skipped"
    cluster = answer.get("cluster")
    broker, pools = (cluster["broker"], cluster["pools"]) if cluster else (None, [])
    running_here = answer["running"] - sum(pool["running"] for pool in pools)
    queued_here = answer["queued"] - sum(pool["queued"] for pool in pools)
    return [
        ("Triggers", triggers.format_map(answer)),
        ("Overdue", Span(", ".join(late), RED) if (late := answer.get("overdue")) else None),
        ("Workers", f"{running_here:,} of {answer['workers']:,} busy, {queued_here:,} queued"),
        *((f"Pool {pool['name']}", _pool(pool)) for pool in pools),
        (
            "Broker",
            [broker["url"], Span(f": {broker['problem']}", RED) if broker["problem"] else ""]
            if broker
            else None,
        ),
        ("Runner", _runner(answer)),
        (
            "Approvals",
            f"{asked:,} waiting; see `triggerctl approvals`"
            if (asked := answer.get("awaiting_approval"))
            else None,
        ),
        ("Runs", totals.format_map(answer)),
        ("Cost", total_cost(answer["cost_usd"], answer["cost_today_usd"])),
        ("Listener", public_url if listen in public_url else f"{listen}, as {public_url}"),
        ("Dashboard", answer["api_url"]),
        ("Socket", socket),
        ("Config", answer["config"]),
        ("State", answer["state_dir"]),
    ]


def _pool(pool: PoolJson) -> Text:
    load = "{running:,} of {slots:,} busy, {queued:,} queued, on ".format_map(pool)
    return [
        load,
        plural(pool["workers"], "worker") if pool["workers"] else Span("no worker that is ready", RED),
    ]


def _runner(answer: StatusAnswer) -> Text:
    runners = answer.get("runners", [])[::-1]  # a daemon of the last release says nothing of them
    parts: list[Text] = [answer.get("runner", "embedded")]
    for each in runners:
        state = "" if each["state"] == "ready" else f" ({each['state']}, {plural(each['running'], 'run')})"
        parts.append(f", pid {each['pid']}{state}")
    if parts[0] == "separate" and not any(each["state"] in ("ready", "upgrading") for each in runners):
        parts.append(Span(", but none takes runs, so they wait", RED))
    return parts


def _show_holdups(screen: Screen, answer: StatusAnswer) -> None:
    for each in answer.get("starving", ()):
        held = plural(each["holds"], "slot" if each["agent"] else "worker")
        whose = f" of the agent {each['agent']}" if each["agent"] else ""
        screen.line()
        screen.say(
            Span(f"{each['trigger']} holds {held}{whose}, and starves {', '.join(each['starved'])}.", YELLOW)
        )
    for backlog in answer.get("outbox", ()):
        if backlog["stuck"]:
            calls = f"{plural(backlog['waiting'], 'call')} to {backlog['destination']} ({backlog['kind']})"
            screen.line()
            screen.say(
                Span(f"Stuck in the outbox: {calls}, the first from {relative(backlog['since'])}.", YELLOW)
            )
            screen.paragraphs(backlog["error"] or "", indent=2)


def _disk_line(disk: DiskJson) -> str:
    from triggerd.model.units import format_size

    sizes = {"database": disk["database"], "logs": disk["logs"], "backups": disk["backups"]}
    sizes["workspaces"] = disk["workspaces"]
    parts, largest = (
        ", ".join(f"{name} {format_size(size)}" for name, size in each.items() if size)
        for each in (sizes, disk["largest_triggers"])
    )
    return f"Disk: {parts}." + (f" Largest history: {largest}." if largest else "")


def _show_connections(screen: Screen, connections: list[ConnectionJson]) -> None:
    screen.line()
    show_table(screen, _CONNECTION_COLUMNS, map(_connection_row, connections))
    for connection in connections:
        if recovered := connection.get("recovered"):
            screen.line()
            screen.say(
                Span(connection["name"], BOLD), f" recovered {recovered:,} of the deliveries it had missed."
            )
        if error := connection["last_error"]:
            when = f", {relative(at)}" if (at := connection["last_error_at"]) else ""
            screen.line()
            screen.say("Last error of ", Span(connection["name"], BOLD), f"{when}:")
            screen.paragraphs(error, indent=2)
    for each in connections:
        if not each["seen"]:  # it may be new, and a narrow table has no room for this
            screen.hint(f"The URL of {each['name']}", each["url"])


def _connection_row(connection: ConnectionJson) -> list[Text]:
    last = connection["last_event_at"]
    return [
        Span(connection["name"], BOLD),
        connection["type"],
        Span("degraded", RED) if connection["degraded"] else Span("ok", GREEN),
        *(f"{count:,}" for count in (connection["seen"], connection["matched"], connection["rejected"])),
        relative(last) if last else Span("none yet", DIM),
        connection["url"],
    ]


def _show_notifiers(screen: Screen, notifiers: list[NotifierJson]) -> None:
    screen.line()
    show_table(screen, _NOTIFIER_COLUMNS, map(_notifier_row, notifiers))
    for notifier in notifiers:
        if error := notifier["error"]:
            screen.line()
            screen.say(Span(notifier["name"], BOLD), f" cannot send: {error}.")


def _notifier_row(notifier: NotifierJson) -> list[Text]:
    last = notifier["last_sent_at"]
    return [
        Span(notifier["name"], BOLD),
        Span("failing", RED) if notifier["error"] else Span("ok", GREEN) if last else Span("untried", DIM),
        f"{notifier['sent']:,}",
        f"{notifier['waiting']:,}",
        relative(last) if last else Span("-", DIM),
    ]


@command()
@click.argument("name")
def notify(session: Session, name: str) -> None:
    """Send a test message through a notifier.

    Exits 1, and says why, if the service does not take it.
    """
    if not session.as_json(session.client.notify(name)):
        session.out.say("Sent a test message through ", Span(name, BOLD), ".")


@command()
def reload(session: Session) -> int:
    """Have the daemon read its config again.

    Exits 1 if any entry has an error. The other entries take effect all the same.
    """
    answer = session.client.reload()
    if not session.as_json(answer):
        changes = [("Added", answer["added"]), ("Changed", answer["changed"]), ("Removed", answer["removed"])]
        session.out.say(
            "Reloaded." if any(slugs for _, slugs in changes) else "Reloaded. No trigger changed."
        )
        show_fields(session.out, [(change, ", ".join(slugs)) for change, slugs in changes])
        if settings := answer["needs_restart"]:
            session.out.say(Span("Needs a restart to take effect: ", YELLOW), ", ".join(settings))
        show_problems(session.out, answer["errors"], answer["warnings"])
    return REFUSED if answer["errors"] else DONE


@command()
def doctor(session: Session) -> int:
    """Look for trouble, and say how to fix it.

    Exits 1 if it finds an error. Warnings alone do not count.
    """
    answer = session.client.doctor()
    findings = sorted(answer["findings"], key=lambda finding: finding["level"])
    errors = sum(finding["level"] == "error" for finding in findings)
    if not session.as_json(answer):
        screen = session.out
        for finding in findings:
            label = Span("✗ error", RED) if finding["level"] == "error" else Span("! warning", YELLOW)
            screen.line(label, "  ", Span(finding["subject"], BOLD))
            screen.paragraphs(finding["message"], indent=2)
            screen.say(Span("Remedy: ", DIM), finding["remedy"], indent=2)
            screen.line()
        if findings:
            screen.say(f"{plural(errors, 'error')} and {plural(len(findings) - errors, 'warning')}.")
        else:
            screen.say(Span("✓ All is well.", GREEN))
        if "disk" in answer:
            screen.say(Span(_disk_line(answer["disk"]), DIM))
        screen.say(Span(f"Checked: {', '.join(answer['checked'])}.", DIM))
    return REFUSED if errors else DONE


@command()
@click.option("--role", type=click.Choice(list(_POWERS)), help="What its holder may do. Default: admin.")
def dashboard(session: Session, role: str | None) -> None:
    """Print a link that signs a browser in to the dashboard."""
    answer = session.client.dashboard(role)
    if not session.as_json(answer):
        session.out.line(answer["url"])
        until = full_time(answer["expires_at"])
        session.err.say(Span(f"Whoever has it {_POWERS[role or 'admin']}, until {until}.", DIM))
