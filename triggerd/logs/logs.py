"""The output of runs: written as it comes, and read or followed from disk."""

import os
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import trio

from triggerd.logs.logfile import LogFile
from triggerd.logs.masking import MaskedStream, Masker
from triggerd.model.text import plural, printable

_CHUNK = 2**16


def marker(text: str) -> bytes:
    return f"--- {printable(text)} ---\n".encode()


def cut_marker(size: int) -> bytes:
    return b"\n" + marker(f"{plural(size, 'byte')} cut (max_log)") if size else b""


class LogWriter:
    """One attempt's output. It never raises: a job goes on when its log cannot."""

    def __init__(self, stem: str, attempt: int, allowance: int, on_growth: Callable[[], None]) -> None:
        self._stem, self._attempt, self._allowance, self._on_growth = stem, attempt, allowance, on_growth
        self._file: LogFile | None = None
        self._lost = 0
        self._masker: Masker | None = None
        self._masked: MaskedStream | None = None

    def mask_with(self, masker: Masker) -> None:
        self._masker, self._masked = masker, masker.stream(self._append)

    def write(self, data: bytes) -> None:
        (self._masked.write if self._masked else self._append)(data)

    def _append(self, data: bytes) -> None:
        if not data:
            return
        start = None
        try:
            file = self._catch_up()
            start = file.end
            file.append(data, self._allowance)
        except OSError:
            self._lost += len(data) - (0 if start is None else file.end - start)
        self._on_growth()

    def note(self, text: str) -> None:
        """A line of triggerd's own."""
        if self._masker and self._masked:
            self._masked.flush()
            text = self._masker.applied(text)
        with suppress(OSError):
            self._mark(self._catch_up(), text)
        self._on_growth()

    def close(self) -> None:
        if self._masked:
            self._masked.flush()
        if self._lost:
            with suppress(OSError):
                self._catch_up()
        if self._file:
            self._file.close()

    def _catch_up(self) -> LogFile:
        """The open file, with any markers that are owed."""
        if self._file is None:
            self._file = LogFile(self._stem, os.O_RDWR | os.O_CREAT)
            if self._attempt > 1:
                self._mark(self._file, f"attempt {self._attempt}")
        if self._lost:
            self._mark(self._file, f"{plural(self._lost, 'byte')} lost: the log could not be written")
            self._lost = 0
        return self._file

    def _mark(self, file: LogFile, text: str) -> None:
        in_mid_line = file.end and file.read(file.end - 1, 1) != b"\n"
        file.append((b"\n" if in_mid_line else b"") + marker(text), self._allowance)


class Logs:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(mode=0o700, exist_ok=True)
        self._folder = str(folder)
        self._followers: dict[int, set[trio.CancelScope]] = {}
        self.on_growth: Callable[[int], None] = self.wake  # a separate runner tells the daemon instead

    def writer(self, run_id: int, attempt: int, allowance: int) -> LogWriter:
        return LogWriter(self.stem(run_id), attempt, allowance, partial(self.on_growth, run_id))

    async def read(
        self, run_id: int, offset: int = 0, ended: trio.Event | None = None
    ) -> AsyncIterator[bytes]:
        """The log from `offset`, which counts in the log as it reads now. With `ended`, follow it."""
        async for chunk, _ in self.pieces(run_id, offset, ended):
            if chunk:
                yield chunk

    async def pieces(
        self, run_id: int, offset: int, ended: trio.Event | None, *, exact: bool = False
    ) -> AsyncGenerator[tuple[bytes, int], None]:
        """Each with the position after it, which counts cut bytes too. With `exact`, `offset` is one of those."""
        position, end, lead = offset, 0, b""
        with suppress(FileNotFoundError), self._open(run_id) as file:
            end = file.end
            if not exact:
                position, lead = _locate(file, offset)
        yield lead, position
        while ended is not None or position < end:
            chunk, position = self._chunk(run_id, position)
            if chunk:
                yield chunk, position
                await trio.lowlevel.checkpoint()
            elif ended is None or ended.is_set():
                return
            else:
                await self._growth(run_id, ended)

    def tail(self, run_id: int, most: int) -> tuple[bytes, bool]:
        """Up to `most` bytes from the end, and whether they are the whole log. This blocks, and never raises."""
        with suppress(OSError), self._open(run_id) as file:
            start = max(file.end - most, file.tail_start if file.tail_start > file.head_size else 0)
            data = b""
            while len(data) < most and (chunk := file.read(start + len(data), most - len(data))):
                data += chunk
            return data, start == 0
        return b"", True

    def remove(self, run_ids: Iterable[int]) -> None:
        for run_id in run_ids:
            with suppress(FileNotFoundError):  # there is no tail without a head
                os.unlink(f"{self.stem(run_id)}.log")
                os.unlink(f"{self.stem(run_id)}.tail")
            with suppress(FileNotFoundError):
                os.unlink(f"{self.stem(run_id)}.starts")  # see copies.py

    def highest_run_id(self) -> int:
        return max(self.run_ids(), default=0)

    def run_ids(self) -> Iterator[int]:
        """Of the runs that have a log, in no order."""
        with os.scandir(self._folder) as entries:
            stems = (entry.name.removesuffix(".log") for entry in entries)
            yield from (int(stem) for stem in stems if stem.isdecimal() and len(stem) < 19)

    def size(self, run_id: int) -> int:
        """The room that it takes on the disk."""
        size = 0
        with suppress(FileNotFoundError):
            for part in ("log", "tail"):
                size += os.stat(f"{self.stem(run_id)}.{part}").st_blocks * 512
        return size

    def total_size(self) -> int:
        return sum(map(self.size, self.run_ids()))

    def stem(self, run_id: int) -> str:
        return f"{self._folder}/{run_id}"

    def _open(self, run_id: int) -> LogFile:
        return LogFile(self.stem(run_id), os.O_RDONLY)

    def _chunk(self, run_id: int, position: int) -> tuple[bytes, int]:
        """Opens the log anew each time, so that a reader who stalls holds no descriptor."""
        with suppress(FileNotFoundError), self._open(run_id) as file:
            cut = file.tail_start - position if file.head_size <= position < file.tail_start else 0
            data = file.read(position + cut, _CHUNK)
            return cut_marker(cut) + data, position + cut + len(data)
        return b"", position

    async def _growth(self, run_id: int, ended: trio.Event) -> None:
        followers = self._followers.setdefault(run_id, set())
        with trio.CancelScope() as scope:
            followers.add(scope)
            try:
                await ended.wait()
            finally:
                followers.remove(scope)
                if not followers:
                    del self._followers[run_id]

    def wake(self, run_id: int) -> None:
        for scope in self._followers.get(run_id, ()):
            scope.cancel()


def _locate(file: LogFile, offset: int) -> tuple[int, bytes]:
    """The position that an offset stands for, and what is left of the cut's marker if it lies in that."""
    if offset <= file.head_size or file.tail_start == file.head_size:
        return offset, b""
    lead, past_head = cut_marker(file.tail_start - file.head_size), offset - file.head_size
    return min(file.tail_start + max(past_head - len(lead), 0), file.end), lead[past_head:]
