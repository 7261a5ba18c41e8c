"""The daemon's link to the separate runners of its state folder. New orders go to the newest."""

import logging
import socket
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import cast

import trio
from msgspec import Raw, Struct, field
from msgspec.structs import replace

from triggerd.logs.logs import Logs
from triggerd.model.errors import Unavailable
from triggerd.model.run import NeverSent, Outcome
from triggerd.model.text import plural
from triggerd.model.wire import RunnerJson
from triggerd.runner.links.homes import Home, build, homes_in
from triggerd.runner.links.journal import ReportJournal
from triggerd.runner.links.link import Assignment, Follow, Recipient, ending_as
from triggerd.runner.links.mailbox import Mailbox
from triggerd.runner.links.messages import (
    ORDER_FIELDS,
    AboutConnection,
    Acknowledge,
    Attach,
    Carry,
    Dial,
    Forget,
    Halt,
    HangUp,
    Invoke,
    LogsGrew,
    Message,
    OtherVersion,
    State,
    Tell,
)
from triggerd.runner.links.pipe import Pipe
from triggerd.runner.order import Order
from triggerd.runner.stop import Stop

log = logging.getLogger(__name__)

LOOK_EVERY = 0.1  # seconds, and only while no runner takes orders
PATIENCE = 10.0  # for a new runner to save a dead one's workspaces, with the rights that jobs have
FORGET_PATIENCE = 60.0

_DIED = Outcome(status="interrupted", summary="the runner died while this was running")
_FORGOTTEN = Outcome(status="interrupted", summary="the runner no longer knows how this ended")
_NEVER_SENT = Outcome(status="interrupted", summary="it never reached the runner", cause=NeverSent())


class _Peer(Struct):
    home: Home
    mailboxes: dict[str, Mailbox] = {}
    run_ids: dict[str, int] = {}
    pipe: Pipe | None = None
    state: State | None = None  # once it has answered on `pipe`
    fault: str | None = None  # why it gets no orders
    heard: trio.Event = field(default_factory=trio.Event)  # all that it had to tell has arrived
    attended: bool = False

    def post(self, message: Message) -> None:
        if self.pipe:
            self.pipe.post(message)


class LocalLink:
    name = "local"
    outlives_daemon = True

    def __init__(
        self, state_dir: Path, logs: Logs, attach: Callable[[str], Attach], on_change: Callable[[], None]
    ) -> None:
        """`attach` is given the build. `on_change` is called when another runner, or none, takes orders."""
        self._state_dir, self._logs, self._attach, self._on_change = state_dir, logs, attach, on_change
        self._peers: dict[str, _Peer] = {}
        self._ready: str | None = None
        self._stopping: str | None = None
        self._serial = 0
        self._forgetting: tuple[Forget, trio.Event] | None = None
        self._changed = trio.Event()

    def has_room(self, *, awaited: bool) -> bool:
        return bool(self._ready or (awaited and self._stopping))

    def finds_a_runner(self) -> bool:
        return any(home.is_alive() for home in homes_in(self._state_dir))

    def assign(self, *, awaited: bool) -> Assignment | None:
        if (runner := self._ready or (self._stopping if awaited else None)) is None:
            return None
        self._serial = max(time.monotonic_ns(), self._serial + 1)  # rises from one daemon to the next too
        return Assignment(self.name, runner, f"{self._serial:016x}")

    def send(self, assignment: Assignment, order: Order) -> Follow:
        peer = self._peers.get(assignment.runner)
        if peer is None or peer.state is None:
            return ending_as(_NEVER_SENT)
        try:
            peer.post(Carry(assignment.order_id, cast("Raw", order)))  # the same JSON, with one copy less
        except UnicodeEncodeError:
            summary = "a secret or a path is not UTF-8, so it cannot be sent to the runner"
            return ending_as(Outcome(status="failed", summary=summary))
        return self.adopt(assignment, order.run_id)

    def adopt(self, assignment: Assignment, run_id: int) -> Follow:
        peer, order_id = self._peer(assignment.runner), assignment.order_id
        peer.mailboxes[order_id], peer.run_ids[order_id] = Mailbox(order_id, peer.post), run_id
        return partial(self._follow, peer, order_id)

    async def forget(self, conversations: list[str]) -> None:
        if self._ready:
            asked, done = self._forgetting = Forget(conversations), trio.Event()
            self._peers[self._ready].post(asked)
            with trio.move_on_after(FORGET_PATIENCE):
                return await done.wait()
        raise Unavailable("No runner has answered.")

    async def _follow(self, peer: _Peer, order_id: str, stop: Stop, recipient: Recipient) -> None:
        await peer.mailboxes[order_id].follow(stop, recipient)
        del peer.mailboxes[order_id], peer.run_ids[order_id]

    async def serve(
        self, in_use: bool, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED
    ) -> None:
        """Call `adopt` first. Where it is not `in_use`, it only sees earlier daemons' runs to their end."""
        async with trio.open_nursery() as nursery:
            self._look(nursery)
            task_status.started()
            while in_use:
                self._changed = trio.Event()
                with trio.move_on_after(float("inf") if self._ready else LOOK_EVERY):
                    await self._changed.wait()
                self._look(nursery)

    async def caught_up(self) -> None:
        """Returns once the runs that ended while there was no daemon are stored."""
        for peer in list(self._peers.values()):
            await peer.heard.wait()
            for mailbox in [each for each in peer.mailboxes.values() if each.complete]:
                await mailbox.stored.wait()

    def runners(self) -> list[RunnerJson]:
        """Oldest first. It is called from a reader's thread."""
        return [
            {
                "pid": int(peer.home.name.partition("-")[2]),
                "version": state.build if (state := peer.state) else None,
                "state": "unusable" if peer.fault else state.phase if state else "silent",
                "running": len(peer.mailboxes),
                "problem": peer.fault,
            }
            for _, peer in sorted(self._peers.copy().items())
            if peer.pipe or peer.fault
        ]

    def _peer(self, name: str) -> _Peer:
        if name not in self._peers:
            self._peers[name] = _Peer(Home(self._state_dir, name))
        return self._peers[name]

    def _look(self, nursery: trio.Nursery) -> None:
        try:
            for home in homes_in(self._state_dir):
                self._peer(home.name)
        except OSError:  # out of descriptors; the next look makes up for it
            pass
        for peer in self._peers.values():
            if not peer.attended:
                peer.attended = True
                nursery.start_soon(self._attend, peer)

    def _choose(self) -> None:
        newest = {
            peer.state.phase: name
            for name, peer in sorted(self._peers.items())
            if peer.state and not peer.fault
        }
        before, self._ready, self._stopping = self._ready, newest.get("ready"), newest.get("stopping")
        self._changed.set()
        if self._ready != before:
            self._on_change()

    async def _attend(self, peer: _Peer) -> None:
        while True:
            try:
                if (sock := peer.home.connect()) is None:
                    break
                await self._converse(peer, sock)
            except* (OSError, OtherVersion) as group:
                self._find_fault(peer, f"cannot talk to it: {_innermost(group)}")
                await trio.sleep(1)
            await trio.sleep(0.01)
        peer.fault = None
        await self._wind_up(peer)
        del self._peers[peer.home.name]

    async def _converse(self, peer: _Peer, sock: socket.socket) -> None:
        peer.pipe = Pipe(trio.SocketStream(trio.socket.from_stdlib_socket(sock)))
        try:
            peer.post(self._attach(build()))
            await peer.pipe.serve(partial(self._receive, peer))
        finally:
            peer.pipe = peer.state = None
            self._choose()

    def _receive(self, peer: _Peer, message: Message) -> None:
        match message:
            case Tell() | Invoke() | AboutConnection() if message.order_id in peer.mailboxes:
                peer.mailboxes[message.order_id].receive(message)
            case Tell():  # stored already, or of a run that a restored database does not have
                peer.post(Acknowledge(message.order_id, message.number))
            case Dial():
                peer.post(HangUp(message.order_id, message.connection))
            case Forget() if self._forgetting and self._forgetting[0] == message:
                self._forgetting[1].set()
            case LogsGrew(run_ids):
                for run_id in run_ids:
                    self._logs.wake(run_id)
            case State():
                if peer.state is None:
                    self._reconcile(peer, message)
                peer.state, peer.fault = message, peer.fault if message.phase == "ready" else None
                if message.phase == "ready" and (unknown := ORDER_FIELDS - message.order_fields):
                    self._find_fault(peer, f"it is an older build, which would ignore `{min(unknown)}`")
                self._choose()

    def _reconcile(self, peer: _Peer, state: State) -> None:
        """The runner reads no more from an earlier connection, so what it does not hold it will never start."""
        held = set(state.held)
        for order_id, mailbox in peer.mailboxes.items():
            if order_id in held:
                mailbox.remind()
                self._logs.wake(peer.run_ids[order_id])
            else:
                mailbox.conclude(_NEVER_SENT if order_id > state.latest else _FORGOTTEN)
        for order_id in held - peer.mailboxes.keys():
            peer.post(Halt(order_id, "interrupted", "the daemon's database has no such run"))
        log.info("runner %d is %s, with %s", state.pid, state.phase, plural(len(held), "run"))
        peer.fault = None
        peer.heard.set()

    def _find_fault(self, peer: _Peer, fault: str) -> None:
        if fault != peer.fault:
            log.warning("runner %s gets no new runs: %s", peer.home.name.partition("-")[2], fault)
        peer.fault = fault
        peer.heard.set()

    async def _wind_up(self, peer: _Peer) -> None:
        """The runner has gone. No run of its own ends until its processes have."""
        journal = ReportJournal(peer.home.path)
        for order_id, mailbox in peer.mailboxes.items():
            for tell in journal.reports(order_id):
                mailbox.receive(tell)
            if journal.never_took(order_id):
                mailbox.conclude(_NEVER_SENT)
        if lost := sum(not mailbox.complete for mailbox in peer.mailboxes.values()):
            log.error("runner %s died, with %s", peer.home.name.partition("-")[2], plural(lost, "run"))
        branches = await _clear_up(peer.home)
        for order_id, mailbox in peer.mailboxes.items():
            mailbox.conclude(replace(_DIED, branch=branches.get(peer.run_ids[order_id])))
        peer.heard.set()
        for mailbox in list(peer.mailboxes.values()):
            await mailbox.stored.wait()
        await trio.to_thread.run_sync(peer.home.remove)


async def _clear_up(home: Home) -> dict[int, str]:
    while True:
        try:
            if home.needs_clearing_of_workspaces():
                await home.end_processes()
                with trio.move_on_after(PATIENCE):
                    while home.needs_clearing_of_workspaces():
                        await trio.sleep(LOOK_EVERY)
            return await home.clear_up()
        except Exception:
            log.exception("cannot clear up after a runner; its runs wait until that works")
            await trio.sleep(PATIENCE)


def _innermost(error: BaseException) -> BaseException:
    return _innermost(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error
