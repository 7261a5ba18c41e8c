"""Takes in request bodies, bounded each and in total.

A signature can only be checked once the whole body is there, so anyone can make the daemon hold one.
Small bodies share a little memory and the rest go to unnamed files. When those are full too, the body
that has gone longest without real progress is cut off: making the newest wait would let slow senders
starve all. Many senders never try again, so the files may grow large where the disk has room to spare.
"""

import io
import math
import os
import tempfile
from collections.abc import AsyncIterator, Iterator
from typing import IO

import trio

from triggerd.model.errors import BodyTooLarge, BodyTooSlow, InvalidRequest, Unavailable
from triggerd.model.units import format_size
from triggerd.model.values import SMALL
from triggerd.runner.heap import map_large_blocks

MEMORY_BUDGET = 8 * 2**20
SPOOLED_BODIES = 100  # the files hold up to this many times `max_body`
DISK_SHARE = 0.25  # of the free space, which the database needs too
PATIENCE = 15.0  # seconds of silence
MIN_RATE = 32 * 2**10  # bytes a second, on average, once patience is used up
_CHUNK = 2**16


def too_large(limit: int, when: str = "") -> BodyTooLarge:
    return BodyTooLarge(
        f"the body is larger than {format_size(limit)}{when}; send less at once, or raise max_body"
    )


class BodyBudget:
    """What all bodies in flight share."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.in_memory = 0
        self.on_disk = 0
        self.spooled: dict[Body, int] = {}  # with its size; the last to make progress comes last
        self._spare_disk = math.inf
        # Limiters of their own, so that a flood cannot take the threads that the store and the jobs need.
        self.writers = trio.CapacityLimiter(2)
        self.verifiers = trio.CapacityLimiter(1)
        self.parsers = trio.CapacityLimiter(2)

    def new_file(self) -> IO[bytes]:
        """Blocks."""
        disk = os.statvfs(self.folder)
        self._spare_disk = DISK_SHARE * (disk.f_bavail * disk.f_frsize + self.on_disk)
        # Unbuffered, or closing it on a full disk would fail a second time.
        return tempfile.TemporaryFile(dir=self.folder, buffering=0)

    def make_room(self, body: "Body", limit: int) -> None:
        """Count `body` at its new size, and cut off arriving bodies, strangers' first, until all fit."""
        before = self.spooled.get(body, 0)
        if body.size // SMALL > before // SMALL:  # a trickle is no progress
            self.spooled.pop(body, None)
        self.spooled[body] = body.size
        self.on_disk += body.size - before
        capacity = max(limit, min(SPOOLED_BODIES * max(limit, MEMORY_BUDGET), self._spare_disk))
        if self.on_disk > capacity:
            for other in sorted(self.spooled, key=lambda other: other.authenticated):
                if self.on_disk > capacity and other.cut_off():
                    self.forget(other)

    def forget(self, body: "Body") -> None:
        self.on_disk -= self.spooled.pop(body, 0)


class Body:
    """One request's body. Leaving its `with` block gives back all that it held."""

    def __init__(self, budget: BodyBudget, limit: int, *, authenticated: bool) -> None:
        self.authenticated = authenticated
        self.size = 0
        self._budget = budget
        self._limit = limit
        self._file: IO[bytes] = io.BytesIO()
        self._on_disk = False
        self._in_memory = 0
        self._arriving: trio.CancelScope | None = None
        self._crowded_out = False
        self._has_turn = False

    def __enter__(self) -> "Body":
        return self

    def __exit__(self, *_: object) -> None:
        self._budget.in_memory -= self._in_memory
        self._budget.forget(self)
        if self._has_turn:
            self._budget.parsers.release_on_behalf_of(self)
        self._file.close()

    def take_at_once(self, whole: bytes | None) -> bool:
        """False if it has to be received after all."""
        if whole is None or len(whole) > min(self._limit, SMALL) or not self._keep_in_memory(whole):
            return False
        self.size = len(whole)
        return True

    async def receive(self, chunks: AsyncIterator[bytes]) -> None:
        started = trio.current_time()
        with trio.CancelScope(deadline=started + PATIENCE) as self._arriving:
            async for chunk in chunks:
                self.size += len(chunk)
                if self.size > self._limit:
                    raise too_large(self._limit)
                if not self._keep_in_memory(chunk):
                    await self._spool(chunk)
                self._arriving.deadline = PATIENCE + min(trio.current_time(), started + self.size / MIN_RATE)
        arriving, self._arriving = self._arriving, None
        if self._crowded_out:
            raise Unavailable("too many large bodies are arriving at once; send it again shortly")
        if arriving.cancelled_caught:
            raise BodyTooSlow(f"the body arrived too slowly: {format_size(self.size)} so far; send it again")

    def cut_off(self) -> bool:
        """Give up on the body, unless all of it is there already."""
        if self._arriving:
            self._crowded_out = True
            self._arriving.cancel()
        return self._crowded_out

    def _keep_in_memory(self, chunk: bytes) -> bool:
        if self._on_disk or self.size > SMALL or self._budget.in_memory + len(chunk) > MEMORY_BUDGET:
            return False
        self._file.write(chunk)
        self._in_memory += len(chunk)
        self._budget.in_memory += len(chunk)
        return True

    async def _spool(self, chunk: bytes) -> None:
        self._budget.make_room(self, self._limit)
        try:
            await trio.to_thread.run_sync(self._write, chunk, limiter=self._budget.writers)
        except OSError as error:
            raise Unavailable(f"the body could not be kept: {error.strerror}; send it again later") from None
        self._budget.in_memory -= self._in_memory
        self._in_memory = 0

    def _write(self, chunk: bytes) -> None:
        if not self._on_disk:
            chunk = self._read() + chunk
            self._file = self._budget.new_file()
            self._on_disk = True
        while chunk:
            chunk = chunk[self._file.write(chunk) :]

    def chunks(self) -> Iterator[bytes]:
        """The bytes as they were sent. Blocks, if the body is large."""
        self._file.seek(0)
        while chunk := self._file.read(_CHUNK):
            yield chunk

    async def load(self, *, gzipped: bool) -> bytes:
        """The whole content. A large one waits for its turn, and keeps it until the `with` block ends."""
        if self.size <= SMALL:
            data = self._inflate(min(SMALL, self._limit)) if gzipped else self._read()
            if data is not None:
                return data
        await self._budget.parsers.acquire_on_behalf_of(self)
        self._has_turn = True
        map_large_blocks()
        data = await trio.to_thread.run_sync(lambda: self._inflate(self._limit) if gzipped else self._read())
        if data is None:
            raise too_large(self._limit, " once decompressed")
        return data

    def looks_gzipped(self) -> bool:
        self._file.seek(0)
        return self._file.read(2) == b"\x1f\x8b"

    def _read(self) -> bytes:
        self._file.seek(0)
        return self._file.read()

    def _inflate(self, limit: int) -> bytes | None:
        import gzip
        import zlib

        self._file.seek(0)
        inflated = io.BytesIO()
        try:
            with gzip.GzipFile(fileobj=self._file, mode="rb") as stream:
                while inflated.tell() <= limit and (chunk := stream.read(_CHUNK)):
                    inflated.write(chunk)
        except (OSError, EOFError, zlib.error):
            raise InvalidRequest("the body is not whole, valid gzip; check its Content-Encoding") from None
        return inflated.getvalue() if inflated.tell() <= limit else None
