"""What a CLI's events add up to: the run's reports as they come, a reason to stop it, and its result."""

from collections.abc import Iterable

import trio

from triggerd.model.errors import InvalidValue
from triggerd.model.run import MAX_OUTPUT, CapReached, ProviderLimit
from triggerd.model.text import printable, shorten
from triggerd.model.values import check_nesting
from triggerd.runner.attempt import Turn
from triggerd.runner.presets.events import (
    Called,
    Denied,
    Event,
    Failed,
    Finished,
    Resumed,
    Said,
    Throttled,
    Used,
)
from triggerd.runner.presets.fields import step, subject_of
from triggerd.runner.presets.limits import limit_for
from triggerd.runner.reports import SessionNamed, Stepped
from triggerd.runner.results import Result, fits
from triggerd.runner.stop import Stop

# How long a CLI may go on trying through a limit. A stop loses its work, so then it may sit out a minute's limit.
PATIENCE = 10.0
PATIENCE_WITH_WORK = 70.0


class Progress:
    def __init__(self, turn: Turn) -> None:
        self._attempt, self._agent = turn.attempt, turn.agent
        self.stop = Stop()  # of this CLI alone
        self.stopped_for: Failed | None = None
        self.session_id: str | None = None
        self.failure: Failed | None = None
        self.finished: Finished | None = None
        self.has_worked = False
        self._words: list[str] = []  # of the latest message
        self._words_size = 0
        self._used: Used | None = None
        self._cost: float | None = None
        self._throttled: Throttled | None = None
        self._throttled_since = 0.0

    def take(self, events: Iterable[Event]) -> None:
        for event in events:
            match event:
                case Stepped(name, data):
                    self._attempt.step(name, data)
                case Said():
                    self._hear(event)
                case Called():
                    self._words, self._throttled, self.has_worked = [], None, True
                case Resumed():
                    self._throttled = None
                case Used():
                    self._count(event)
                case Denied(tool, given):
                    subject = subject_of(given)
                    self._attempt.warn(
                        f"{self._agent.preset} was denied {tool}{subject and f' ({subject})'}."
                    )
                    self.take([step(f"denied {tool}", input=given)])
                case Throttled():
                    self._throttle(event)
                case Failed():
                    self.failure = event
                case Finished():
                    self.finished, self.failure, self._throttled = event, None, None
                case SessionNamed(session_id) if session_id != self.session_id:
                    self.session_id = session_id
                    self._attempt.channel.report(SessionNamed(printable(session_id[:200])))

    def _hear(self, said: Said) -> None:
        if not said.continues:
            self._words, self._words_size = [], 0
        if self._words_size <= MAX_OUTPUT:
            self._words.append(said.text)
            self._words_size += len(said.text)
        self._throttled, self.has_worked = None, True

    # Money

    def _count(self, used: Used) -> None:
        if self._used is None or used.tokens >= self._used.tokens:  # a journal can lag behind the output
            self._used = used
        if used.cost_usd is not None:
            self._cost = used.cost_usd
        if (most := self._agent.max_cost) is not None and (cost := self.usage.cost_usd or 0) > most:
            self._give_up(Failed(f"stopped at ${cost:.4g}, which is past its max_cost", CapReached()))

    @property
    def usage(self) -> Result:
        """The CLI's own cost where it gives one, and else that of its tokens at `price`."""
        usage, used, price = Result(), self._used, self._agent.price
        if used:
            usage.add_usage(used.at(price) if price and not self._cost else self._cost, used.tokens)
        return usage

    def book(self) -> None:
        usage = self.usage
        self._attempt.spend(usage.cost_usd, usage.tokens)

    # A provider's limit

    def _throttle(self, throttled: Throttled) -> None:
        if self._throttled is None:
            self._throttled_since = trio.current_time()
        self._throttled = throttled
        self.check_patience(throttled.wait or 0)

    def check_patience(self, ahead: float = 0) -> None:
        waited = trio.current_time() + ahead - self._throttled_since
        if (limit := self.limit) and waited > (PATIENCE_WITH_WORK if self.has_worked else PATIENCE):
            self._give_up(limit)

    @property
    def limit(self) -> Failed | None:
        """The limit that the CLI is waiting out, if any. A short wait is its own back-off, and names no reset."""
        if self._throttled is None:
            return None
        wait = self._throttled.wait or 0
        cause = limit_for(wait) if wait > PATIENCE else ProviderLimit()
        return Failed(shorten(self._throttled.message, 500), cause)

    def _give_up(self, failure: Failed) -> None:
        if not self.stop.requested.is_set():
            self.stopped_for = failure
            self.stop.request("failed", failure.message)

    # The end

    def result(self) -> Result:
        result, finished = self.usage, self.finished or Finished()
        result.summary = ("".join(self._words) if finished.answer is None else finished.answer) or None
        output = result.summary if finished.output is None else finished.output
        try:
            check_nesting(output)
        except InvalidValue:
            return result
        result.output = output if self.finished and fits(output) else None
        return result
