"""Runs a program under bubblewrap. If that cannot be set up, the program does not run at all."""

import errno
import marshal
import os
import pkgutil
import shutil
import socket
import sys
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import cache

import trio

from triggerd.model.definitions.sandbox import Network
from triggerd.model.errors import CannotRun
from triggerd.model.text import quoted
from triggerd.runner.endings import Ending, Exited
from triggerd.runner.processes.spawning import CannotExecute, Program, Sink, explain, write_all
from triggerd.runner.run_socket import triggerctl_paths, triggerctl_script
from triggerd.runner.sandbox.programs import show_command, show_program, show_system
from triggerd.runner.sandbox.proxy import Proxy
from triggerd.runner.sandbox.view import View
from triggerd.runner.stop import Stop
from triggerd.runner.streams import last_line

INSIDE = "/run/sandbox"
HOME, SOCKET, _LAUNCHER = f"{INSIDE}/home", f"{INSIDE}/run.sock", f"{INSIDE}/launcher.py"
_BIN = f"{INSIDE}/bin"
PROXY_PORT = 31280

ISOLATION = (
    "--unshare-user", "--unshare-pid", "--unshare-ipc", "--unshare-uts", "--unshare-cgroup-try",
    "--cap-drop", "ALL",
)  # fmt: skip
# bubblewrap must outlast a request to stop, or the job would die with it and have no time to clean up.
_DEAF = ("/bin/sh", "-c", 'trap "" HUP INT QUIT TERM; exec "$@"', "sandbox")
# bubblewrap does not wait for its own init. With this one, all has ended when it has, and their CPU time counts.
_INIT = ("/bin/sh", "-c", '"$@"; exit $?', "init")
_SYSTEM_PYTHON = "/usr/bin/python3"
_PROXY_VARIABLES = (b"HTTP_PROXY", b"HTTPS_PROXY", b"http_proxy", b"https_proxy")

Start = Callable[[Program, Stop], Awaitable[Ending]]


@dataclass(slots=True, kw_only=True)
class Confinement:
    view: View
    network: Network = False
    home: str | None = None  # the folder outside that is its home. None: an empty one, in memory
    files: dict[bytes, bytes | None] = field(default_factory=dict)  # to put into the home, or take out
    socket: str | None = None
    nests: bool = False  # it makes a sandbox of its own inside
    lingers: bool = False  # what the first process started may go on after it
    warn: Callable[[str], None] = lambda _: None


async def run_confined(start: Start, program: Program, stop: Stop, confinement: Confinement) -> Ending:
    said = bytearray()

    def overheard(sink: Sink) -> Sink:
        def write(chunk: bytes) -> None:
            said.extend(chunk[: max(4096 - len(said), 0)])
            sink(chunk)

        return write

    with ExitStack() as stack:
        ours, theirs = map(stack.enter_context, socket.socketpair(type=socket.SOCK_SEQPACKET))
        ours.setblocking(False)
        wrapped = _wrap(program, confinement, theirs.fileno(), stack)
        wrapped.output, wrapped.errors = (
            overheard(program.output),
            program.errors and overheard(program.errors),
        )
        launch, failure = _Launch(ours), None
        async with trio.open_nursery() as nursery:
            if isinstance(confinement.network, tuple):
                nursery.start_soon(launch.serve, Proxy(confinement.network, confinement.warn))
            try:
                ending = await start(wrapped, stop)
            except Exception as error:  # the nursery would wrap it in a group
                failure = error
            nursery.cancel_scope.cancel()
        if failure:
            raise failure
        if isinstance(ending, Exited):
            launch.check(program, last_line(bytes(said)) or str(ending))
        return ending


class _Launch:
    """Hears the launcher, so that a sandbox that failed is never taken for a job that did."""

    def __init__(self, channel: socket.socket) -> None:
        self._channel, self._ready = channel, False

    async def serve(self, proxy: Proxy) -> None:
        await trio.lowlevel.wait_readable(self._channel)
        _, handed, _, _ = socket.recv_fds(self._channel, 16, 1)
        self._ready = True
        for fd in handed:
            with socket.socket(fileno=fd) as listener:
                await proxy.serve(listener)

    def check(self, program: Program, last_words: str) -> None:
        if not (self._ready or self._next()):
            raise CannotRun(f"the sandbox could not be set up ({last_words}); see `triggerctl doctor`")
        if not (number := self._next()).isdigit():
            return
        if int(number) == errno.ENOENT:
            raise CannotExecute(
                f"the program {quoted(program.argv[0], 300)}, or its interpreter, is not in the sandbox; "
                "install it, or add its folder to `sandbox.read`"
            )
        raise explain(OSError(int(number), os.strerror(int(number))), program)

    def _next(self) -> bytes:
        with suppress(BlockingIOError):
            return self._channel.recv(16)
        return b""


def _wrap(program: Program, confinement: Confinement, channel: int, stack: ExitStack) -> Program:
    """The job's variables go by file. In bubblewrap's own environment, LD_PRELOAD would act outside."""
    if not (bwrap := shutil.which("bwrap")):
        raise CannotRun("the sandbox needs `bwrap`, which is not on PATH; install the package bubblewrap")

    def in_memory(content: bytes) -> int:
        stack.callback(os.close, fd := os.memfd_create("sandbox"))
        write_all(fd, content)
        return fd

    view, cwd, argv = confinement.view, os.path.realpath(program.cwd), list(program.argv)
    python = _SYSTEM_PYTHON if os.path.exists(_SYSTEM_PYTHON) else sys.executable
    show_system(view)
    show_program(view, python, "", "/")
    show_command(view, argv, os.fsdecode(program.env.get(b"PATH", os.defpath)), cwd)
    if confinement.socket:
        _show_triggerctl(view)
    handed = [source := in_memory(_launcher_source())]
    options = [
        *ISOLATION,
        *view.arguments(cwd),
        "--chdir",
        cwd,
        "--perms",
        "0444",
        "--file",
        str(source),
        _LAUNCHER,
    ]
    options += ["--bind", confinement.home, HOME] if confinement.home else ["--dir", HOME]
    env, port = program.env | {b"HOME": HOME.encode()}, 0
    env.pop(b"TRIGGERD_SOCKET", None)
    if confinement.socket:
        options += ["--ro-bind", confinement.socket, SOCKET]
        env[b"TRIGGERD_SOCKET"] = SOCKET.encode()
        handed.append(in_memory(f"#!/bin/sh\n{triggerctl_script()}\n".encode(errors="surrogateescape")))
        options += ["--perms", "0555", "--file", str(handed[-1]), f"{_BIN}/triggerctl"]
        env[b"PATH"] = b"%b:%b" % (_BIN.encode(), env.get(b"PATH", os.defpath.encode()))
    if confinement.network is not True:
        options.append("--unshare-net")
    if isinstance(confinement.network, tuple):
        port = PROXY_PORT
        env |= dict.fromkeys(_PROXY_VARIABLES, b"http://127.0.0.1:%d" % port) | {b"NODE_USE_ENV_PROXY": b"1"}
    if confinement.nests and (program.account.uid if program.account else os.geteuid()) == 0:
        options += [
            "--uid",
            "65534",
        ]  # another name for root, as Linux lets no root without capabilities do that
    if not confinement.lingers:
        options += ["--die-with-parent", "--as-pid-1"]
    plan = in_memory(marshal.dumps((env, confinement.files, port), 4))
    listed = in_memory(b"".join(os.fsencode(option) + b"\0" for option in options))
    launcher = [*(() if confinement.lingers else _INIT), python, "-ISB", _LAUNCHER, str(channel), str(plan)]
    return replace(
        program,
        argv=[*_DEAF, os.path.abspath(bwrap), "--args", str(listed), *launcher, *argv],
        env={name: value for name, value in os.environb.items() if name.startswith(b"TRIGGERD_JOB_")},
        cwd="/",
        pass_fds=(*program.pass_fds, channel, *handed, plan, listed),
    )


def _show_triggerctl(view: View) -> None:
    show_program(view, sys.executable, "", "/")
    for path in filter(view.is_trustworthy, triggerctl_paths()):
        view.show(path)


@cache
def _launcher_source() -> bytes:
    return pkgutil.get_data("triggerd.runner.sandbox", "launcher.py") or b""
