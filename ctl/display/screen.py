"""Standard output and error, as places that people read."""

import codecs
import io
import json
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from typing import TextIO

from ctl.display.spans import DIM, Span, Text, cells, spans, wrap

DEFAULT_WIDTH = 80
_MIN_WIDTH = 40
_IN_ASCII = dict(zip("✓✗·▸○…├└│─", "+x->o~|`|-", strict=True))


def prepare_streams() -> None:
    """Make every character writable, whatever the locale, and every stream present."""
    codecs.register_error("triggerctl", _stand_in)
    for name, mode in [("stdin", "r"), ("stdout", "w"), ("stderr", "w")]:
        if (stream := getattr(sys, name)) is None:  # the caller closed it
            setattr(sys, name, open(os.devnull, mode, errors="triggerctl"))  # noqa: SIM115
        elif mode == "w" and isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="triggerctl")


def _stand_in(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    unwritable = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(character, "?" * cells(character)) for character in unwritable), error.end


class Screen:
    def __init__(self, stream: TextIO) -> None:
        self.stream = stream
        self.is_terminal = stream.isatty()
        self.colour = self.is_terminal and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
        self.width = max(self._columns(), _MIN_WIDTH)

    def _columns(self) -> int:
        with suppress(KeyError, ValueError):
            return int(os.environ["COLUMNS"])
        with suppress(OSError, ValueError):
            return os.get_terminal_size(self.stream.fileno()).columns or DEFAULT_WIDTH
        return DEFAULT_WIDTH

    def line(self, *text: Text) -> None:
        """One line, however long."""
        self.lines([spans(text)])

    def lines(self, lines: Iterable[list[Span]]) -> None:
        self.stream.write("".join(self._painted(line) + "\n" for line in lines))
        self.stream.flush()

    def _painted(self, line: list[Span]) -> str:
        return "".join(
            f"\x1b[{span.style}m{span.text}\x1b[0m" if self.colour and span.style and span.text else span.text
            for span in line
        ).rstrip(" ")

    def say(self, *text: Text, indent: int = 0, hang: int = 0) -> None:
        """A sentence. Only a terminal gets it wrapped, so that logs and grep see it in one piece."""
        line = spans(text)
        first, *rest = wrap(line, self.width - indent - hang) if self.is_terminal else [line]
        self.lines([[Span(" " * indent), *first], *([Span(" " * (indent + hang)), *more] for more in rest)])

    def paragraphs(self, text: str, *, indent: int = 0) -> None:
        for paragraph in text.expandtabs(4).splitlines():
            self.say(paragraph, indent=indent)

    def hint(self, label: str, command: str) -> None:
        """What to type next. The command is never wrapped."""
        if cells(label) + cells(command) + 2 <= self.width:
            self.line(Span(f"{label}: ", DIM), command)
        else:
            self.say(Span(f"{label}:", DIM))
            self.line("  ", command)

    def json(self, value: object, *, indent: int | None = 2) -> None:
        # Escaped to ASCII, it is safe in any locale. DEL is the one control that JSON lets through.
        self.stream.write(json.dumps(value, indent=indent).replace("\x7f", "\\u007f") + "\n")
        self.stream.flush()

    def bytes(self, data: bytes) -> None:
        self.stream.buffer.write(data)
        self.stream.buffer.flush()
