"""A CLI's two streams on their way to the log, and what they say of a failure."""

import re

from triggerd.logs.logs import LogWriter
from triggerd.runner.presets.cli import Decoder
from triggerd.runner.presets.documents import Documents
from triggerd.runner.presets.fields import Document
from triggerd.runner.presets.progress import Progress
from triggerd.runner.reports import SessionNamed
from triggerd.runner.streams import Capture, last_line

_MOST_HELD = 2**16
_REMEMBERED = 8192
_ERROR = re.compile(r"^(?:\w*error\b|fatal\b|unknown (?:argument|option)|invalid values)", re.IGNORECASE)
_TOOL_ERROR = "Error executing tool"
_USAGE = re.compile(r"^(?:Options|Positionals):$")


class CliOutput:
    def __init__(self, log: LogWriter, decoder: Decoder, progress: Progress) -> None:
        self._log, self._decoder, self._progress = log, decoder, progress
        self._out = Documents(self._document, essential=decoder.essential, ignored=decoder.ignored)
        self._errors = Documents(
            lambda document: progress.take(decoder.read_error(document)), self._error_line
        )
        self._in_mid_line = False
        self._held = bytearray()
        self._out_tail = self._errors_tail = b""
        self._error: str | None = None
        self.text: Capture | None = None  # set where the CLI prints its bare answer

    def write(self, chunk: bytes) -> None:
        self._log.write(chunk)
        self._in_mid_line = not chunk.endswith(b"\n")
        self._out_tail = (self._out_tail + chunk[-_REMEMBERED:])[-_REMEMBERED:]
        (self.text or self._out).write(chunk)
        self._release()

    def write_error(self, chunk: bytes) -> None:
        self._held += chunk
        self._errors_tail = (self._errors_tail + chunk[-_REMEMBERED:])[-_REMEMBERED:]
        self._errors.write(chunk)
        self._release()

    def _release(self, *, now: bool = False) -> None:
        """Standard error waits for the end of a line, so that it cuts no event in two in the log."""
        if now or len(self._held) >= _MOST_HELD or (self._held.endswith(b"\n") and not self._in_mid_line):
            self._log.write(bytes(self._held))
            self._held.clear()

    def catch_up(self) -> None:
        self._release(now=not self._in_mid_line)
        self._out.catch_up()
        self._errors.catch_up()

    def close(self) -> None:
        self._release(now=True)
        self._out.close()
        self._errors.close()

    @property
    def skimmed(self) -> bool:
        return self._out.skimmed

    def _document(self, document: Document) -> None:
        if session_id := self._decoder.session_of(document):
            self._progress.take([SessionNamed(session_id)])
        self._progress.take(self._decoder.read(document))

    def _error_line(self, line: str) -> None:
        self._progress.take(self._decoder.read_error_line(line))
        if self._error is None or self._error.endswith(":"):
            plain = last_line(line.encode())
            if self._error:
                self._error += f" {plain}".rstrip()
            elif _ERROR.match(plain) and not plain.startswith(_TOOL_ERROR):
                self._error = plain
            elif _USAGE.match(plain):
                self._error = "it printed its usage, so it does not take one of the arguments; check `args`"

    @property
    def cause(self) -> str:
        """The first line that names an error, as help and a stack follow it. Else the last that is not JSON."""
        lines = [last_line(tail) for tail in (self._errors_tail, self._out_tail)]
        return self._error or next((line for line in lines if line and not line.endswith("}")), "")
