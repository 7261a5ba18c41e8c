"""Makes a stream that a job wrote safe to show on a terminal."""

import codecs
import re

from triggerd.model.text import printable

_COLOUR = r"\x1b\[[0-9;:]{0,64}m"
_SEQUENCE = r"\x1b\[[0-?]{0,64}[ -/]{0,4}[@-~]|\x1b\][^\x07\x1b\n]{0,512}(?:\x07|\x1b\\)|\x1b[()][0-~]"
_PIECES = re.compile(rf"({_COLOUR})|({_SEQUENCE})|([\n\r\t]+)|\x1b|[^\x1b\n\r\t]+")
_UNFINISHED = re.compile(r"\x1b(?:\[[0-?]{0,64}[ -/]{0,4}|\][^\x07\x1b\n]{0,512}\x1b?|[()])?\Z")


class Tamer:
    """Colours may stay, other escape sequences go, and stray control characters are spelled out."""

    def __init__(self, *, colour: bool) -> None:
        self._colour = colour
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")
        self._held = ""

    def feed(self, chunk: bytes) -> str:
        text = self._held + self._decoder.decode(chunk)
        unfinished = _UNFINISHED.search(text)
        self._held = unfinished[0] if unfinished else ""
        return _PIECES.sub(self._replace, text[: len(text) - len(self._held)])

    def close(self) -> str:
        return printable(self._held + self._decoder.decode(b"", final=True))

    def _replace(self, piece: re.Match[str]) -> str:
        if piece[1]:
            return piece[1] if self._colour else ""
        return "" if piece[2] else piece[3] or printable(piece[0])
