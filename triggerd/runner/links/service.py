"""A separate runner: it listens for the daemon, makes way for a newer runner, and stops gently."""

import gc
import logging
import os
import socket
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Literal

import trio

from triggerd import __version__
from triggerd.model.text import plural
from triggerd.runner.heap import LARGE, map_large_blocks, trim_heap
from triggerd.runner.links.homes import Home, build, homes_in
from triggerd.runner.links.journal import ReportJournal
from triggerd.runner.links.keeper import Keeper
from triggerd.runner.links.messages import (
    ORDER_FIELDS,
    AboutConnection,
    Acknowledge,
    Answer,
    Attach,
    Carry,
    Forget,
    Halt,
    LogsGrew,
    Message,
    OtherVersion,
    Retire,
    State,
    encode,
)
from triggerd.runner.links.pipe import Pipe
from triggerd.runner.runner import Runner

log = logging.getLogger(__name__)

Phase = Literal["ready", "upgrading", "retiring", "stopping", "stopped"]

LOG_NEWS_EVERY = 0.05  # seconds; a job that prints without pause must not flood the daemon
LAST_WORDS = 2.0  # how long a runner that is leaving waits for the daemon to store its outcomes


class RunnerService:
    def __init__(
        self,
        state_dir: Path,
        home: Home,
        nursery: trio.Nursery,
        on_daemon: Callable[[Attach], None],
        on_successor: Callable[[Retire], None],
    ) -> None:
        self._state_dir, self._home, self._nursery = state_dir, home, nursery
        self._on_daemon, self._on_successor = on_daemon, on_successor
        self._runner = Runner(state_dir, "", home.path)
        self._runner.logs.on_growth = self._note_growth
        self._journal = ReportJournal(home.path)
        self.keeper = Keeper(self._runner, self._journal, nursery)
        self.phase: Phase = "ready"
        self._daemon: Pipe | None = None
        self._own_environment = dict(os.environb)
        self._grown: set[int] = set()
        self._growth = trio.Event()
        self._trim_is_due = False

    def start(self, listener: socket.socket, parent: int | None) -> None:
        """Takes over from every older runner, and clears up after the dead ones."""
        self._nursery.start_soon(self._accept_forever, listener)
        self._nursery.start_soon(self._pass_on_growth)
        for home in homes_in(self._state_dir):
            if home.name == self._home.name:
                continue
            with suppress(OSError):
                if (sock := home.connect()) is None:
                    self._nursery.start_soon(_clear_up, home)
                    continue
                with sock:
                    if home.name < self._home.name:
                        sock.sendall(encode(Retire(parent)))

    def enter(self, phase: Phase) -> None:
        if phase != self.phase:
            self.phase = phase
            self._tell_state()

    async def retire(self) -> None:
        """Returns once the last job has ended by itself."""
        self.enter("retiring")
        log.info("a newer runner takes the new runs; %s to see out", plural(self.keeper.running, "run"))
        await self.keeper.until(self.keeper.is_dispensable)

    async def stop(self, grace: trio.CancelScope) -> None:
        self.enter("stopping")
        with grace:
            await self.keeper.until(lambda: not self.keeper.running)
        self.enter("stopped")
        self.keeper.interrupt_all("the runner was stopped while this was running")
        await self.keeper.until(lambda: not self.keeper.running)
        with trio.move_on_after(LAST_WORDS if self._daemon else 0):
            await self.keeper.until(lambda: not self.keeper.held)

    def close(self) -> None:
        """An order that still arrives is left for the next runner."""
        self.phase = "stopped"
        self.keeper.save()

    async def _accept_forever(self, listener: socket.socket) -> None:
        accepting = trio.SocketListener(trio.socket.from_stdlib_socket(listener.dup()))
        with accepting.socket:
            while True:
                try:
                    self._nursery.start_soon(self._converse, Pipe(await accepting.accept()))
                except OSError:  # out of descriptors
                    await trio.sleep(0.1)

    async def _converse(self, pipe: Pipe) -> None:
        try:
            await pipe.serve(partial(self._receive, pipe))
        except* OtherVersion:
            self._on_daemon(Attach(build="of another protocol", socket="", environment=[]))
        except* Exception:
            log.exception("a fault in triggerd ended the connection to the daemon")
        finally:
            if pipe is self._daemon:
                self._daemon = None
                self.keeper.detach()
                if self.phase != "stopped":
                    log.info("the daemon has gone; %s going on", plural(self.keeper.running, "run"))

    def _receive(self, pipe: Pipe, message: Message) -> None:
        match message:
            case Attach():
                self._attach(pipe, message)
            case Retire():
                self._on_successor(message)
            case Carry() if self.phase != "stopped":
                self.keeper.take(message)
                if len(message.order) > LARGE and not self._trim_is_due:
                    self._trim_is_due = True
                    map_large_blocks()
                    self._nursery.start_soon(self._trim_once_idle)
            case Halt() | Acknowledge() | Answer() | AboutConnection():
                self.keeper.receive(message)
            case Forget() if self.phase == "ready":
                self._nursery.start_soon(self._forget, pipe, message)

    async def _forget(self, pipe: Pipe, asked: Forget) -> None:
        try:
            await self._runner.forget(asked.conversations)
        except Exception:  # which must not end the jobs; the daemon asks again
            log.exception("cannot remove the files of a conversation")
        else:
            pipe.post(asked)

    def _attach(self, pipe: Pipe, attach: Attach) -> None:
        if self._daemon:
            self._daemon.close()  # an order that is still in it counts as never sent
            self._daemon = None
        # Jobs get the daemon's environment as they do without a runner, and a restart brings its changes.
        os.environb.clear()
        os.environb.update(self._own_environment | dict(attach.environment))
        self._runner.environments.renew(attach.socket)
        self._on_daemon(attach)
        self._daemon = pipe
        self.keeper.attach(pipe.post)
        self._tell_state()
        log.info("a daemon has connected")

    def _tell_state(self) -> None:
        if self._daemon:
            held, latest = list(self.keeper.held), self._journal.latest
            self._daemon.post(
                State(self.phase, os.getpid(), __version__, build(), ORDER_FIELDS, held, latest)
            )

    async def _trim_once_idle(self) -> None:
        """The C library would keep the memory of a large order for good."""
        while self.keeper.held:
            await trio.sleep(1)
        self._trim_is_due = False
        gc.collect()
        trim_heap()

    def _note_growth(self, run_id: int) -> None:
        if self._daemon:
            self._grown.add(run_id)
            self._growth.set()

    async def _pass_on_growth(self) -> None:
        while True:
            await self._growth.wait()
            if not (self._daemon and self._daemon.congested):
                if self._daemon:
                    self._daemon.post(LogsGrew(list(self._grown)))
                self._grown, self._growth = set(), trio.Event()
            await trio.sleep(LOG_NEWS_EVERY)


async def _clear_up(home: Home) -> None:
    try:
        await home.clear_up()
    except Exception:
        log.exception("cannot clear up after a dead runner")
