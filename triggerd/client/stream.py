"""Answers that go on: a run's log, and events."""

import json
from collections.abc import Iterator
from typing import Any, Self, TypeVar

from triggerd.client.errors import ConnectionLost
from triggerd.client.transport import Response

T = TypeVar("T")


class Stream(Iterator[T]):
    """An iterator that holds a connection. To stop early, call `close()` or use it in `with`."""

    def __init__(self, response: Response, items: Iterator[T]) -> None:
        self._response = response
        self._items = items

    def __next__(self) -> T:
        try:
            return next(self._items)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._items = iter(())
        self._response.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open_events(response: Response) -> Stream[Any]:
    """Returns once the daemon has subscribed us, so that no later event is missed."""
    lines = _lines(response.chunks())
    next(Stream(response, lines), None)
    return Stream(response, _events(lines))


def _events(lines: Iterator[bytes]) -> Iterator[Any]:
    for line in lines:
        if line.startswith(b"data:"):
            event = json.loads(line[5:])
            yield event
            if event["type"] == "stream.dropped":
                return
    raise ConnectionLost("the daemon ended the event stream")


def _lines(chunks: Iterator[bytes]) -> Iterator[bytes]:
    rest = b""
    for chunk in chunks:
        *lines, rest = (rest + chunk).split(b"\n")
        yield from lines
