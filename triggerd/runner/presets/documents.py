"""Picks JSON out of a stream that also holds banners and warnings."""

from collections.abc import Callable
from typing import Any

from triggerd.model.errors import InvalidValue
from triggerd.model.values import parse_json
from triggerd.runner.processes.spawning import Sink

MAX_DOCUMENT = 2**24

_CLOSERS = {b"{": b"}", b"[": b"]"}


class Documents:
    """Reads objects that take one line each, indented ones, and arrays of either."""

    def __init__(self, copy_to: Sink, on_object: Callable[[dict[str, Any]], None]) -> None:
        self._copy_to, self._on_object = copy_to, on_object
        self._line = bytearray()
        self._indented = bytearray()

    def write(self, chunk: bytes) -> None:
        self._copy_to(chunk)
        *ended, rest = chunk.split(b"\n")
        for part in ended:
            self._line += part
            self.close()
        if len(self._line) <= MAX_DOCUMENT:
            self._line += rest

    def close(self) -> None:
        """End the current line."""
        line = bytes(self._line).removeprefix(b"\xef\xbb\xbf").rstrip()
        self._line.clear()
        if line in _CLOSERS:
            self._indented = bytearray(line)
        elif line[:1] in _CLOSERS:
            self._parse(line)
        elif self._indented:
            self._indented += line
            if line == _CLOSERS[bytes(self._indented[:1])] or len(self._indented) > MAX_DOCUMENT:
                self._parse(bytes(self._indented))
                self._indented.clear()

    def _parse(self, text: bytes) -> None:
        try:
            value = parse_json(text) if len(text) <= MAX_DOCUMENT else None
        except InvalidValue:
            return
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, dict):
                self._on_object(item)
