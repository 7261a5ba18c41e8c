"""A capped log on disk.

`<run>.log` holds the first half of the allowance. What follows goes round a ring in `<run>.tail`, whose
header says how much has passed through it. Both can be read at any moment, so a crash needs no repair.
"""

import errno
import fcntl
import os
import struct
import time
from typing import Self

_HEADER = struct.Struct("<QQ")  # the ring's capacity, and the bytes ever written to it


def _lock(ring: int, how: int) -> None:
    """Keeps the daemon from reading what a runner is writing over. Neither waits long for one that is frozen."""
    for _ in range(200):
        try:
            return fcntl.flock(ring, how | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(0.0001)
    return None


class LogFile:
    """Positions count every byte that was appended, whether or not it is still kept."""

    def __init__(self, stem: str, flags: int) -> None:
        self._stem = stem
        self._head = os.open(f"{stem}.log", flags, 0o600)
        self._ring: int | None = None
        self._capacity = self._passed = 0
        try:
            self._ring = os.open(f"{stem}.tail", flags & ~os.O_CREAT)
            if flags == os.O_RDONLY:
                _lock(self._ring, fcntl.LOCK_SH)  # until it is closed
            if len(header := os.pread(self._ring, _HEADER.size, 0)) == _HEADER.size:
                self._capacity, self._passed = _HEADER.unpack(header)
        except FileNotFoundError:
            pass
        except OSError:
            self.close()
            raise
        self.head_size = os.fstat(self._head).st_size  # last, as it is final once there is a ring

    @property
    def end(self) -> int:
        return self.head_size + self._passed

    @property
    def tail_start(self) -> int:
        """The bytes from `head_size` up to here were cut."""
        return self.end - min(self._passed, self._capacity)

    def append(self, data: bytes, allowance: int) -> None:
        """Raises OSError if the disk takes only part of it; `end` then says how much."""
        if not self._passed and (room := allowance // 2 - self.head_size) > 0:
            while head := data[:room]:
                written = os.pwrite(self._head, head, self.head_size)
                self.head_size += written
                data, room = data[written:], room - written
        if data:
            self._capacity = self._capacity or max(allowance - self.head_size, 1)
            self._append_to_ring(data)

    def _append_to_ring(self, data: bytes) -> None:
        if self._ring is None:
            self._ring = os.open(f"{self._stem}.tail", os.O_RDWR | os.O_CREAT, 0o600)
        _lock(self._ring, fcntl.LOCK_EX)
        try:
            self._write_round(self._ring, data)
        finally:
            fcntl.flock(self._ring, fcntl.LOCK_UN)

    def _write_round(self, ring: int, data: bytes) -> None:
        kept = data[-self._capacity :]
        at = (self._passed + len(data) - len(kept)) % self._capacity
        before_wrap = self._capacity - at
        for part, offset in [(kept[:before_wrap], at), (kept[before_wrap:], 0)]:
            if part and os.pwrite(ring, part, _HEADER.size + offset) < len(part):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        os.pwrite(ring, _HEADER.pack(self._capacity, self._passed + len(data)), 0)
        self._passed += len(data)

    def read(self, position: int, most: int) -> bytes:
        """Some of the bytes at a position outside the cut."""
        if position < self.head_size:
            return os.pread(self._head, most, position)
        if self._ring is None or position >= self.end or not self._capacity:
            return b""
        at = (position - self.head_size) % self._capacity
        return os.pread(self._ring, min(most, self.end - position, self._capacity - at), _HEADER.size + at)

    def close(self) -> None:
        os.close(self._head)
        if self._ring is not None:
            os.close(self._ring)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
