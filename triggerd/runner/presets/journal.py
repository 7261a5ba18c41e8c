"""Follows a file in which a CLI records what it does not print, such as the tokens of each request."""

import mmap
import os
import stat
from collections.abc import Iterator
from contextlib import suppress

from triggerd.runner.presets.documents import MAX_DOCUMENT, objects_in
from triggerd.runner.presets.fields import Document

_READ_SIZE = 2**18
_MAX_SETTINGS = 2**20


def _open_plain_file(path: str, flags: int) -> int:
    """The job's user may have put a pipe or a device there."""
    if not stat.S_ISREG(os.stat(path).st_mode):
        raise OSError(f"{path} is not a regular file")
    return os.open(path, flags | os.O_NONBLOCK | os.O_NOCTTY)


def read_settings(path: str) -> str:
    """A CLI's own settings, or nothing if they cannot be read."""
    with suppress(OSError), open(_open_plain_file(path, os.O_RDONLY), "rb") as file:
        return (file.read(_MAX_SETTINGS) or b"").decode("utf-8-sig", "replace")
    return ""


class Journal:
    """Only records that hold one of `markers` are parsed. Of a `scratch` file, what was read is freed."""

    def __init__(
        self, path: str, ending: bytes, markers: tuple[bytes, ...], *, scratch: bool = False
    ) -> None:
        self._fd = _open_plain_file(path, (os.O_RDWR if scratch else os.O_RDONLY) | os.O_NOFOLLOW)
        self._ending, self._markers, self._scratch = ending, markers, scratch
        self._position = self._freed = 0
        self._rest = b""

    def batches(self) -> Iterator[list[Document]]:
        """The records up to the file's present end, a slice at a time."""
        with suppress(OSError):
            end = os.fstat(self._fd).st_size
            while self._position < end and (data := os.pread(self._fd, _READ_SIZE, self._position)):
                self._position += len(data)
                *records, rest = (self._rest + data).split(self._ending)
                self._rest = rest if len(rest) <= MAX_DOCUMENT else b""
                wanted = [record for record in records if any(mark in record for mark in self._markers)]
                yield [each for record in wanted for each in objects_in(record + self._ending)]
            if self._scratch:
                self._free()

    def _free(self) -> None:
        """A hole, as the CLI goes on appending. The file is in memory, and can grow by megabytes a minute."""
        if size := (self._position - self._freed) // mmap.PAGESIZE * mmap.PAGESIZE:
            with suppress(ValueError), mmap.mmap(self._fd, size, offset=self._freed) as pages:
                pages.madvise(mmap.MADV_REMOVE)
            self._freed += size

    def close(self) -> None:
        os.close(self._fd)
