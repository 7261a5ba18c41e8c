"""Takes in request bodies, bounded each and in total.

A signature can only be checked once the whole body is there, so anyone can make the daemon hold one.
Small bodies share a little memory and the rest go to unnamed files. When those are full too, the body
that has been arriving for longest is cut off: making the newest wait would let slow senders starve all.
"""

import io
import tempfile
from collections.abc import AsyncIterator, Iterator
from typing import IO

import trio

from triggerd.model.errors import BodyTooLarge, BodyTooSlow, InvalidRequest, Unavailable
from triggerd.model.units import format_size

SMALL = 256 * 2**10  # takes a millisecond or two to verify and parse
MEMORY_BUDGET = 8 * 2**20
SPOOLED_BODIES = 20  # the files hold this many times `max_body`
PATIENCE = 15.0  # seconds of silence
MIN_RATE = 32 * 2**10  # bytes a second, on average, once patience is used up
_CHUNK = 2**16


def too_large(limit: int, when: str = "") -> BodyTooLarge:
    return BodyTooLarge(
        f"the body is larger than {format_size(limit)}{when}; send less at once, or raise max_body"
    )


class Intake:
    """What all bodies in flight share."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.in_memory = 0
        self.spooled: dict[Body, None] = {}  # oldest first
        # Limiters of their own, so that a flood cannot take the threads that the store and the jobs need.
        self.writers = trio.CapacityLimiter(2)
        self.verifiers = trio.CapacityLimiter(1)
        self.parsers = trio.CapacityLimiter(2)

    def make_room(self, capacity: int) -> None:
        """Cut off arriving bodies until the files fit: unauthenticated ones first, then the oldest."""
        excess = sum(body.size for body in self.spooled) - capacity
        for body in sorted(self.spooled, key=lambda body: body.authenticated) if excess > 0 else ():
            if excess > 0 and body.cut_off():
                excess -= body.size
                del self.spooled[body]


class Body:
    """One request's body. Leaving its `with` block gives back all that it held."""

    def __init__(self, intake: Intake, limit: int, *, authenticated: bool) -> None:
        self.authenticated = authenticated
        self.size = 0
        self._intake = intake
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
        self._intake.in_memory -= self._in_memory
        self._intake.spooled.pop(self, None)
        if self._has_turn:
            self._intake.parsers.release_on_behalf_of(self)
        self._file.close()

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
        if self._on_disk or self.size > SMALL or self._intake.in_memory + len(chunk) > MEMORY_BUDGET:
            return False
        self._file.write(chunk)
        self._in_memory += len(chunk)
        self._intake.in_memory += len(chunk)
        return True

    async def _spool(self, chunk: bytes) -> None:
        self._intake.spooled[self] = None
        self._intake.make_room(SPOOLED_BODIES * max(self._limit, MEMORY_BUDGET))
        try:
            await trio.to_thread.run_sync(self._write, chunk, limiter=self._intake.writers)
        except OSError as error:
            raise Unavailable(f"the body could not be kept: {error.strerror}; send it again later") from None
        self._intake.in_memory -= self._in_memory
        self._in_memory = 0

    def _write(self, chunk: bytes) -> None:
        if not self._on_disk:
            chunk = self._read() + chunk
            # Unbuffered, or closing it on a full disk would fail a second time.
            self._file = tempfile.TemporaryFile(dir=self._intake.folder, buffering=0)  # noqa: SIM115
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
        await self._intake.parsers.acquire_on_behalf_of(self)
        self._has_turn = True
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
