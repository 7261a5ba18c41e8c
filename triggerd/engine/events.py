"""Live events, for whoever is listening now. Nothing here is stored, and no reader can slow the daemon."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import msgspec
import trio

from triggerd.engine.alarm import Clock
from triggerd.model.errors import Unavailable
from triggerd.model.times import iso

MAX_BACKLOG = 2 * 2**20  # bytes that a reader may fall behind
MAX_READERS = 64


class Subscription:
    def __init__(self) -> None:
        self.closed = False
        self._backlog = bytearray()
        self._news = trio.Event()

    async def take(self) -> bytes:
        """Everything since the last call, as server-sent events."""
        await self._news.wait()
        self._news = trio.Event()
        taken, self._backlog = bytes(self._backlog), bytearray()
        return taken

    @property
    def finished(self) -> bool:
        return self.closed and not self._backlog

    def offer(self, frame: bytes) -> bool:
        if len(self._backlog) > MAX_BACKLOG:
            return False
        self._backlog += frame
        self._news.set()
        return True

    def close(self, last_frame: bytes = b"") -> None:
        self.closed = True
        self._backlog += last_frame
        self._news.set()


class Events:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._readers: set[Subscription] = set()

    def check_room(self) -> None:
        if len(self._readers) >= MAX_READERS:
            raise Unavailable(f"{MAX_READERS} readers already follow the events; close one of them.")

    @contextmanager
    def subscribe(self) -> Iterator[Subscription]:
        reader = Subscription()
        self._readers.add(reader)
        try:
            yield reader
        finally:
            self._readers.discard(reader)

    def publish(self, kind: str, **fields: Any) -> None:
        if not self._readers:
            return
        frame = self._frame(kind, fields)
        for reader in [reader for reader in self._readers if not reader.offer(frame)]:
            self._readers.remove(reader)
            reason = "this reader fell too far behind; connect again, and list the runs to see what it missed"
            reader.close(self._frame("stream.dropped", {"reason": reason}))

    def close(self) -> None:
        while self._readers:
            self._readers.pop().close()

    def _frame(self, kind: str, fields: dict[str, Any]) -> bytes:
        data = msgspec.json.encode({"type": kind, "at": iso(self._clock()), **fields})
        return b"event: %b\ndata: %b\n\n" % (kind.encode(), data)
