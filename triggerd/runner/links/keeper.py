"""A runner's end of a link. It carries orders out, and keeps each report until a daemon has stored it."""

import logging
import socket
import time
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast

import msgspec
import trio

from triggerd.model.definitions.grant import Grant
from triggerd.model.errors import TriggerdError
from triggerd.model.run import Outcome
from triggerd.model.wire import RunJson
from triggerd.runner.attempt import Channel
from triggerd.runner.links.journal import ReportJournal
from triggerd.runner.links.link import Ended
from triggerd.runner.links.messages import (
    AboutConnection,
    Acknowledge,
    Answer,
    Carry,
    Dial,
    Halt,
    HangUp,
    Invoke,
    Message,
    Tell,
    order_decoder,
    raw,
)
from triggerd.runner.links.tunnels import Tunnel
from triggerd.runner.order import Order
from triggerd.runner.reports import Report
from triggerd.runner.runner import Runner
from triggerd.runner.stop import Stop

log = logging.getLogger(__name__)

_LARGE_ORDER = 2**22  # bytes
_STARTS_IN_A_ROW = 3
_TURNS_TO_REPORT = 3  # of the event loop, from a job's exit until its report is sent

RunOrder = Callable[[str, Order, Channel], Awaitable[Outcome]]


@dataclass(slots=True)
class _Question:
    asked: Invoke
    answered: trio.Event = field(default_factory=trio.Event)
    answer: Answer | None = None


@dataclass(slots=True)
class _Held:
    order_id: str
    stop: Stop = field(default_factory=Stop)
    unacknowledged: deque[Tell] = field(default_factory=deque)
    questions: dict[int, _Question] = field(default_factory=dict)
    tunnels: dict[int, Tunnel] = field(default_factory=dict)
    dialled: int = 0
    reported: int = 0
    requested: int = 0
    ended: bool = False
    journaled: bool = True  # False from when the disk refused a report


class Keeper:
    def __init__(
        self, runner: Runner, journal: ReportJournal, nursery: trio.Nursery, run: RunOrder | None = None
    ) -> None:
        """`run` stands in for the runner's own, and is also given the order's id."""
        self._journal, self._nursery = journal, nursery
        self._run: RunOrder = run or (lambda _, order, channel: runner.run(order, channel))
        self._post: Callable[[Message], None] | None = None
        self._changed = trio.Event()
        self._attached = trio.Event()
        self.held: dict[str, _Held] = {}
        self.running = 0
        self._starts = trio.Semaphore(_STARTS_IN_A_ROW)

    def attach(self, post: Callable[[Message], None], *, stored_only: bool = False) -> None:
        """A daemon is in reach, and is told again whatever none has confirmed.

        With `stored_only` it will read this later, so a job's connection to it has to wait.
        """
        self._post = post
        if not stored_only:
            self._attached.set()
        elif self._attached.is_set():
            self._attached = trio.Event()
        for held in self.held.values():
            for number, tunnel in held.tunnels.items():  # a piece may have been lost in the gap
                tunnel.cut()
                post(HangUp(held.order_id, number))
            for message in (*held.unacknowledged, *(each.asked for each in held.questions.values())):
                post(message)

    def detach(self) -> None:
        self._post = None
        if self._attached.is_set():
            self._attached = trio.Event()
        for held in self.held.values():
            for tunnel in held.tunnels.values():
                tunnel.cut()

    def take(self, carry: Carry) -> None:
        if carry.order_id <= self._journal.latest:
            return
        self._journal.accept(carry.order_id)
        held = self.held[carry.order_id] = _Held(carry.order_id)
        self.running += 1
        self._nursery.start_soon(self._carry_out, held, carry.order)

    def receive(self, message: Halt | Acknowledge | Answer | AboutConnection) -> None:
        if (held := self.held.get(message.order_id)) is None:
            return
        if isinstance(message, Halt):
            held.stop.request(message.status, message.summary)
        elif isinstance(message, AboutConnection):
            if tunnel := held.tunnels.get(message.connection):
                tunnel.receive(message)
        elif isinstance(message, Answer):
            if question := held.questions.get(message.request):
                question.answer = message
                question.answered.set()
        else:
            while held.unacknowledged and held.unacknowledged[0].number <= message.number:
                held.unacknowledged.popleft()
            if held.ended and not held.unacknowledged:
                del self.held[held.order_id]
                self._journal.remove(held.order_id)
                self._changed.set()

    def interrupt_all(self, why: str) -> None:
        for held in self.held.values():
            held.stop.request("interrupted", why)

    def is_dispensable(self) -> bool:
        """Whether this process could end now, and nothing be lost."""
        return not self.running and all(held.journaled for held in self.held.values())

    async def until(self, condition: Callable[[], object]) -> None:
        """For one task at a time."""
        while not condition():
            self._changed = trio.Event()
            await self._changed.wait()

    def save(self) -> None:
        """Before this process ends: a last try at what a full disk refused."""
        for held in self.held.values():
            if not held.journaled and not self._journal.rewrite(held.order_id, held.unacknowledged):
                log.error("the outcome of a run is lost: no daemon took it, and the disk has no room for it")
            self._journal.sync(held.order_id)

    async def _give_way(self, size: int) -> None:
        """Reading a large order holds up the event loop, and so does starting a process."""
        if size > _LARGE_ORDER:
            await trio.sleep(0.02)  # those that were stuck behind it on the link start first
        if self.running > _STARTS_IN_A_ROW:  # the daemon stores what has ended while more are started
            async with self._starts:
                for _ in range(_TURNS_TO_REPORT - 1):
                    await trio.lowlevel.checkpoint()

    async def _outcome(self, held: _Held, encoded: msgspec.Raw) -> Outcome:
        await self._give_way(len(encoded))
        try:
            order = order_decoder().decode(encoded)
        except (msgspec.DecodeError, RecursionError) as error:
            summary = f"the runner cannot read this order ({error}); upgrade or restart the runner"
            return Outcome(status="failed", summary=summary)
        channel = Channel(
            stop=held.stop,
            report=partial(self._tell, held),
            invoke=partial(self._invoke, held),
            connect=partial(self._connect, held),
        )
        return await self._run(held.order_id, order, channel)

    async def _carry_out(self, held: _Held, encoded: msgspec.Raw) -> None:
        try:
            self._end(held, await self._outcome(held, encoded))
        except Exception:  # which must not end the other jobs
            log.exception("order %s hit a fault in triggerd", held.order_id)
            summary = "a fault in triggerd; the runner's log has the details"
            self._end(held, Outcome(status="failed", summary=summary))
        if self._post is None:  # it may be long until it is committed, and the power may fail first
            await trio.to_thread.run_sync(self._journal.sync, held.order_id)
        self.running -= 1
        self._changed.set()

    def _end(self, held: _Held, outcome: Outcome) -> None:
        self._tell(held, Ended(outcome))
        held.ended = True
        held.journaled = held.journaled or self._journal.rewrite(held.order_id, held.unacknowledged)

    def _tell(self, held: _Held, report: Report | Ended) -> None:
        tell = Tell(held.order_id, held.reported + 1, time.time(), raw(report), isinstance(report, Ended))
        held.reported += 1
        held.unacknowledged.append(tell)
        held.journaled = held.journaled and self._journal.append(tell)
        if self._post:
            self._post(tell)

    async def _connect(self, held: _Held, connection: socket.socket, grant: Grant) -> None:
        """While there is no daemon a new connection waits, as it does on a socket that systemd holds."""
        while self._post is None or not self._attached.is_set():
            await self._attached.wait()
        number = held.dialled = held.dialled + 1
        held.tunnels[number] = Tunnel(held.order_id, number, self._post)
        try:
            self._post(Dial(held.order_id, number, grant))
            await held.tunnels[number].carry(connection)
        finally:
            del held.tunnels[number]

    async def _invoke(self, held: _Held, slug: str, input: Any) -> RunJson:
        held.requested += 1
        question = held.questions[held.requested] = _Question(
            Invoke(held.order_id, held.requested, slug, input)
        )
        try:
            if self._post:
                self._post(question.asked)
            await question.answered.wait()
        finally:
            del held.questions[question.asked.request]
        assert question.answer
        if question.answer.error is not None:
            raise TriggerdError(question.answer.error)
        return cast(RunJson, question.answer.run)
