"""Cuts an endless input into bounded batches of lines, and never sits on one."""

import codecs
import json
import os
import select
import time
from collections.abc import Iterator

MAX_LINE = 8 * 2**20  # characters
_BATCH_LINES = 2000
_BATCH_SIZE = 2**19
_PAUSE = 0.02  # silence that ends a batch
_LINGER = 0.25  # the longest that a steady trickle can keep one open
_BLOCK = 65536

Line = tuple[int, str | None]  # its number, and its text unless that is too long


class LineSplitter:
    def __init__(self) -> None:
        self._start = b""
        self._decoder: codecs.IncrementalDecoder | None = None
        self._rest = ""
        self._too_long = False
        self._number = 0

    def feed(self, data: bytes) -> list[Line]:
        """The lines that `data` completes, less the blank ones. No data means the end of the input."""
        ended = not data
        if self._decoder is None:
            data = self._start = self._start + data
            if len(data) < 4 and not ended and not data.endswith(b"\n"):  # too few to tell the encoding by
                return []
            self._decoder = codecs.getincrementaldecoder(json.detect_encoding(data))("replace")
        *whole, rest = (self._decoder.decode(data, ended) + "\n" * ended).split("\n")
        lines: list[Line] = []
        for text in whole:
            self._extend(text)
            self._number += 1
            # Files that were joined with `cat` have a byte-order mark at each seam.
            if (line := self._rest.removeprefix("\ufeff").rstrip("\r")).strip() or self._too_long:
                lines.append((self._number, None if self._too_long else line))
            self._rest, self._too_long = "", False
        self._extend(rest)
        return lines

    def _extend(self, text: str) -> None:
        self._too_long = self._too_long or len(self._rest) + len(text) > MAX_LINE
        self._rest = "" if self._too_long else self._rest + text


def batches(source: int, stop: int) -> Iterator[list[Line]]:
    """Read the descriptor `source` until it ends, or until `stop` becomes readable."""
    splitter = LineSplitter()
    batch: list[Line] = []
    size, opened_at = 0, 0.0
    while True:
        ready, _, _ = select.select([source, stop], [], [], _PAUSE if batch else None)
        if stop in ready:
            break
        if ready:
            data = os.read(source, _BLOCK)
            if not batch:
                opened_at = time.monotonic()
            batch += splitter.feed(data)
            size += len(data)
            if not data:
                break
        full = len(batch) >= _BATCH_LINES or size >= _BATCH_SIZE
        if batch and (full or not ready or time.monotonic() - opened_at >= _LINGER):
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
