"""Tells the event loop's side what has been committed: waiters, running jobs, events, figures and the log."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import trio
from msgspec import Struct, field

from triggerd.engine.alarm import Alarm, Clock
from triggerd.engine.connections import Connections
from triggerd.engine.counters import Counters
from triggerd.engine.events import Events
from triggerd.host.failure_reasons import failure_reason
from triggerd.model.github import permission_fault
from triggerd.model.run import Run
from triggerd.model.text import shorten
from triggerd.model.units import format_duration
from triggerd.model.vocabulary import FAILURES
from triggerd.runner.reports import TokenTried
from triggerd.runner.stop import Stop

log = logging.getLogger(__name__)

_WAITS = {
    "rate_limit": "met its provider's limit, and will try again",
    "worker": "found the host short of resources, and will try again",
}


class Watch(Struct):
    over: trio.Event = field(default_factory=trio.Event)  # the run has ended, or the daemon is about to
    run: Run | None = None
    watchers: int = 0


class Activity:
    def __init__(self, clock: Clock) -> None:
        self.events = Events(clock)
        self.counters = Counters()
        self.connections = Connections(clock)
        self.running: dict[int, Stop] = {}
        self.runs_due = Alarm(clock)
        self.conversations_due = Alarm(clock)  # to be forgotten
        self.history_grew: set[int] = set()  # of these triggers
        self._watches: dict[int, Watch] = {}
        self._closed = False

    @contextmanager
    def watch(self, run_id: int) -> Iterator[Watch]:
        """Enter this before reading the run, or its end could fall between the two."""
        watch = self._watches.setdefault(run_id, Watch())
        watch.watchers += 1
        if self._closed:
            watch.over.set()
        try:
            yield watch
        finally:
            watch.watchers -= 1
            if not watch.watchers:
                del self._watches[run_id]

    def close(self) -> None:
        self._closed = True
        self.events.close()
        for watch in self._watches.values():
            watch.over.set()

    def fired(self, run: Run, shown: dict[str, Any]) -> None:
        self.events.publish("trigger.fired", **_about(run), **shown)
        if run.not_before is not None:
            self.runs_due.ring_by(run.not_before)

    def started(self, run: Run) -> Stop:
        stop = self.running[run.id] = Stop()
        if run.started_at is not None and run.due_at is not None:
            self.counters.queue_wait[run.trigger].observe(run.started_at - run.due_at)
        self.events.publish("run.started", **_about(run), attempt=run.attempt)
        _log(logging.INFO, run, f"started ({run.source if run.attempt == 1 else f'attempt {run.attempt}'})")
        return stop

    def adopted(self, run: Run) -> Stop:
        """It was started by an earlier daemon."""
        stop = self.running[run.id] = Stop()
        _log(logging.INFO, run, "adopted")
        return stop

    def runner_changed(self) -> None:
        self.runs_due.ring()
        self.events.publish("runner.changed")

    def stop(self, run_id: int, why: str) -> None:
        if stop := self.running.get(run_id):
            stop.request("cancelled", why)

    def waits_again(self, run: Run, delay: float) -> None:
        self.running.pop(run.id, None)
        self.runs_due.ring_by(run.not_before or 0)
        self.events.publish("run.retrying", **_about(run), **_result(run))
        if run.waiting_for:
            what = _WAITS.get(run.waiting_for, f"will have attempt {run.attempt}")
            _log(logging.WARNING, run, f"{what} in {format_duration(round(delay, 3))}")

    def ended(self, run: Run, *, observed: bool = True) -> None:
        """A purged trigger's run is not `observed`: the figures under its slug are its successor's."""
        self.history_grew.add(run.trigger_id)
        if watch := self._watches.get(run.id):
            watch.run = run
            watch.over.set()
        what = f"skipped ({run.reason})" if run.reason else run.status
        if self.running.pop(run.id, None) and run.started_at and run.finished_at and not run.reason:
            if observed:
                self.counters.duration[run.trigger].observe(run.finished_at - run.started_at)
            what += f" after {format_duration(max(run.finished_at - run.started_at, 0))}"
        self.events.publish("run.finished", **_about(run), **_result(run))
        _log(logging.WARNING if run.status in FAILURES else logging.INFO, run, what)

    def approval(self, run: Run, change: str) -> None:
        if change == "asked":
            self.runs_due.ring_by(run.not_before or 0)
        self.events.publish("run.approval", **_about(run), change=change)
        _log(
            logging.INFO, run, "waits for approval" if change == "asked" else f"{change} by {run.decided_by}"
        )

    def trigger_changed(self, slug: str, change: str, by: str | None = None) -> None:
        self.events.publish("trigger.changed", trigger=slug, change=change, **({"caller": by} if by else {}))
        log.info("%s: %s", slug, f"{change} by {by}" if by else change, extra={"trigger": slug})

    def token_tried(self, run: Run, tried: TokenTried) -> None:
        lack = f'the token needs the permission "{tried.permission}": git was refused in run {run.id}'
        fault = permission_fault(tried.permission, f"for git, in {run.agent}")
        self.connections[tried.connection].note_fault(fault, lack if tried.refused else None)

    def rejected(self, reason: str, trigger: str | None, connection: str | None) -> None:
        self.counters.rejections[trigger or "", connection or "", reason] += 1
        where = {"connection": connection} if connection else {"trigger": trigger} if trigger else {}
        self.events.publish("trigger.rejected", **where, reason=reason)


def _about(run: Run) -> dict[str, Any]:
    return {"trigger": run.trigger, "run_id": run.id, "agent": run.agent, "source": run.source}


def _result(run: Run) -> dict[str, Any]:
    summary = run.summary and shorten(run.summary, 500)
    return {"status": run.status, "reason": run.reason, "summary": summary, "attempt": run.attempt}


def _log(level: int, run: Run, what: str) -> None:
    """Without the summary: that is a job's or a sender's text, and may hold what a log should not."""
    if run.exit_code:
        what += f", exit code {run.exit_code}"
    if level == logging.WARNING:
        what += f": {reason}" if (reason := failure_reason(run.summary)) else ""
        what += f"; see `triggerctl inspect {run.id}`"
    fields = {"trigger": run.trigger, "run_id": run.id, "status": run.status, "reason": run.reason}
    log.log(level, "%s: run %d %s", run.trigger, run.id, what, extra=fields)
