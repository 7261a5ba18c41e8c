"""The processes that are running now, kept on disk for the daemon that follows a crash."""

import os
from contextlib import suppress
from pathlib import Path

from triggerd.runner.processes.procfs import Identity

_LINE = 128
_BLANK = b"\n".rjust(_LINE)
_RESERVED_LINES = 64


class Ledger:
    """One file of fixed-size lines, so an entry costs one write and needs no free disk space.

    It is never synced: whatever loses the page cache also ends the processes.
    """

    def __init__(self, path: Path, owner: str) -> None:
        self._path, self._owner = path, owner
        self._file = os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), "r+b", buffering=0)
        self._free: list[int] = []
        self._lines = 0

    def add(self, mark: str) -> int:
        """Enter a process that is about to start, and return its line."""
        if not self._free:
            self._free.append(self._lines)
            self._lines += 1
        line = self._free.pop()
        self.identify(line, mark, Identity(0, 0))
        return line

    def identify(self, line: int, mark: str, process: Identity) -> None:
        entry = f"{self._owner} {mark} {process.pid} {process.started}"
        self._write(line, entry.encode().ljust(_LINE - 1) + b"\n")

    def remove(self, line: int) -> None:
        self._write(line, _BLANK)
        self._free.append(line)

    def entries(self) -> list[tuple[str, Identity | None]]:
        """Those made since boot and in this state folder, not in one that it was copied from."""
        entries = []
        for text in self._path.read_text(errors="replace").splitlines():
            match text.split():
                case [self._owner, mark, pid, started] if (pid + started).isdecimal():
                    entries.append((mark, Identity(int(pid), int(started)) if int(pid) else None))
        return entries

    def clear(self) -> None:
        self._write(0, _BLANK * max(_RESERVED_LINES, self._path.stat().st_size // _LINE))

    def _write(self, line: int, data: bytes) -> None:
        with suppress(OSError):  # not worth failing a job for
            os.pwrite(self._file.fileno(), data, line * _LINE)
