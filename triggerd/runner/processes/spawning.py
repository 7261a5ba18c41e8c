"""Starts one process in a session of its own, and passes its output on."""

import errno
import math
import os
import resource
import select
import signal
import subprocess
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from functools import partial

import trio

from triggerd.model.definitions.agent import DEFAULT_KILL_GRACE, Leftovers
from triggerd.model.errors import CannotRun
from triggerd.model.text import quoted
from triggerd.model.units import format_duration
from triggerd.runner.endings import NO_LIMIT, Ending, Exited, Limit, Stopped, reason_to_stop
from triggerd.runner.processes.accounts import Account
from triggerd.runner.processes.cgroups import Cgroup
from triggerd.runner.processes.limits import NO_QUOTA, Quota, Usage
from triggerd.runner.processes.tree import Tree
from triggerd.runner.stop import Stop

Sink = Callable[[bytes], None]

USE_STANDARD_INPUT = "pass it on standard input (`prompt`), or read it from the file $TRIGGERD_INPUT"
_READ_SIZE = 2**16
_LARGEST_PIPE = 2**20
_REMEMBERED = 4096  # bytes of output
_SHORTAGES = (errno.EAGAIN, errno.ENOMEM, errno.EMFILE, errno.ENFILE)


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
    leftovers: Leftovers | None = None  # None: kill those that are still in its process group
    quota: Quota = NO_QUOTA
    home_files: dict[bytes, bytes] = field(default_factory=dict)  # for the home of its sandbox
    sandboxed: bool = False  # so what it is refused is not the unit's doing
    waits_for_resources: bool = True  # False: a start that finds none raises the OSError
    usage: Usage = field(default_factory=Usage)  # what it used is added to this
    warn: Callable[[str], None] = lambda _: None


class CannotExecute(CannotRun):
    """The program is missing, or closed to the job's user."""


def is_shortage(error: Exception) -> bool:
    """Whether the host had no process, thread, memory or descriptor to spare."""
    if isinstance(error, RuntimeError):
        return "can't start new thread" in str(error)
    return isinstance(error, OSError) and error.errno in _SHORTAGES


class Child:
    """An epoll set of its own lets one task wait for its exit and its output at once."""

    def __init__(self, program: Program, cgroup: Cgroup | None, stdin: int) -> None:
        self.program, self._cgroup, self._stdin = program, cgroup, stdin
        self.rusage: resource.struct_rusage | None = None  # once it is reaped
        self.last_output = b""
        self._sinks: dict[int, Sink] = {}  # by pipe, until its end is read
        self._exit_fd = -1

    def __enter__(self) -> "Child":
        program, theirs = self.program, []
        self._events = select.epoll()
        try:
            for sink in filter(None, (program.output, program.errors)):
                ours, write_end = os.pipe()
                self._sinks[ours] = sink
                theirs.append(write_end)
                os.set_blocking(ours, False)
                self._events.register(ours, select.EPOLLIN)
                if program.account:  # or it could not open /dev/stdout
                    os.fchown(write_end, program.account.uid, program.account.gid)
            self._process = _spawn(program, self._cgroup, self._stdin, theirs[0], theirs[-1])
        except BaseException:
            self.__exit__()
            raise
        finally:
            for fd in theirs:
                os.close(fd)
        self.pid = self._process.pid
        return self

    def __exit__(self, *_: object) -> None:
        self._events.close()
        for fd in self._sinks:
            os.close(fd)
        if self._exit_fd >= 0:
            os.close(self._exit_fd)

    @property
    def has_writers(self) -> bool:
        """Whether a process still held its output, when that was last read."""
        return bool(self._sinks)

    async def wait(self, stop: Stop) -> Ending:
        """Until the first process exits, or there is a reason to stop it."""
        self._exit_fd = os.pidfd_open(self.pid)
        self._events.register(self._exit_fd, select.EPOLLIN)
        try:
            with stop.cancelling(self._deadline()) as scope:
                while not await self._relay():
                    if self.program.idle_timeout:
                        scope.deadline = self._deadline()
                self._reap(0)
                self._drain()
                return Exited(self._process.returncode)
        finally:
            self._events.unregister(self._exit_fd)
        return self._why_stopped(stop)

    async def attend(self, work: Callable[[], Awaitable[None]], stop: Stop) -> Stopped | None:
        """Pass output on until `work` is done, under the same time limits as the first process."""
        with stop.cancelling(self._deadline()) as scope:
            async with self.relaying(scope):
                await work()
            return None
        return self._why_stopped(stop)

    @asynccontextmanager
    async def relaying(self, timed: trio.CancelScope | None = None) -> AsyncIterator[None]:
        """Pass output on meanwhile. Any output puts off the idle timeout of `timed`."""

        async def relay() -> None:
            while True:
                await self._relay()
                if timed:
                    timed.deadline = self._deadline()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(relay)
            yield
            nursery.cancel_scope.cancel()

    async def relay_to_end(self) -> None:
        while self._sinks:
            await self._relay()

    async def end(self, tree: Tree, *, at_once: bool) -> None:
        """Goes on reading meanwhile, as a job may have much to say while it cleans up."""
        with trio.CancelScope(shield=True):
            try:
                async with self.relaying():
                    if at_once:
                        await tree.kill()
                    else:
                        await tree.end(self.program.kill_grace - await self._interrupt())
            finally:
                if self._process.returncode is None:  # so nothing else can have its number
                    with suppress(ProcessLookupError, PermissionError):
                        os.killpg(self.pid, signal.SIGKILL)
                    self._reap(os.WNOHANG)
        self._drain()

    async def release_output(self) -> None:
        """Give a service that stays a reader that outlives us, or its next line would kill it with SIGPIPE."""
        self._drain()
        for fd in self._sinks:
            os.set_blocking(fd, True)
            with suppress(OSError, RuntimeError), trio.CancelScope(shield=True):
                await trio.run_process(
                    ["/bin/sh", "-c", "exec 3<&0; cat <&3 &"],
                    stdin=fd,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    env={"PATH": os.environ.get("PATH", "") + os.pathsep + os.defpath},
                    cwd="/",
                    start_new_session=True,
                    check=False,
                )

    async def _interrupt(self) -> float:
        """Gives the part of the grace that it took, which is at most half."""
        if not self.program.interrupt_first or self._exit_fd < 0 or self._process.returncode is not None:
            return 0
        began, patience = trio.current_time(), self.program.kill_grace / 2
        with suppress(ProcessLookupError, PermissionError), trio.move_on_after(patience):
            os.killpg(self.pid, signal.SIGINT)
            await trio.lowlevel.wait_readable(self._exit_fd)
        return min(trio.current_time() - began, patience)

    def _deadline(self) -> float:
        return min(self.program.limit.deadline, trio.current_time() + (self.program.idle_timeout or math.inf))

    def _why_stopped(self, stop: Stop) -> Stopped:
        quiet = Stopped("timed_out", f"no output for {format_duration(self.program.idle_timeout or 0)}")
        return reason_to_stop(stop, self.program.limit) or quiet

    async def _relay(self) -> bool:
        """Wait for something to happen, and pass on any output. True once the process has exited."""
        await trio.lowlevel.wait_readable(self._events.fileno())
        for fd, _ in self._events.poll(0, 3):
            if fd == self._exit_fd:
                return True
            self._read(fd)
        return False

    def _read(self, fd: int) -> int:
        try:
            chunk = os.read(fd, _READ_SIZE)
        except BlockingIOError:
            return 0
        if chunk:
            self.last_output = (self.last_output + chunk[-_REMEMBERED:])[-_REMEMBERED:]
            self._sinks[fd](chunk)
        else:
            self._events.unregister(fd)
            del self._sinks[fd]
            os.close(fd)
        return len(chunk)

    def _drain(self) -> None:
        """Take what the pipes hold. Their end may never come: a descendant can keep them open."""
        for fd in list(self._sinks):
            taken = 0
            while taken < _LARGEST_PIPE and (size := self._read(fd)):
                taken += size

    def _reap(self, options: int) -> None:
        pid, status, rusage = os.wait4(self.pid, options)
        if pid:
            self._process.returncode, self.rusage = os.waitstatus_to_exitcode(status), rusage


def write_all(fd: int, data: bytes) -> None:
    """Fill an empty file, and leave its position at the start."""
    written = 0
    while written < len(data):
        written += os.pwrite(fd, data[written:], written)


def _spawn(
    program: Program, cgroup: Cgroup | None, stdin: int, stdout: int, stderr: int
) -> "subprocess.Popen[bytes]":
    account = None if cgroup else program.account
    try:
        return subprocess.Popen(
            [argument.encode(errors="surrogateescape") for argument in program.argv],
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
            preexec_fn=partial(_enter, cgroup, program.account) if cgroup else None,
        )
    except OSError as error:
        if is_shortage(error):
            raise
        raise explain(error, program) from None
    except subprocess.SubprocessError:  # all that is told of a failure in `_enter`
        raise CannotRun(
            "cannot change to the job's user; the unit must allow CAP_SETUID and CAP_SETGID"
        ) from None


def _enter(cgroup: Cgroup, account: Account | None) -> None:
    """In the child, so that nothing it forks is ever outside. The user changes last, as that one may not enter."""
    cgroup.admit(0)
    if account:
        os.setgroups(account.groups)
        os.setgid(account.gid)
        os.setuid(account.uid)


def explain(error: OSError, program: Program) -> CannotRun:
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


def reset_inherited_signals() -> None:
    """Whatever the daemon's own parent ignored or blocked would otherwise reach every job.

    A handler that does nothing is the same to the daemon as ignoring, but it does not survive exec.
    """
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    for number in signal.valid_signals() - {signal.SIGPIPE, signal.SIGXFSZ}:  # Popen restores these two
        if signal.getsignal(number) == signal.SIG_IGN:
            by_default = number in (signal.SIGCHLD, signal.SIGTTIN, signal.SIGTTOU)
            signal.signal(number, signal.SIG_DFL if by_default else lambda *_: None)
