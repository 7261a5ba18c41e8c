"""`events`: what the daemon does, as it happens."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from ctl.arguments import Slug
from ctl.display.clock import moment
from ctl.display.spans import BOLD, DIM, RED, Span, Text, cut, spans, width
from ctl.display.words import one_line, outcome
from ctl.session import Session, command

if TYPE_CHECKING:
    from triggerd.model.wire import EventJson

_TYPE_WIDTH = len("trigger.rejected")


@command()
@click.argument("slugs", nargs=-1, metavar="[SLUG]...", type=Slug())
def events(session: Session, slugs: tuple[str, ...]) -> None:
    """Watch events as they happen.

    With --json, each is one object on a line.
    """
    for slug in slugs:
        session.client.get_trigger(slug)  # or a typing mistake would look like a quiet trigger
    with session.client.events() as stream:
        session.err.say(Span("Waiting for events. Ctrl-C stops.", DIM))
        for event in stream:
            if slugs and event.get("trigger") not in slugs:
                continue
            if session.json:
                session.out.json(event, indent=None)
            else:
                session.out.lines([_line(event, session.out.width)])
    raise click.ClickException("events came faster than they were read, so the daemon dropped this reader")


def _line(event: EventJson, limit: int) -> list[Span]:
    subject = event.get("trigger") or event.get("connection")
    line = spans(
        [
            Span(f"{moment(event['at']):%H:%M:%S %Z}  ", DIM),
            Span(event["type"].ljust(_TYPE_WIDTH), RED if event["type"] == "trigger.rejected" else ""),
            Span(f"  {subject}", BOLD) if subject else "",
            f"  run {event['run_id']}" if "run_id" in event else "",
        ]
    )
    return line + cut(spans(_details(event)), max(limit - width(line), 16))


def _details(event: EventJson) -> Text:
    status, attempt = event.get("status"), event.get("attempt", 1)
    changes = {"added": event.get("added"), "changed": event.get("changed"), "removed": event.get("removed")}
    details: list[Text | None] = [
        outcome(status) if status else None,
        f"attempt {attempt}" if attempt > 1 else None,
        event.get("source") if event["type"] == "trigger.fired" else None,
        event.get("change"),
        event.get("reason"),
        one_line(event.get("summary")),
        *(f"{change} {', '.join(slugs)}" for change, slugs in changes.items() if slugs),
    ]
    return [["  ", detail] for detail in details if detail]
