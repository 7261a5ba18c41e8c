"""The daemon's end of one order that a runner elsewhere holds. It knows nothing of how messages travel."""

import socket
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import trio

from triggerd.model.errors import TriggerdError
from triggerd.model.run import Outcome
from triggerd.runner.links.link import Ended, Numbered, Recipient
from triggerd.runner.links.messages import (
    AboutConnection,
    Acknowledge,
    Answer,
    Dial,
    Halt,
    HangUp,
    Invoke,
    Message,
    Tell,
    numbered,
)
from triggerd.runner.links.tunnels import Tunnel
from triggerd.runner.stop import Stop


class Mailbox:
    def __init__(self, order_id: str, post: Callable[[Message], None]) -> None:
        """`post` may lose a message, as long as `remind` is called once the runner is back in reach."""
        self._id, self._post = order_id, post
        self.complete = False  # its outcome has arrived
        self.stored = trio.Event()  # and is on disk
        self._reports: list[Numbered] = []
        self._requests: list[Invoke] = []
        self._dials: list[Dial] = []
        self._tunnels: dict[int, Tunnel] = {}
        self._verdict: Outcome | None = None
        self._received = self._acknowledged = 0
        self._answers: dict[int, Answer | None] = {}
        self._halt: Halt | None = None
        self._news = trio.Event()

    @property
    def is_behind(self) -> bool:
        """A report has arrived that is not stored yet."""
        return self._acknowledged < self._received

    @property
    def given_up(self) -> bool:
        return self._verdict is not None

    def receive(self, message: Tell | Invoke | AboutConnection) -> None:
        if self.complete:
            return
        if isinstance(message, AboutConnection):
            if tunnel := self._tunnels.get(message.connection):
                tunnel.receive(message)
            elif isinstance(message, Dial):
                self._tunnels[message.connection] = Tunnel(self._id, message.connection, self._post)
                self._dials.append(message)
        elif isinstance(message, Invoke):
            if message.request not in self._answers:
                self._answers = {number: None for number, answer in self._answers.items() if answer is None}
                self._answers[message.request] = None
                self._requests.append(message)
            elif answer := self._answers[message.request]:
                self._post(answer)
        elif message.number > self._received:
            self._received = message.number
            self._reports.append(report := numbered(message))
            self.complete = isinstance(report.report, Ended)
        self._news.set()

    def conclude(self, outcome: Outcome) -> None:
        """No more will come from the runner. An outcome that it has reported stands."""
        if not self.complete:
            self.complete, self._verdict = True, outcome
            self._news.set()

    def remind(self) -> None:
        if self._halt:
            self._post(self._halt)
        if self._acknowledged:
            self._post(Acknowledge(self._id, self._acknowledged))

    async def follow(self, stop: Stop, recipient: Recipient) -> None:
        stop.when_requested(partial(self._pass_on, stop))
        async with trio.open_nursery() as nursery:
            while not self.complete or self._reports:
                await self._news.wait()
                self._news = trio.Event()
                while self._requests:
                    nursery.start_soon(self._answer, self._requests.pop(0), recipient)
                while self._dials:
                    nursery.start_soon(self._connect, self._dials.pop(0), recipient)
                reports, self._reports = self._reports, []
                if reports:
                    await recipient.store(reports)
                    self._acknowledged = reports[-1].number
                    self._post(Acknowledge(self._id, self._acknowledged))
            nursery.cancel_scope.cancel()
        if self._verdict:
            await recipient.end(self._verdict)
        self.stored.set()

    def _pass_on(self, stop: Stop) -> None:
        if not self.complete:
            self._halt = Halt(self._id, stop.status, stop.summary)
            self._post(self._halt)

    async def _connect(self, dial: Dial, recipient: Recipient) -> None:
        try:
            with ExitStack() as stack:
                near, far = map(stack.enter_context, socket.socketpair())
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._tunnels[dial.connection].carry, near)
                    await recipient.connect(far, dial.grant)
                    far.close()
        except* OSError:  # out of descriptors, which must not end the run
            self._post(HangUp(self._id, dial.connection))
        finally:
            del self._tunnels[dial.connection]

    async def _answer(self, asked: Invoke, recipient: Recipient) -> None:
        try:
            run = await recipient.invoke(asked.slug, asked.input, asked.request)
            answer = Answer(self._id, asked.request, run=run)
        except TriggerdError as error:
            answer = Answer(self._id, asked.request, error=str(error))
        self._answers[asked.request] = answer
        self._post(answer)
