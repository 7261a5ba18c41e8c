"""The folder that each separate runner has under `runners/`. The runner lives as long as its socket listens."""

import errno
import os
import re
import shutil
import socket
import time
import zlib
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from functools import cache
from pathlib import Path

import msgspec
import trio

import triggerd
from triggerd.runner.links.journal import ReportJournal
from triggerd.runner.runner import Runner
from triggerd.runner.workspaces.locks import try_lock

_NAME = re.compile(r"[0-9a-f]{16}-[0-9]+")


@cache
def build() -> str:
    """Tells one build of a runner's code from another, also where their version is the same."""
    root, checksum = Path(triggerd.__file__).parent, 0
    for part in ("runner", "model", "logs", "outbound"):
        for path in sorted((root / part).rglob("*.py")):
            with suppress(OSError):
                checksum = zlib.crc32(path.read_bytes(), checksum)
    return f"{triggerd.__version__}+{checksum:08x}"


class Home:
    def __init__(self, state_dir: Path, name: str) -> None:
        self.name = name  # sorts by age
        self._state_dir = state_dir
        self.path = state_dir / "runners" / name

    @contextmanager
    def _address(self) -> Iterator[str]:
        """A socket's path can have only 107 bytes, and the state folder's may be longer."""
        folder = os.open(self.path, os.O_DIRECTORY)
        try:
            yield f"/proc/self/fd/{folder}/socket"
        finally:
            os.close(folder)

    def connect(self) -> socket.socket | None:
        """None if the runner is dead. Raises OSError where that cannot be told."""
        sock = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        try:
            with self._address() as address:
                sock.connect(address)
        except OSError as error:
            sock.close()
            if error.errno in (errno.ECONNREFUSED, errno.ENOENT):
                return None
            raise
        return sock

    def is_alive(self) -> bool:
        with suppress(OSError):
            if (sock := self.connect()) is None:
                return False
            sock.close()
        return True

    def needs_clearing_of_workspaces(self) -> bool:
        return not (self.path / "cleared").exists() and any((self.path / "workspaces").glob("*"))

    async def end_processes(self) -> None:
        async with self._locked():
            await Runner(self._state_dir, "", self.path).end_survivors()

    async def clear_up(self) -> dict[int, str]:
        """End a dead runner's processes and save its workspaces. Gives the branches that hold runs' work.

        The daemon and the next runner both try. One does it, and the other waits and reads the result.
        """
        with suppress(FileNotFoundError):
            async with self._locked():
                with suppress(OSError, msgspec.DecodeError):
                    return msgspec.json.decode((self.path / "cleared").read_bytes(), type=dict[int, str])
                branches = await Runner(self._state_dir, "", self.path).recover()
                with suppress(OSError):
                    (self.path / "cleared").write_bytes(msgspec.json.encode(branches))
                return branches
        return {}

    @asynccontextmanager
    async def _locked(self) -> AsyncIterator[None]:
        lock = os.open(self.path, os.O_DIRECTORY)
        try:
            while not try_lock(lock):
                await trio.sleep(0.02)
            yield
        finally:
            os.close(lock)

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)


def homes_in(state_dir: Path) -> list[Home]:
    with suppress(FileNotFoundError):
        names = sorted(os.listdir(state_dir / "runners"))
        return [Home(state_dir, name) for name in names if _NAME.fullmatch(name)]
    return []


def make_home(state_dir: Path) -> tuple[Home, socket.socket]:
    """It gets its name once its socket listens, or it could be taken for a dead runner's."""
    with _draft(state_dir) as (draft, listener):
        home = Home(state_dir, f"{time.monotonic_ns():016x}-{os.getpid()}")
        draft.path.rename(home.path)
        return home, listener.dup()


def try_making_home(state_dir: Path) -> None:
    """Raises as `make_home` would, and leaves nothing."""
    with _draft(state_dir):
        pass


@contextmanager
def _draft(state_dir: Path) -> Iterator[tuple[Home, socket.socket]]:
    draft = Home(state_dir, f"new-{os.getpid()}")
    for other in draft.path.parent.glob("new-*"):  # left by one that was killed just here
        if other == draft.path or not os.path.exists(f"/proc/{other.name.removeprefix('new-')}"):
            shutil.rmtree(other, ignore_errors=True)
    try:
        draft.path.parent.mkdir(mode=0o700, exist_ok=True)
        draft.path.mkdir(mode=0o700)
        ReportJournal(draft.path).accept("")
        with socket.socket(socket.AF_UNIX) as listener, draft._address() as address:
            listener.bind(address)
            listener.listen()
            yield draft, listener
    finally:
        draft.remove()
