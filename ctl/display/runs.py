"""Runs, as a table or in a sentence."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from ctl.display.clock import clock_time, dated, relative, took
from ctl.display.screen import Screen
from ctl.display.spans import BOLD, DIM, YELLOW, Span, Text
from ctl.display.table import Column, show_table
from ctl.display.words import cost, gist, outcome, waiting_for

if TYPE_CHECKING:
    from triggerd.model.wire import RunJson

_COLUMNS = [
    Column("RUN", right=True),
    Column("TRIGGER", "whole"),
    Column("STATUS"),
    Column("WHEN"),
    Column("", "optional"),
    Column("TOOK", right=True),
    Column("SOURCE", "optional"),
    Column("COST", "optional", right=True),
    Column("SUMMARY", "cut"),
]


def show_runs(screen: Screen, runs: Iterable[RunJson], *, with_trigger: bool = True) -> None:
    show_table(screen, _COLUMNS, (_row(run, with_trigger) for run in runs))


def _row(run: RunJson, with_trigger: bool) -> list[Text]:
    at = _starts_at(run) or run["started_at"] or run["created_at"]
    return [
        Span(str(run["id"]), BOLD),
        run["trigger"] if with_trigger else "",
        outcome(run["status"]),
        relative(at),
        Span(clock_time(at), DIM),
        duration(run),
        run["source"],
        cost(run["cost_usd"]),
        gist(run),
    ]


def _starts_at(run: RunJson) -> str | None:
    """While a run waits for approval, its `not_before` is when it expires."""
    return run["not_before"] if run["status"] == "queued" and run.get("waiting_for") != "approval" else None


def duration(run: RunJson) -> str:
    return "" if run["status"] == "queued" else took(run["started_at"], run["finished_at"])


def tell_of(screen: Screen, run: RunJson, *, with_summary: bool = True) -> None:
    """Where a run stands, such as "Run 7 of backup: ✓ completed in 1.2s"."""
    details = []
    if run["reason"]:
        details.append(f" ({run['reason']})")
    elif waiting_for(run):
        until = f" until {dated(run['not_before'])}" if run["not_before"] else ""
        details.append(f", {waiting_for(run)}{until}")
    elif run["finished_at"] and run["started_at"]:
        details.append(f" {'in' if run['status'] == 'completed' else 'after'} {duration(run)}")
    if run["exit_code"]:
        details.append(f", exit code {run['exit_code']}")
    if run["cost_usd"]:
        details.append(f", {cost(run['cost_usd'])}")
    screen.say(f"Run {run['id']} of ", Span(run["trigger"], BOLD), ": ", outcome(run["status"]), details)
    if with_summary:
        screen.paragraphs(run["summary"] or "", indent=2)
    if url := run.get("pull_request_url"):
        screen.say(f"Pull request: {url}", indent=2)
    for warning in run.get("warnings", ()):
        screen.say(Span("Warning: ", YELLOW), warning, indent=2)
