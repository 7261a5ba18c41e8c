"""Cuts an endless input into bounded batches of lines, and never sits on one."""

import codecs
import json
import os
import select
import time
from collections.abc import Callable, Iterator

from ctl.documents import DocumentJoiner, Line
from triggerd.config.text import is_decoded
from triggerd.model.errors import InvalidValue

MAX_LINE = 8 * 2**20  # characters
_BATCH_LINES = 2000
_BATCH_SIZE = 2**19
_PAUSE = 0.02  # silence that ends a batch
_LINGER = 0.25  # the longest that a steady trickle can keep one open
_BLOCK = 65536
_AS_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


class LineSplitter:
    def __init__(self, warn: Callable[[str], None], encoding: str | None = None) -> None:
        self._warn = warn
        self._encoding = encoding
        self._warned = False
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
            encoding = self._encoding or json.detect_encoding(data)
            errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
            self._decoder = codecs.getincrementaldecoder(encoding)(errors)
        text = self._decoder.decode(data, ended)
        if ended and not self._number:  # not one LF has come, so these are line ends and no progress bar
            text, self._rest = (self._rest + text).replace("\r", "\n"), ""
        *whole, rest = (text + "\n" * ended).split("\n")
        lines: list[Line] = []
        for text in whole:
            self._extend(text)
            self._number += 1
            # Files that were joined with `cat` have a byte-order mark at each seam.
            if (line := self._rest.removeprefix("\ufeff").rstrip("\r\x1a")).strip() or self._too_long:
                lines.append((self._number, None if self._too_long else self._decoded(line)))
            self._rest, self._too_long = "", False
        self._extend(rest)
        return lines

    def _decoded(self, line: str) -> str:
        """A log's odd line may be the one that matters, so it is sent on as the likeliest text."""
        if is_decoded(line):
            return line
        if self._encoding:
            return line.encode(errors="surrogateescape").decode(errors="replace")
        if not self._warned:
            self._warned = True
            self._warn(
                f"Line {self._number:,} is not UTF-8. Such bytes are read as Windows-1252; "
                "if that is wrong, give --encoding."
            )
        return line.translate(_AS_WINDOWS_1252)

    def _extend(self, text: str) -> None:
        self._too_long = self._too_long or len(self._rest) + len(text) > MAX_LINE
        self._rest = "" if self._too_long else self._rest + text


def batches(
    source: int, stop: int, warn: Callable[[str], None], encoding: str | None = None
) -> Iterator[list[Line]]:
    """Read the descriptor `source` until it ends, or until `stop` becomes readable."""
    splitter, joiner = LineSplitter(warn, encoding), DocumentJoiner(warn)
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
            try:
                batch.extend(joiner.feed(splitter.feed(data)))
            except InvalidValue:
                yield batch
                raise
            size += len(data)
            if not data:
                break
        full = len(batch) >= _BATCH_LINES or size >= _BATCH_SIZE
        if batch and (full or not ready or time.monotonic() - opened_at >= _LINGER):
            yield batch
            batch, size = [], 0
    if batch := batch + joiner.release("the input ends inside it"):
        yield batch
