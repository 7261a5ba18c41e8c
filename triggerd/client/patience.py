"""Waits for a run across a restart of the daemon, which the run outlives on a separate runner or a worker."""

import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from triggerd.client.errors import ApiError, ConnectionLost, NoDaemon
from triggerd.client.stream import Stream
from triggerd.client.transport import Response, Transport
from triggerd.model.vocabulary import LOG_FRAMES

T = TypeVar("T")

_PAUSE = 0.1
_AWAY = (502, 503, 504)  # from a daemon that is stopping, or a proxy in front of none


class Patience:
    """For one call, which must be safe to repeat."""

    def __init__(self, transport: Transport, seconds: float, on_gap: Callable[[], None] | None) -> None:
        self._transport, self._seconds, self._on_gap = transport, seconds, on_gap
        self._deadline: float | None = None

    def repeat(self, call: Callable[[], T]) -> T:
        while True:
            try:
                return call()
            except (NoDaemon, ConnectionLost, ApiError) as error:
                self.bear(error)

    def bear(self, error: NoDaemon | ConnectionLost | ApiError) -> None:
        """Pause before the next try, or raise."""
        away = not isinstance(error, ApiError) or error.status in _AWAY
        if not (away and self._seconds and self._transport.runner_is_separate):
            raise error
        if self._deadline is None:
            self._deadline = time.monotonic() + self._seconds
            if self._on_gap:
                self._on_gap()
        if time.monotonic() >= self._deadline:
            address = self._transport.endpoint.address
            raise ConnectionLost(f"the daemon at {address} has been away for {self._seconds:g} s") from error
        time.sleep(_PAUSE)

    def renew(self) -> None:
        """The daemon has answered, so the next gap is a new one."""
        self._deadline = None


class FollowedLog(Stream[bytes]):
    """Comes in frames that say where each ends, since bytes cannot be counted across the cut of a long log."""

    def __init__(self, transport: Transport, path: str, query: dict[str, Any], patience: Patience) -> None:
        self._transport, self._path, self._patience = transport, path, patience
        self._query = query
        response = patience.repeat(self._open)
        framed = response.media_type == LOG_FRAMES  # an older daemon sends plain bytes
        super().__init__(response, self._pieces() if framed else response.chunks())

    def _open(self) -> Response:
        return self._transport.open(
            "GET", self._path, self._query, patience=None, headers={"Accept": LOG_FRAMES}
        )

    def _pieces(self) -> Iterator[bytes]:
        while True:
            try:
                for position, data in _frames(self._response.chunks()):
                    self._query["position"] = position
                    self._patience.renew()
                    if data:
                        yield data
                return
            except EOFError:  # the daemon is stopping
                if not self._transport.runner_is_separate:
                    return
                self._response.close()
                self._patience.bear(ConnectionLost("the daemon stopped before the run had ended"))
            except ConnectionLost as error:
                self._response.close()
                self._patience.bear(error)
            self._response = self._patience.repeat(self._open)


def _frames(chunks: Iterator[bytes]) -> Iterator[tuple[int, bytes]]:
    buffer = bytearray()
    for chunk in chunks:
        buffer += chunk
        while (start := buffer.find(b"\n") + 1) > 0:
            if buffer[:start] == b"end\n":
                return
            position, size = map(int, buffer[:start].split())
            if len(buffer) < start + size:
                break
            yield position, bytes(buffer[start : start + size])
            del buffer[: start + size]
    raise EOFError
