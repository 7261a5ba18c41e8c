"""Turns at a repository, among one runner's runs and with the other runner of an upgrade."""

import fcntl
import hashlib
import os
from contextlib import suppress
from pathlib import Path

import trio


class SharedLock:
    def __init__(self, path: Path) -> None:
        self._path, self._here = path, trio.Lock()
        self._descriptor: int | None = None

    async def acquire(self) -> None:
        await self._here.acquire()
        try:
            with suppress(OSError):  # on a full disk, saving work matters more than the turn
                self._path.parent.mkdir(mode=0o700, exist_ok=True)
                self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600)
                while not try_lock(self._descriptor):
                    await trio.sleep(0.02)
        except BaseException:
            self.release()
            raise

    def release(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None
        self._here.release()

    async def __aenter__(self) -> None:
        await self.acquire()

    async def __aexit__(self, *_: object) -> None:
        self.release()


def try_lock(descriptor: int) -> bool:
    with suppress(BlockingIOError):
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


class SharedLocks(dict[str, SharedLock]):
    """By name. Every runner of a state folder gives the same `folder` and `purpose`."""

    def __init__(self, folder: Path, purpose: str) -> None:
        self._folder, self._purpose = folder, purpose

    def __missing__(self, name: str) -> SharedLock:
        digest = hashlib.sha256(os.fsencode(name)).hexdigest()[:16]
        return self.setdefault(name, SharedLock(self._folder / f"{self._purpose}-{digest}"))
