"""Renders a log for a person: the events of any CLI as words, tool calls and cost, and other lines as they are.

It goes by the log alone, so it also serves a workflow of several CLIs, and a run whose agent has since changed.
"""

import re

from triggerd.model.terminal import Tamer
from triggerd.model.text import plural, shorten
from triggerd.runner.presets.cli import Decoder
from triggerd.runner.presets.clis import CLIS
from triggerd.runner.presets.documents import MAX_DOCUMENT, objects_in
from triggerd.runner.presets.events import (
    Called,
    Denied,
    Event,
    Failed,
    Finished,
    Remarked,
    Returned,
    Said,
    Throttled,
    Used,
)
from triggerd.runner.presets.fields import Document, subject_of

_INDENTED = b'{\n  "session_id"'
_OPENINGS = (b'{"', b'[{"', _INDENTED)
_OPENING = re.compile(b"\n(?:%s)" % b"|".join(map(re.escape, _OPENINGS)))
_NAMES_A_SESSION = re.compile(rb'"(?:session_id|sessionID|thread_id)"')
_RESULT_LINES, _RESULT_WIDTH = 3, 160


class Transcript:
    """With `escapes`, lines that are no events keep their bytes, for a reader that tames them itself."""

    def __init__(self, *, escapes: bool = False) -> None:
        self._tamer = None if escapes else Tamer(colour=False)
        self._held = bytearray()  # what may turn out to be an event
        self._at_line_start = True  # of the log, where `_held` begins
        self._out: list[bytes] = []
        self._in_mid_line = False  # of the transcript
        self._after_cr = False
        self._speaking = False
        self._decoder: Decoder | None = None
        self._session_id: str | None = None
        self._used: Used | None = None  # that is yet to be shown
        self._cost_shown: float | None = None
        self._last: Said | Failed | None = None
        self._denied = False

    def feed(self, chunk: bytes) -> bytes:
        self._held += chunk
        if (
            b"\n" in chunk or not 2 * len(chunk) < len(self._held) <= MAX_DOCUMENT
        ):  # spares a long line rescans
            self._render(final=False)
        return self._taken()

    def close(self, cost_usd: float | None = None) -> bytes:
        """`cost_usd` is the run's, which the log does not have where it comes of `price`."""
        self._render(final=True)
        if self._tamer:
            self._write(self._tamer.close().encode())
        if self._decoder:
            self._totals("so far")
            if cost_usd is not None and abs(cost_usd - (self._cost_shown or 0)) > 1e-9:
                self._line(f"= the run cost {_dollars(cost_usd)}")
        return self._taken()

    def _taken(self) -> bytes:
        out, self._out = self._out, []
        return b"".join(out)

    def _render(self, *, final: bool) -> None:
        data, position = (b"\n" if self._at_line_start else b" ") + self._held, 1
        while b"{" in data and (opening := _OPENING.search(data, position - 1)):
            start = opening.start() + 1
            self._pass_on(data[position:start])
            ending = b"\n}" if data.startswith(_INDENTED, start) else b"\n"
            if (end := data.find(ending, start)) < 0 and not final and len(data) - start <= MAX_DOCUMENT:
                self._held, self._at_line_start = bytearray(data[start:]), True
                return
            position = len(data) if end < 0 else end + len(ending)
            if not self._show(data[start:position]):
                self._pass_on(data[start:position])
        end = len(data) if final else _doubtful_from(data, position)
        self._pass_on(data[position:end])
        self._held, self._at_line_start = bytearray(data[end:]), data[end - 1 : end] == b"\n"

    def _pass_on(self, data: bytes) -> None:
        if data:
            if self._speaking:
                self._line(None)
            self._write(self._with_plain_line_ends(self._tamer.feed(data)) if self._tamer else data)

    def _with_plain_line_ends(self, text: str) -> bytes:
        if text:  # a chunk can end between a CR and its LF
            text, self._after_cr = text.removeprefix("\n" if self._after_cr else ""), text.endswith("\r")
        return text.replace("\r\n", "\n").replace("\r", "\n").encode()

    def _show(self, text: bytes) -> bool:
        """False if it is not a CLI's."""
        shown = False
        for document in objects_in(text) if self._decoder or _NAMES_A_SESSION.search(text) else ():
            if decoder := self._decoder_for(document):
                shown = True
                for event in decoder.read(document):
                    self._event(event)
        return shown

    def _decoder_for(self, document: Document) -> Decoder | None:
        for name, cli in CLIS.items():
            if session_id := cli.decoder.session_of(document):
                if session_id != self._session_id:
                    self._totals("so far")
                    self._decoder, self._session_id, self._last = cli.decoder(), session_id, None
                    self._line(f"= {name}, session {shorten(session_id, 100)}")
                return self._decoder
        is_ours = self._decoder and (
            document.get("type") in self._decoder.types or document.get("session_id") == self._session_id
        )
        return self._decoder if is_ours else None

    def _event(self, event: Event) -> None:
        match event:
            case Said(text, continues):
                if not continues:
                    self._line(None)
                self._write(_safe(text))
                self._speaking, self._last = True, event
            case Called(tool, given):
                self._line(f"> {shorten(tool, 100)} {subject_of(given)}".rstrip())
            case Denied(tool, given):
                self._line(f"! denied: {shorten(tool, 100)} {subject_of(given)}".rstrip())
                self._denied = True
            case Returned(text, failed):
                self._result(text, failed and not self._denied)
                self._denied = False
            case Remarked(text):
                self._line(f"! {shorten(text, 500)}")
            case Throttled(message):
                self._line(f"! {shorten(message, 500)}; trying again")
            case Used():
                self._used = event
            case Failed(message) if event != self._last:
                self._line(f"! {shorten(message, 2000)}")
                self._totals("failed")
                self._last = event
            case Finished(answer):
                if answer and not isinstance(self._last, Said):
                    self._line(answer)
                self._totals("done")

    def _result(self, text: str, failed: bool) -> None:
        *lines, rest = [*text.strip().split("\n", _RESULT_LINES), ""][: _RESULT_LINES + 1]
        if failed:
            lines[0] = f"failed: {lines[0]}".removesuffix(": ")
        for line in filter(None, lines):
            self._line(f"    {shorten(line.rstrip(), _RESULT_WIDTH)}")
        if rest:
            self._line("    … " + plural(rest.count("\n") + 1, "more line"))

    def _totals(self, state: str) -> None:
        if used := self._used:
            cost = f", {_dollars(used.cost_usd)}" if used.cost_usd else ""
            self._line(f"= {state}: {plural(used.tokens, 'token')}{cost}")
            self._used, self._cost_shown = None, (self._cost_shown or 0) + (used.cost_usd or 0)

    def _line(self, text: str | None) -> None:
        """Ends the line that is open, and writes one of its own."""
        self._speaking = False
        self._write((b"\n" if self._in_mid_line else b"") + (b"" if text is None else _safe(text) + b"\n"))

    def _write(self, data: bytes) -> None:
        if data:
            self._out.append(data)
            self._in_mid_line = not data.endswith(b"\n")


def _doubtful_from(data: bytes, position: int) -> int:
    """Where the end of `data` could still become the opening of an event."""
    for start in range(max(position, len(data) - len(_INDENTED)), len(data)):
        if data[start - 1 : start] == b"\n" and any(each.startswith(data[start:]) for each in _OPENINGS):
            return start
    return len(data)


def _safe(text: str) -> bytes:
    tamer = Tamer(colour=False)
    return (tamer.feed(text.encode(errors="replace")) + tamer.close()).replace("\r", "").encode()


def _dollars(cost_usd: float) -> str:
    return f"${cost_usd:,.2f}" if cost_usd >= 0.1 else f"${cost_usd:.6f}".rstrip("0").rstrip(".")
