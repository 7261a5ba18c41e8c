"""The words of each message. Text from a job, a sender or a file goes only into a message's `quote`."""

import shlex
import socket
from collections.abc import Sequence
from datetime import datetime
from typing import Literal
from zoneinfo import ZoneInfo

from msgspec.structs import replace

from triggerd.model.definitions.trigger import Trigger
from triggerd.model.run import Run
from triggerd.model.state import TriggerState
from triggerd.model.terminal import Tamer
from triggerd.model.text import plural, shorten
from triggerd.model.units import format_duration
from triggerd.model.wire import ApprovalJson
from triggerd.outbound.notifier import Notification

LOG_BYTES, LOG_LINES = 4096, 20
OUTPUT_BYTES = 30_000  # with the rest, within what Apprise puts in a mail
_MOST_LISTED = 20
_SHORT_SUMMARY = 500


def title(subject: str, what: str) -> str:
    return f"{subject} on {socket.gethostname()}: {what}"


def moment(instant: float, zone: str) -> str:
    return f"{datetime.fromtimestamp(instant, ZoneInfo(zone)):%Y-%m-%d %H:%M %Z}"


def plain(data: bytes | str) -> str:
    """As a terminal would show it: no escapes, and of a line that was redrawn only the last state."""
    tamer = Tamer(colour=False)
    text = tamer.feed(data if isinstance(data, bytes) else data.encode(errors="replace")) + tamer.close()
    return "\n".join(line.rstrip().rpartition("\r")[2] for line in text.split("\n")).strip("\n")


def log_end(data: bytes, is_whole: bool, lines: int | None) -> str:
    every = plain(data).split("\n")
    if not is_whole and len(every) > 1:
        del every[0]  # it was cut somewhere
    kept = every[-lines:] if lines else every
    return "\n".join(kept if is_whole and len(kept) == len(every) else ["…", *kept])


def _ending(run: Run, zone: str) -> str:
    words = f"Run {run.id} {run.status.replace('_', ' ').replace('interrupted', 'was interrupted')}"
    if run.exit_code:
        words += f" with exit code {run.exit_code}"
    if run.finished_at:
        words += f" at {moment(run.finished_at, zone)}"
        if run.started_at:
            took = max(run.finished_at - run.started_at, 0.1)
            words += f", after {took:.1f}s" if took < 60 else f", after {format_duration(round(took))}"
    return f"{words}, on attempt {run.attempt}." if run.attempt > 1 else f"{words}."


def _details(run: Run, log: str) -> str:
    """A summary is often just the log's last line."""
    summary = shorten(plain(run.summary or ""), _SHORT_SUMMARY)
    return log if summary.rstrip("…") in log else "\n\n".join(filter(None, (log, summary)))


def _see_run(run: Run) -> str:
    opened = f"Pull request: {run.pull_request_url}\n" if run.pull_request_url else ""
    return f"{opened}See more: triggerctl logs {run.id}"


def _last_success(state: TriggerState) -> str:
    at = state.last_success_at
    return "It has never completed." if at is None else f"It last completed at {moment(at, state.zone)}."


def failure(state: TriggerState, run: Run | None, streak: int, log: str, *, again: bool) -> Notification:
    """`run` is None once history no longer has it."""
    what = "still failing" if again else run.status.replace("_", " ") if run else "failed"
    in_a_row = f"{plural(streak, 'run')} in a row failed." if streak > 1 else ""
    return Notification(
        level="failure",
        title=title(state.slug, what),
        text=" ".join(
            filter(None, (_ending(run, state.zone) if run else "", in_a_row, _last_success(state)))
        ),
        quote=_details(run, log) if run else "",
        hint=_see_run(run) if run else f"See more: triggerctl show {state.slug}",
    )


def recovery(state: TriggerState, run: Run, *, was_failing: bool) -> Notification:
    failures = plural(state.failures_in_row, "failed run") if state.failures_in_row else "failed runs"
    before = f"It follows {failures}." if was_failing else "It is no longer overdue."
    text = f"{_ending(run, state.zone)} {before}"
    return Notification(level="success", title=title(state.slug, "recovered"), text=text, hint=_see_run(run))


def success(state: TriggerState, run: Run) -> Notification:
    heading, text = title(state.slug, "completed"), _ending(run, state.zone)
    return Notification(level="success", title=heading, text=text, hint=_see_run(run))


def with_summary(message: Notification, run: Run) -> Notification:
    return replace(message, quote=plain(run.summary or ""), keep="start")


def output(state: TriggerState, run: Run) -> Notification:
    what = "output" if run.status == "completed" else f"output, {run.status.replace('_', ' ')}"
    text = _ending(run, state.zone)
    return Notification(level="info", title=title(state.slug, what), text=text, hint=_see_run(run))


def with_output(message: Notification, log: str) -> Notification:
    """What it quotes so far is at most the summary."""
    return replace(message, quote=log if message.quote in log else f"{log}\n\n{message.quote}", keep="end")


def interruption(state: TriggerState, run: Run, log: str) -> Notification:
    return Notification(
        level="warning",
        title=title(state.slug, "interrupted"),
        text=f"{_ending(run, state.zone)} It is not tried again.",
        quote=_details(run, log),
        hint=f"{_see_run(run)}\nRun it again: triggerctl replay {run.id}",
    )


def interruptions(runs: Sequence[str]) -> Notification:
    more = [f"and {len(runs) - _MOST_LISTED:,} more"] if len(runs) > _MOST_LISTED else []
    return Notification(
        level="warning",
        title=title("triggerd", f"runs of {len(runs):,} triggers were interrupted"),
        text="\n".join(["These are not tried again:", *runs[:_MOST_LISTED], *more]),
        hint="See more: triggerctl runs --status interrupted",
    )


def overdue(trigger: Trigger, state: TriggerState, last: Run | None, *, again: bool) -> Notification:
    text = f"It should complete every {format_duration(trigger.expect_every or 0)}. {_last_success(state)}"
    if not trigger.enabled or state.paused:
        text += f" It is {state.paused if trigger.enabled else 'disabled'}."
    elif state.running or state.waiting:
        text += f" It has {state.running:,} running and {state.waiting:,} queued."
    elif last is None or last.status == "completed":
        text += " Nothing has fired it since." if state.last_success_at else " Nothing has fired it."
    else:
        text += (
            f" Its last run, {last.id}, ended as {last.status}{f' ({last.reason})' if last.reason else ''}."
        )
    heading = title(state.slug, "still overdue" if again else "overdue")
    return Notification(
        level="warning", title=heading, text=text, hint=f"See more: triggerctl show {state.slug}"
    )


def paused(state: TriggerState, run: Run, why: str) -> Notification:
    return Notification(
        level="failure",
        title=title(state.slug, "paused itself"),
        text=f"It is {why}, and does not fire until it is resumed.",
        hint=f"{_see_run(run)}\nThen: triggerctl resume {state.slug}",
    )


def budget_spent(state: TriggerState, why: str) -> Notification:
    return Notification(
        level="warning",
        title=title(state.slug, "budget spent"),
        text=f"Its fires are skipped for the rest of the day: {why}.",
        hint=f"See more: triggerctl show {state.slug}",
    )


def approval(state: TriggerState, run: Run, what: ApprovalJson) -> Notification:
    """A run's summary says why it asks again, if it does."""
    commands = "\n".join(f"$ {shlex.join(each['argv'])}" for each in what["commands"])
    parts = [
        shorten(part, LOG_BYTES // 2)
        for part in (run.summary, what["about"], what["prompt"], commands)
        if part
    ]
    expiry = f" It expires at {moment(run.not_before, state.zone)}." if run.not_before else ""
    return Notification(
        level="info",
        title=title(run.trigger, "waits for approval"),
        text=f"Run {run.id} does not start until someone approves it.{expiry}",
        quote=plain("\n\n".join(parts)),
        keep="start",
        hint=f"See more: triggerctl approvals\nDecide: triggerctl approve {run.id}, or triggerctl reject {run.id}",
    )


def of_the_daemon(
    level: Literal["success", "failure"], what: str, text: str, detail: str = ""
) -> Notification:
    return Notification(
        level=level,
        title=title("triggerd", what),
        text=text,
        quote=plain(detail),
        keep="start",
        hint="See more: triggerctl doctor",
    )


def trial(name: str, by: str) -> Notification:
    text = f"This is a test of the notifier {name}. Nothing is wrong."
    return Notification(
        level="info", title=title("triggerd", "test"), text=text, quote=plain(f"Asked for by {by}")
    )
