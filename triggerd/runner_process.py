"""`triggerd runner`: its start, its stop, and how it is upgraded without ending a job.

Jobs are a runner's children, so it has to stay until they end. To upgrade, it starts the installed program
as a stand-in, which takes the new runs. After its last job it becomes that program itself, and relieves the
stand-in. Its pid never changes, so whatever supervises it notices nothing.
"""

import gc
import itertools
import logging
import os
import signal
import subprocess
import sys
from collections.abc import AsyncIterator
from contextlib import suppress
from pathlib import Path

import msgspec
import trio
from msgspec.structs import replace

from triggerd.host import systemd
from triggerd.host.logs import set_up_logging
from triggerd.host.sockets import raise_descriptor_limit
from triggerd.host.state_dir import prepare_state_dir
from triggerd.model.errors import StartupError
from triggerd.model.text import plural
from triggerd.runner.links.homes import Home, build, make_home, try_making_home
from triggerd.runner.links.messages import Attach, Retire
from triggerd.runner.links.service import RunnerService
from triggerd.runner.optional_parts import load_optional_parts

log = logging.getLogger(__name__)

_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_SETUP = "_TRIGGERD_RUNNER"
STAND_IN_PATIENCE = 30.0  # seconds that new runs wait for it to start


class Setup(msgspec.Struct, frozen=True, kw_only=True):
    """Handed to the next build, which so cannot be stopped by a config that is being edited."""

    config: str
    state_dir: str
    log_format: str
    shutdown_grace: float
    upgraded_for: str | None = None  # the daemon's build. If the installed one is another, once is enough
    parent: int | None = None  # of a stand-in
    stand_ins: tuple[int, ...] = ()
    trial: bool = False  # only to see that it would start


def run(path: str | None) -> None:
    handed = os.environ.pop(_SETUP, None) or _read_setup_apart(path)
    setup = msgspec.json.decode(handed, type=Setup) if handed else _read_setup(path)  # to raise why not
    set_up_logging(setup.log_format)
    load_optional_parts()
    if setup.trial:
        try_making_home(Path(setup.state_dir))
        return
    environment = dict(os.environ)
    if successor := trio.run(_serve, setup, environment):
        os.execve(sys.executable, _command(), environment | _handing(successor))


def _read_setup_apart(path: str | None) -> bytes:
    """In a child, since the loader and a large config would stay in memory. Empty if it fails."""
    ours, theirs = os.pipe()
    if (child := os.fork()) == 0:
        try:
            os.write(theirs, msgspec.json.encode(_read_setup(path)))
        finally:
            os._exit(0)
    os.close(theirs)
    with open(ours, "rb") as pipe:
        encoded = pipe.read()
    with suppress(ChildProcessError):  # where SIGCHLD came ignored
        os.waitpid(child, 0)
    return encoded


def _read_setup(path: str | None) -> Setup:
    from triggerd.config.loader import load_config
    from triggerd.config.locations import find_config

    config = load_config(find_config(path))
    daemon = config.daemon
    return Setup(
        config=config.path,
        state_dir=daemon.state_dir,
        log_format=daemon.log_format,
        shutdown_grace=daemon.shutdown_grace,
    )


def _command() -> list[str]:
    return [sys.executable, *sys.orig_argv[1:]]


def _handing(setup: Setup) -> dict[str, str]:
    return {_SETUP: msgspec.json.encode(setup).decode()}


async def _serve(setup: Setup, environment: dict[str, str]) -> Setup | None:
    """Gives the setup for the next build, if this process is to become that."""
    state_dir = Path(setup.state_dir)
    with trio.open_signal_receiver(*_SIGNALS) as signals:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
        prepare_state_dir(state_dir)
        raise_descriptor_limit()
        try:
            home, listener = make_home(state_dir)
        except OSError as error:
            raise StartupError(f"cannot make the runner's folder in {state_dir}: {error.strerror}.") from None
        with listener:
            async with trio.open_nursery() as nursery:
                life = _Life(setup, environment, home, nursery)
                life.service.start(listener, setup.parent)
                nursery.start_soon(life.obey, signals)
                nursery.start_soon(_feed_watchdog, systemd.watchdog_period())
                _announce(state_dir)
                successor = await life.live()
                life.service.close()
                signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)  # one that comes now is the next build's
                nursery.cancel_scope.cancel()
    log.info("runner %d %s", os.getpid(), "becomes the installed build" if successor else "has stopped")
    return successor


def _announce(state_dir: Path) -> None:
    log.info("runner %d of triggerd %s is ready for %s", os.getpid(), build(), state_dir)
    gc.freeze()
    gc.enable()
    systemd.notify("READY=1", f"STATUS=Running the jobs of {state_dir}")


async def _feed_watchdog(period: float | None) -> None:
    while period:
        systemd.notify("WATCHDOG=1")
        await trio.sleep(period)


class _Life:
    def __init__(self, setup: Setup, environment: dict[str, str], home: Home, nursery: trio.Nursery) -> None:
        self._setup, self._environment, self._nursery = setup, environment, nursery
        self.service = RunnerService(
            Path(setup.state_dir), home, nursery, self._meet_daemon, self._meet_successor
        )
        self._upgraded_for = setup.upgraded_for
        self._stand_ins: dict[int, trio.Event] = {}  # by pid, oldest first; each is set when it has exited
        self._relieved = False  # by a runner that is not its own stand-in
        self._stopping = False
        self._grace = trio.CancelScope()
        self._wait = trio.CancelScope()  # cancelled whenever `live` must decide anew
        for pid in setup.stand_ins:
            self._watch(pid)

    async def live(self) -> Setup | None:
        while not self._stopping:
            with trio.CancelScope() as self._wait:
                if self.service.phase == "upgrading":
                    await trio.sleep(STAND_IN_PATIENCE)
                    log.error("the installed build is slow to start, so this one takes runs meanwhile")
                    self.service.enter("ready")
                elif self.service.phase == "ready":
                    await trio.sleep_forever()
                else:
                    await self.service.retire()
                    if not self._relieved:
                        await self._until_installed_build_would_start()
                    if self._wait.cancel_called or not self.service.keeper.is_dispensable():
                        continue
                    if not self._relieved:
                        stand_ins = tuple(self._stand_ins)
                        return replace(self._setup, upgraded_for=self._upgraded_for, stand_ins=stand_ins)
                    if not self._stand_ins:
                        return None
                    await trio.sleep_forever()  # they are its children, and a stop must reach them
        await self._stop()
        return None

    async def _until_installed_build_would_start(self) -> None:
        """If this process failed as that build, its supervisor would end the stand-in's jobs too."""
        environment = self._environment | _handing(replace(self._setup, trial=True))
        for tries in itertools.count():
            with suppress(OSError, subprocess.CalledProcessError):
                await trio.run_process(_command(), env=environment)
                return
            log.warning("the installed build would not start, so the stand-in carries on")
            await trio.sleep(2 ** min(tries, 8))

    async def obey(self, signals: AsyncIterator[int]) -> None:
        async for number in signals:
            if number == signal.SIGHUP:
                self._upgrade()
                continue
            for pid in self._stand_ins:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGTERM)
            if self._stopping:
                self._grace.cancel()
            self._stopping = True
            self._wait.cancel()

    async def _stop(self) -> None:
        running = plural(self.service.keeper.running, "run")
        systemd.notify("STOPPING=1", f"STATUS=Stopping; {running} under way")
        log.info("the runner is stopping, with %s under way; a second signal ends the wait for them", running)
        grace = self._setup.shutdown_grace
        with suppress(
            Exception
        ):  # the config may have changed since, and may be broken, or the code replaced
            grace = _read_setup(self._setup.config).shutdown_grace
        self._grace.deadline = trio.current_time() + grace
        await self.service.stop(self._grace)
        for exited in list(self._stand_ins.values()):
            await exited.wait()

    def _meet_daemon(self, daemon: Attach) -> None:
        current = daemon.build == build() and self.service.phase == "ready"
        if not current and daemon.build != self._upgraded_for:
            self._upgraded_for = daemon.build
            self._upgrade()
        elif current:
            self._upgraded_for = None

    def _meet_successor(self, successor: Retire) -> None:
        if not self._stopping:
            self._relieved |= successor.parent != os.getpid()
            self.service.enter("retiring")
            self._wait.cancel()

    def _upgrade(self) -> None:
        if self._stopping or self._relieved or self._setup.parent == os.getppid():
            return
        setup = replace(self._setup, upgraded_for=self._upgraded_for, parent=os.getpid(), stand_ins=())
        environment = {
            name: value
            for name, value in self._environment.items()
            if not name.startswith(("NOTIFY_SOCKET", "WATCHDOG_"))
        }
        try:
            child = subprocess.Popen(_command(), env=environment | _handing(setup), start_new_session=True)
        except OSError as error:
            log.error("cannot start the installed build, so this one carries on: %s", error)
            return
        log.info("upgrading: runner %d stands in for new runs", child.pid)
        self._watch(child.pid, child)
        self.service.enter("upgrading")
        self._wait.cancel()

    def _watch(self, pid: int, child: "subprocess.Popen[bytes] | None" = None) -> None:
        self._stand_ins[pid] = trio.Event()
        self._nursery.start_soon(self._reap, pid, child)

    async def _reap(self, pid: int, child: "subprocess.Popen[bytes] | None") -> None:
        """`child` is None for one that an earlier build of this process started, and that is relieved."""
        with suppress(ProcessLookupError, ChildProcessError), open(os.pidfd_open(pid), "rb", 0) as exit:
            await trio.lowlevel.wait_readable(exit)
            _ = child.wait() if child else os.waitpid(pid, 0)
        was_newest = child is not None and pid == list(self._stand_ins)[-1]
        self._stand_ins.pop(pid).set()
        if was_newest and not self._stopping and not self._relieved:
            log.error("the stand-in has exited, so this build takes new runs again")
            self.service.enter("ready")
        self._wait.cancel()
