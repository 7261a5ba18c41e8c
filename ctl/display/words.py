"""The words and marks that every command uses for the same things."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from ctl.display.clock import clock_time, relative, zone_named
from ctl.display.screen import Screen
from ctl.display.spans import BOLD, CYAN, DIM, GREEN, PLAIN, RED, YELLOW, Span, Text
from triggerd.model.text import plural, shorten

if TYPE_CHECKING:
    from triggerd.model.wire import ProblemJson, RunJson

# Each has a shape of its own, so that no status is told by colour alone.
_MARKS = {
    "completed": ("✓", GREEN),
    "failed": ("✗", RED),
    "timed_out": ("T", RED),
    "interrupted": ("!", RED),
    "cancelled": ("c", YELLOW),
    "skipped": ("·", DIM),
    "running": ("▸", CYAN),
    "queued": ("○", CYAN),
}
_WAITS: dict[str, str] = {
    "worker": "a worker",
    "runner": "a runner, as none takes runs",
    "limit": "room under a concurrency limit",
    "debounce": "the debounce",
    "delay": "its delay",
    "retry": "a retry",
    "paused": "its trigger, which is paused, disabled or broken",
    "approval": "approval",
    "rate_limit": "its provider's rate limit",
    "conversation": "an earlier run of its conversation",
}
_STATE_STYLES = {"active": GREEN, "paused": YELLOW, "deleted": RED}


def mark(status: str) -> Span:
    return Span(*_MARKS.get(status, ("?", PLAIN)))


def outcome(status: str) -> Span:
    sign = mark(status)
    return Span(f"{sign.text} {status}", sign.style)


def legend(statuses: Iterable[str]) -> Text:
    seen = set(statuses)
    return [[mark(status), Span(f" {status}  ", DIM)] for status in _MARKS if status in seen]


def state(status: str) -> Span:
    return Span(status, _STATE_STYLES.get(status, DIM))


def upcoming(at: str, zone: str, *, brief: bool = False) -> Text:
    return [relative(at), Span(f", {clock_time(at, zone_named(zone), brief=brief)}", DIM)]


def cost(usd: float | None) -> str:
    if not usd:
        return ""
    return f"${usd:,.2f}" if usd >= 0.1 else f"${usd:.4f}".removesuffix("0").removesuffix("0")


def total_cost(total: float, today: float) -> str:
    return f"{cost(total)} in all, {cost(today) or '$0.00'} today" if total else ""


def one_line(text: str | None) -> str:
    """The start of a summary, which may be pages long."""
    return " ".join((text or "")[:1000].split())


def waiting_for(run: RunJson) -> str:
    wait = run.get("waiting_for")  # after an upgrade, the daemon may still be of the last release
    return f"waiting for {_WAITS.get(wait, wait)}" if wait else ""


def gist(run: RunJson) -> str:
    """Warnings come first, since the end of a long summary is cut off."""
    warnings = run.get("warnings")
    warned = f"[{plural(len(warnings), 'warning')}: {shorten(warnings[0], 60)}]" if warnings else ""
    said = " ".join(filter(None, (warned, one_line(run["summary"]) or run["reason"])))
    return "; ".join(filter(None, (waiting_for(run), said)))


def as_json(value: object, *, indent: int | None = None) -> str:
    return json.dumps(value, ensure_ascii=False, indent=indent)


def show_problems(
    screen: Screen, errors: Sequence[ProblemJson], warnings: Sequence[ProblemJson] = ()
) -> None:
    for noun, style, problems in [("error", RED, errors), ("warning", YELLOW, warnings)]:
        if problems:
            screen.line()
            screen.line(Span(plural(len(problems), f"config {noun}"), style))
        for problem in problems:
            place = f"{problem['file']}:{problem['line']}" if problem["line"] else problem["file"]
            screen.line(f"  {place}", [": ", Span(problem["slug"], BOLD)] if problem["slug"] else "")
            screen.paragraphs(problem["message"], indent=4)
