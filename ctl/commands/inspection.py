"""`inspect`: everything that is stored about one run."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import click

from ctl.arguments import RunId
from ctl.display.clock import dated, full_time, took
from ctl.display.runs import duration
from ctl.display.screen import Screen
from ctl.display.spans import BOLD, DIM, Span, Text, cut, spans, width, wrap
from ctl.display.table import show_fields
from ctl.display.words import as_json, cost, gist, one_line, outcome, waiting_for
from ctl.session import Session, command
from triggerd.client import ApiError, Client
from triggerd.model.text import plural, shorten
from triggerd.model.units import format_duration, format_size

if TYPE_CHECKING:
    from triggerd.model.wire import AttemptJson, RunDetailJson, RunJson, StepJson

_MAX_LINES = 20  # of a prompt, an input or an output
_MAX_LOOKUPS = 100  # children whose own steps and children are fetched


class Node(NamedTuple):
    title: Text  # never cut
    detail: str
    below: list[Node]


@command()
@click.argument("run_id", metavar="RUN", type=RunId())
@click.option("--full", is_flag=True, help="Do not shorten the prompt, input and output.")
def inspect(session: Session, run_id: int, full: bool) -> None:
    """Show a run with its input, attempts, steps and children."""
    run = session.client.get_run(run_id)
    if session.as_json({"run": run}):
        return
    screen = session.out
    screen.say(Span(f"Run {run['id']}", BOLD), " of ", Span(run["trigger"], BOLD))
    screen.line()
    show_fields(screen, _fields(run))
    if nodes := Family(session.client).below(run):
        screen.line()
        screen.line(_run_title(run))
        screen.lines(_tree(nodes, screen.width))
    for title, value in [("Prompt", run["prompt"]), ("Input", run["input"]), ("Output", run["output"])]:
        if value is not None and value != "":
            show_value(screen, title, value, full)
    if run["started_at"]:
        screen.line()
        screen.hint("Its log", f"triggerctl logs {run['id']}")


def _fields(run: RunDetailJson) -> list[tuple[str, Text | None]]:
    origin = f", by {run['actor']}" if run["actor"] else ""
    origin += f", from run {run['parent_id']}" if run["parent_id"] else ""
    return [
        ("Status", [outcome(run["status"]), f" ({run['reason']})" if run["reason"] else ""]),
        ("Summary", run["summary"]),
        ("Warnings", "\n".join(run.get("warnings", ()))),
        ("Exit code", None if run["exit_code"] is None else str(run["exit_code"])),
        ("Source", run["source"] + origin),
        ("Caller", run.get("caller")),
        ("Cancelled by", run.get("cancelled_by")),
        ("Rejected by" if run["reason"] == "rejected" else "Approved by", run.get("decided_by")),
        ("Agent", run["agent"]),
        ("Slot", run["scheduled_at"] and full_time(run["scheduled_at"])),
        ("Created", dated(run["created_at"])),
        ("Waits for", waiting_for(run).removeprefix("waiting for ")),
        ("Waits until", dated(run["not_before"]) if run["status"] == "queued" else None),
        ("Started", run["started_at"] and full_time(run["started_at"])),
        ("Finished", run["finished_at"] and full_time(run["finished_at"])),
        ("Took", duration(run)),
        ("Peak memory", format_size(peak) if (peak := run.get("peak_memory")) else None),
        ("CPU time", None if (cpu := run.get("cpu_seconds")) is None else format_duration(cpu)),
        ("Cost", cost(run["cost_usd"])),
        ("Tokens", f"{run['tokens']:,}" if run["tokens"] else None),
        ("Conversation", run.get("conversation")),
        ("Worker", f"{run['worker']}, in the pool {run['pool']}" if run.get("worker") else None),
        ("Session", run.get("session_id")),
        ("Branch", run["branch"]),
        ("Pull request", run.get("pull_request_url")),
    ]


class Family:
    """Builds the tree below a run, with a bounded number of requests."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._lookups = 0

    def below(self, run: RunDetailJson) -> list[Node]:
        if len(run["attempts"]) > 1:
            own = [_attempt(attempt, run["steps"]) for attempt in run["attempts"]]
        else:
            own = [_step(step) for step in run["steps"]]
        return own + [self._child(child) for child in run["children"]]

    def _child(self, run: RunJson) -> Node:
        self._lookups += 1
        try:
            below = self.below(self._client.get_run(run["id"])) if self._lookups <= _MAX_LOOKUPS else []
        except ApiError:  # pruned a moment ago
            below = []
        return Node([Span(f"{run['source']} ", DIM), _run_title(run)], gist(run), below)


def _run_title(run: RunJson) -> Text:
    facts = [fact for fact in (duration(run), cost(run["cost_usd"])) if fact]
    title: Text = [Span(f"run {run['id']}", BOLD), f" {run['trigger']}  ", outcome(run["status"])]
    return [title, [f"  {fact}" for fact in facts]]


def _attempt(attempt: AttemptJson, steps: list[StepJson]) -> Node:
    time_taken = took(attempt["started_at"], attempt["finished_at"])
    return Node(
        [f"attempt {attempt['attempt']}  ", outcome(attempt["status"]), f"  {time_taken}"],
        one_line(attempt["summary"]),
        [_step(step) for step in steps if step["attempt"] == attempt["attempt"]],
    )


def _step(step: StepJson) -> Node:
    data = " ".join(f"{key}={as_json(value)}" for key, value in step["data"].items())
    return Node([Span("step ", DIM), cut(spans(step["name"]), 40)], one_line(data), [])


def _tree(nodes: list[Node], limit: int, stem: str = "") -> Iterator[list[Span]]:
    for node in nodes:
        last = node is nodes[-1]
        line = spans([Span(stem + ("└─ " if last else "├─ "), DIM), node.title])
        detail = [Span(f"  {node.detail}", DIM)] if node.detail else []
        yield line + (cut(detail, room) if (room := limit - width(line)) > 5 else [])
        yield from _tree(node.below, limit, stem + ("   " if last else "│  "))


def show_value(screen: Screen, title: str, value: object, full: bool) -> None:
    is_text = isinstance(value, str)
    texts = (str(value) if is_text else as_json(value, indent=2)).expandtabs(4).splitlines()
    lines = [line for text in texts for line in _fitted(text, screen.width - 2, is_text, full)]
    shown = lines if full else lines[:_MAX_LINES]
    screen.line()
    screen.line(Span(title, BOLD))
    screen.lines([Span("  "), *line] for line in shown)
    if hidden := len(lines) - len(shown):
        screen.line(Span(f"  … {plural(hidden, 'more line')}; --full shows all", DIM))


def _fitted(text: str, limit: int, is_prose: bool, full: bool) -> list[list[Span]]:
    if full:
        return [spans(text)]
    lines = wrap(spans(shorten(text, limit * _MAX_LINES)), limit) if is_prose else [spans(text)]
    return [cut(line, limit) for line in lines]
