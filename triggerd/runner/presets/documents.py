"""Picks JSON out of a stream that also holds banners and warnings, at a bounded cost."""

from collections import deque
from collections.abc import Callable
from typing import Any

import msgspec

from triggerd.model.errors import InvalidValue
from triggerd.model.values import parse_json

MAX_DOCUMENT = 2**24

_CLOSERS = {b"{": b"}", b"[": b"]"}
# Work is counted roughly in bytes parsed. A burst is some thousands of events, far more than a model can make.
_BURST = 2**22
_REFILL = 2**18
_BACKLOG = 2**18  # bytes


def objects_in(text: bytes) -> list[dict[str, Any]]:
    """An object, or those of an array. Their nesting is not checked."""
    try:
        value = msgspec.json.decode(text)
    except RecursionError:
        return []
    except ValueError:
        try:
            value = parse_json(text)  # which also reads half a surrogate pair, as JavaScript writes them
        except InvalidValue:
            return []
    return [item for item in (value if isinstance(value, list) else [value]) if isinstance(item, dict)]


class Documents:
    """Reads objects that take one line each, indented ones, and arrays of either.

    Of a flood, it reads the start, the end, and between them only the lines that hold `essential`.
    """

    def __init__(
        self,
        on_object: Callable[[dict[str, Any]], None],
        on_line: Callable[[str], None] | None = None,
        *,
        essential: bytes | None = None,
        ignored: tuple[bytes, ...] = (),
    ) -> None:
        self._on_object, self._on_line = on_object, on_line
        self._essential, self._ignored = essential, ignored
        self._unended: list[bytes] = []
        self._unended_size = 0
        self._indented = bytearray()
        self._allowance = _BURST
        self._backlog: deque[tuple[int, list[bytes]]] = deque()  # with their sizes
        self._backlog_size = 0
        self.skimmed = False

    def write(self, chunk: bytes) -> None:
        first, end = chunk.find(b"\n") + 1, chunk.rfind(b"\n") + 1
        if end:
            self._take([*self._unended, chunk[:first]])
            self._unended, self._unended_size = [], 0
        if first < end:
            self._take([chunk[first:end]])
        if end < len(chunk) and self._unended_size <= MAX_DOCUMENT:
            self._unended.append(chunk[end:])
            self._unended_size += len(chunk) - end

    def catch_up(self) -> None:
        """To be called a few times a second."""
        while self._backlog:
            self._read(b"".join(self._backlog.popleft()[1]))
        self._backlog_size = 0
        self._allowance = min(max(self._allowance, -_BURST) + _REFILL, _BURST)

    def close(self) -> None:
        self.write(b"\n")
        self.catch_up()

    def _take(self, pieces: list[bytes]) -> None:
        """Whole lines, which are joined only if they are read."""
        if self._allowance > 0 and not self._backlog:
            self._read(b"".join(pieces))
            return
        self._backlog.append((size := sum(map(len, pieces)), pieces))
        self._backlog_size += size
        while self._backlog_size - self._backlog[0][0] >= _BACKLOG:
            size, pieces = self._backlog.popleft()
            self._backlog_size -= size
            self.skimmed = True
            self._indented.clear()
            if self._essential and size <= _BACKLOG:
                self._skim(b"".join(pieces), self._essential)

    def _skim(self, lines: bytes, marker: bytes) -> None:
        end = 0
        while (found := lines.find(marker, end)) >= 0:
            end = lines.index(b"\n", found)
            self._read(lines[lines.rfind(b"\n", 0, found) + 1 : end])

    def _read(self, lines: bytes) -> None:
        if not (self._on_line or self._indented or b"{" in lines or b"[" in lines):
            return
        for line in lines.split(b"\n"):
            self._allowance -= 64
            if line and not line.startswith(self._ignored) and len(line) <= MAX_DOCUMENT:
                self._allowance -= 256 + min(len(line), 1024) + len(line) // 4
                self._read_line(line.removeprefix(b"\xef\xbb\xbf").rstrip())

    def _read_line(self, line: bytes) -> None:
        if self._on_line:
            self._on_line(line[:4000].decode(errors="replace"))
        if line in (b"{", b"["):
            self._indented = bytearray(line)
        elif line[:1] in _CLOSERS:
            self._parse(line)
        elif self._indented:
            self._indented += line
            if line == _CLOSERS[bytes(self._indented[:1])]:
                self._parse(bytes(self._indented))
                self._indented.clear()
            elif len(self._indented) > MAX_DOCUMENT:
                self._indented.clear()

    def _parse(self, text: bytes) -> None:
        for each in objects_in(text):
            self._on_object(each)
