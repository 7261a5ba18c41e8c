"""Bounded views of what a process prints."""

import re

from triggerd.logs.logs import LogWriter
from triggerd.model.run import MAX_OUTPUT
from triggerd.model.text import shorten

_MAX_LINE = 500
_REMEMBERED = 8192
_ESCAPES = re.compile(
    r"\x1b(?:\[[0-?]*[ -/]*[@-~]|[\]PX^_][^\x07\x1b\n]*(?:\x07|\x1b\\)?|[ -/]*[0-~])"
    r"|[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]"
)


class Printed:
    """Output on its way to the log. As a string, its last line that is not blank."""

    def __init__(self, log: LogWriter) -> None:
        self._log = log
        self._tail = b""

    def write(self, chunk: bytes) -> None:
        self._log.write(chunk)
        self._tail = (self._tail + chunk[-_REMEMBERED:])[-_REMEMBERED:]

    def __str__(self) -> str:
        return last_line(self._tail)


class Capture:
    """The start of a stream, up to a limit."""

    def __init__(self) -> None:
        self.data = bytearray()
        self.overflowed = False

    def write(self, chunk: bytes) -> None:
        room = MAX_OUTPUT - len(self.data)
        self.data += chunk[:room]
        self.overflowed |= len(chunk) > room

    @property
    def text(self) -> str:
        return self.data.decode(errors="replace").rstrip("\r\n")


def last_line(data: bytes) -> str:
    text = _ESCAPES.sub("", data[-_REMEMBERED:].decode(errors="replace")).strip()
    return shorten(text.splitlines()[-1].strip().replace("\t", " "), _MAX_LINE) if text else ""
