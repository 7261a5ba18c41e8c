"""`list`. It is the command that is typed most, so it imports as little as it can."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from ctl.display.clock import clock_time, moment, relative, zone_named
from ctl.display.screen import Screen
from ctl.display.spans import BOLD, CYAN, DIM, RED, Span, Text
from ctl.display.table import Column, show_table
from ctl.display.words import legend, mark, show_problems, state, upcoming
from ctl.session import Session, command
from triggerd.client import ApiError
from triggerd.model.vocabulary import is_minted

if TYPE_CHECKING:
    from triggerd.model.wire import TriggerJson, TriggersAnswer

MAX_FINISHED = 100

_COLUMNS = [
    Column("TRIGGER", "whole"),
    Column("NAME", "cut"),
    Column("WHEN", "wrap"),
    Column("NEXT"),
    Column("LAST"),
    Column("", "optional"),
    Column("RECENT"),
    Column("AGENT", "optional"),
]


@command("list")
@click.option("--filter", default="", metavar="PREDICATE", help="Such as \"type = 'cron'\".")
@click.option("--order-by", default="", metavar="FIELDS", help='Such as "created_at desc".')
@click.option("--deleted", is_flag=True, help="Include deleted triggers.")
@click.option("--all", "everything", is_flag=True, help=f"Not only the last {MAX_FINISHED} that finished.")
def list_triggers(session: Session, filter: str, order_by: str, deleted: bool, everything: bool) -> None:
    """List triggers, with their next and last runs."""
    pages = None if everything or filter or order_by or deleted or session.json else _recent_pages(session)
    pages = pages or list(
        session.client.trigger_pages(filter=filter, order_by=order_by, show_deleted=deleted)
    )
    triggers = [trigger for page in pages for trigger in page["triggers"]]
    if session.as_json(pages[-1] | {"triggers": triggers}):
        return
    if triggers:
        _show(session.out, triggers)
        if left_out := pages[-1].get("finished_left_out"):
            session.out.hint(f"With the {left_out:,} that finished earlier", "triggerctl list --all")
    elif filter:
        session.out.say("No trigger matches the filter.")
    else:
        session.out.say("No triggers yet.")
        session.out.hint("Add a [[triggers]] entry to the config, then", "triggerctl reload")
        session.out.hint("Or make one here", "triggerctl create --help")
    show_problems(session.out, pages[-1]["errors"])


def _recent_pages(session: Session) -> list[TriggersAnswer] | None:
    try:
        return list(session.client.trigger_pages(max_finished=MAX_FINISHED))
    except ApiError as error:
        if error.status != 400:
            raise
        return None  # an older daemon, which is yet to be restarted


def _show(screen: Screen, triggers: list[TriggerJson]) -> None:
    narrow = screen.width < 100
    recent = 6 if narrow else 10 if screen.width < 140 else 20
    show_table(screen, _COLUMNS, (_row(trigger, recent, narrow) for trigger in triggers))
    if seen := {status for trigger in triggers for status in trigger["recent"][-recent:]}:
        screen.line()
        screen.say(legend(seen))


def _row(trigger: TriggerJson, recent: int, narrow: bool) -> list[Text]:
    last = trigger["last_run_at"]
    return [
        Span(trigger["slug"], BOLD),
        trigger["name"] if is_minted(trigger["slug"]) and trigger["name"] != trigger["when"] else "",
        _once(trigger) if narrow and trigger["type"] == "once" else trigger["when"],
        _next(trigger, narrow),
        _last(trigger),
        Span(clock_time(last, zone_named(trigger["timezone"])), DIM) if last else "",
        [mark(status) for status in trigger["recent"][-recent:]],
        trigger["agent"] or "",
    ]


def _last(trigger: TriggerJson) -> Text:
    last = trigger["last_run_at"]
    shown = Span("running", CYAN) if trigger["running"] else relative(last) if last else Span("never", DIM)
    return [shown, ", ", Span("overdue", RED)] if trigger.get("overdue") else shown


def _once(trigger: TriggerJson) -> str:
    """Without the date, which the next columns give. These often have long, minted slugs."""
    if at := trigger["next_run_at"]:
        return f"once at {moment(at, zone_named(trigger['timezone'])):%H:%M}"
    return "once" if trigger["last_run_at"] else trigger["when"]


def _next(trigger: TriggerJson, narrow: bool) -> Text:
    if trigger["status"] != "active":
        return state(trigger["status"])
    if at := trigger["next_run_at"]:
        return upcoming(at, trigger["timezone"], brief=narrow)
    return Span(f"{trigger['queued']:,} queued", CYAN) if trigger["queued"] else Span("-", DIM)
