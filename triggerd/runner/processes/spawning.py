"""Starts one process in a session of its own, passes its output on, and sees it to its end.

Every job comes through here, so the ordinary path uses no thread, no further task and no scan of /proc.
"""

import errno
import hashlib
import math
import os
import select
import signal
import subprocess
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import trio

from triggerd.model.agent import DEFAULT_KILL_GRACE
from triggerd.model.errors import CannotRun
from triggerd.model.text import quoted
from triggerd.model.units import format_duration
from triggerd.runner.endings import NO_LIMIT, Ending, Exited, Limit, Stopped, reason_to_stop
from triggerd.runner.processes.accounts import Account
from triggerd.runner.processes.ledger import Ledger
from triggerd.runner.processes.tree import Identity, Tree, current_tick, identify
from triggerd.runner.stop import Stop

Sink = Callable[[bytes], None]

USE_STANDARD_INPUT = "pass it on standard input (`prompt`), or read it from the file $TRIGGERD_INPUT"
_READ_SIZE = 2**16
_LARGEST_PIPE = 2**20


@dataclass(slots=True, kw_only=True)
class Program:
    run_id: int
    argv: Sequence[str]
    env: dict[bytes, bytes]
    cwd: str
    account: Account | None
    output: Sink
    errors: Sink | None = None  # None: one pipe carries both streams, which keeps their order
    stdin: bytes = b""
    pass_fds: tuple[int, ...] = ()
    limit: Limit = NO_LIMIT
    idle_timeout: float | None = None
    kill_grace: float = DEFAULT_KILL_GRACE
    interrupt_first: bool = False  # a stop begins with SIGINT to its group, on which a CLI prints its cost


class CannotExecute(CannotRun):
    """The program is missing, or closed to the job's user."""


class Processes:
    def __init__(self, state_dir: Path) -> None:
        folder, boot_id = state_dir.stat(), Path("/proc/sys/kernel/random/boot_id").read_text()
        self.owner = hashlib.sha256(f"{boot_id} {folder.st_dev} {folder.st_ino}".encode()).hexdigest()[:16]
        # Each state folder has a variable of its own, so a daemon that is a job hands on both markers.
        self._variable = f"TRIGGERD_JOB_{self.owner.upper()}".encode()
        self._life = os.urandom(4).hex()
        self._ledger = Ledger(state_dir / "processes", self.owner)
        _reset_inherited_signals()

    async def run(self, program: Program, stop: Stop) -> Ending:
        if stopped := reason_to_stop(stop, program.limit):
            return stopped
        mark = f"{program.run_id}.{self._life}"
        program.env[self._variable] = mark.encode()
        line = self._ledger.add(mark)
        try:
            tick = current_tick()
            with _Child(program) as child:
                # Most starts fall within one tick, which spares a look into /proc.
                if leader := Identity(child.pid, tick) if current_tick() == tick else identify(child.pid):
                    self._ledger.identify(line, mark, leader)
                ending = None
                try:
                    ending = await child.wait(stop)
                finally:
                    if not isinstance(ending, Exited):
                        await child.end(Tree(self._marker(mark), identify(child.pid)))
                return ending
        finally:
            self._ledger.remove(line)

    async def end_survivors(self) -> None:
        """End what the last daemon on this state folder left running."""
        async with trio.open_nursery() as nursery:
            for mark, leader in self._ledger.entries():
                nursery.start_soon(Tree(self._marker(mark), leader).end, 1.0)
        self._ledger.clear()

    def _marker(self, mark: str) -> bytes:
        return self._variable + b"=" + mark.encode()


class _Child:
    """An epoll set of its own lets one task wait for its exit and its output at once."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._sinks: dict[int, Sink] = {}
        self._exit_fd = -1

    def __enter__(self) -> "_Child":
        program, theirs = self._program, []
        try:
            # A file in memory, not a pipe: nobody has to wait for the job to read it.
            theirs.append(os.memfd_create("stdin"))
            write_all(theirs[0], program.stdin)
            for sink in filter(None, (program.output, program.errors)):
                ours, write_end = os.pipe()
                self._sinks[ours] = sink
                theirs.append(write_end)
                os.set_blocking(ours, False)
                if program.account:  # or it could not open /dev/stdout
                    os.fchown(write_end, program.account.uid, program.account.gid)
            self._process = _spawn(program, stdin=theirs[0], stdout=theirs[1], stderr=theirs[-1])
        except BaseException:
            theirs += self._sinks
            raise
        finally:
            for fd in theirs:
                os.close(fd)
        self.pid = self._process.pid
        return self

    def __exit__(self, *_: object) -> None:
        self._process.poll()
        for fd in self._sinks:
            os.close(fd)
        if self._exit_fd >= 0:
            os.close(self._exit_fd)

    async def wait(self, stop: Stop) -> Ending:
        limit, idle_timeout = self._program.limit, self._program.idle_timeout or math.inf
        self._exit_fd = os.pidfd_open(self.pid)
        with self._watch(self._exit_fd) as events, stop.cancelling(limit.deadline) as scope:
            while True:
                if idle_timeout < math.inf:
                    scope.deadline = min(limit.deadline, trio.current_time() + idle_timeout)
                if await self._relay(events):
                    return self._reap()
        quiet = Stopped("timed_out", f"no output for {format_duration(min(idle_timeout, 1e12))}")
        return reason_to_stop(stop, limit) or quiet

    async def end(self, tree: Tree) -> None:
        """Goes on reading meanwhile, as a job may have much to say while it cleans up."""
        with trio.CancelScope(shield=True):
            try:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._relay_forever)
                    await tree.end(self._program.kill_grace - await self._interrupt())
                    nursery.cancel_scope.cancel()
            finally:
                self._kill_group()
        self._drain()

    async def _interrupt(self) -> float:
        """Gives the part of the grace that it took, which is at most half."""
        if not self._program.interrupt_first or self._exit_fd < 0:
            return 0
        began, patience = trio.current_time(), self._program.kill_grace / 2
        with suppress(ProcessLookupError, PermissionError), trio.move_on_after(patience):
            os.killpg(self.pid, signal.SIGINT)
            await trio.lowlevel.wait_readable(self._exit_fd)
        return min(trio.current_time() - began, patience)

    def _watch(self, *others: int) -> select.epoll:
        events = select.epoll()
        for fd in (*self._sinks, *others):
            events.register(fd, select.EPOLLIN)
        return events

    async def _relay(self, events: select.epoll) -> bool:
        """Wait for something to happen, and pass on any output. True once the process has exited."""
        await trio.lowlevel.wait_readable(events.fileno())
        for fd, _ in events.poll(0, 3):
            if fd == self._exit_fd:
                return True
            with suppress(BlockingIOError):
                if chunk := os.read(fd, _READ_SIZE):
                    self._sinks[fd](chunk)
                else:
                    events.unregister(fd)
        return False

    async def _relay_forever(self) -> None:
        with self._watch() as events:
            while True:
                await self._relay(events)

    def _reap(self) -> Exited:
        self._kill_group()
        self._drain()
        return Exited(self._process.wait())

    def _kill_group(self) -> None:
        """Only safe before the process is reaped: until then nothing else can have its number."""
        if self._process.returncode is None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid, signal.SIGKILL)

    def _drain(self) -> None:
        """Take what the pipes hold. Their end may never come: a descendant can keep them open."""
        for fd, sink in self._sinks.items():
            taken = 0
            with suppress(BlockingIOError):
                while taken < _LARGEST_PIPE and (chunk := os.read(fd, _READ_SIZE)):
                    taken += len(chunk)
                    sink(chunk)


def write_all(fd: int, data: bytes) -> None:
    """Fill an empty file, and leave its position at the start."""
    written = 0
    while written < len(data):
        written += os.pwrite(fd, data[written:], written)


def _spawn(program: Program, *, stdin: int, stdout: int, stderr: int) -> "subprocess.Popen[bytes]":
    account = program.account
    try:
        return subprocess.Popen(
            [argument.encode(errors="replace") for argument in program.argv],
            env=program.env,
            cwd=program.cwd,
            stdin=stdin,
            stdout=stdout,
            stderr=stderr,
            pass_fds=program.pass_fds,
            start_new_session=True,
            user=account.uid if account else None,
            group=account.gid if account else None,
            extra_groups=account.groups if account else None,
        )
    except OSError as error:
        raise _explain(error, program) from None


def _explain(error: OSError, program: Program) -> CannotRun:
    name = quoted(program.argv[0], 300)
    if error.errno == errno.E2BIG:
        return CannotRun(f"the arguments and `env` are too large in all; for long text, {USE_STANDARD_INPUT}")
    if error.filename == program.cwd:
        return CannotRun(f"cannot enter the folder {quoted(program.cwd, 300)}: {error.strerror}; check `cwd`")
    if error.errno == errno.ENOENT and "/" not in program.argv[0]:
        path = program.env.get(b"PATH", os.defpath.encode()).decode(errors="replace")
        return CannotExecute(f"the program {name} is not on PATH ({path}); install it, or give its full path")
    if error.errno == errno.ENOENT and os.path.exists(os.path.join(program.cwd, program.argv[0])):
        return CannotRun(
            f"cannot run {name}: the interpreter in its #! line is missing, or the file has CRLF line ends"
        )
    if error.errno == errno.ENOEXEC:
        return CannotRun(f"cannot run {name}: it is no program; a script needs a first line like #!/bin/sh")
    if error.errno == errno.EACCES:
        user = f"the user {quoted(program.account.name)}" if program.account else "the daemon's user"
        return CannotExecute(f"cannot run {name}: it is missing, or {user} may not execute it")
    return CannotRun(f"cannot run {name}: {error.strerror}")


def _reset_inherited_signals() -> None:
    """Whatever the daemon's own parent ignored or blocked would otherwise reach every job.

    A handler that does nothing is the same to the daemon as ignoring, but it does not survive exec.
    """
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    for number in signal.valid_signals() - {signal.SIGPIPE, signal.SIGXFSZ}:  # Popen restores these two
        if signal.getsignal(number) == signal.SIG_IGN:
            by_default = number in (signal.SIGCHLD, signal.SIGTTIN, signal.SIGTTOU)
            signal.signal(number, signal.SIG_DFL if by_default else lambda *_: None)
