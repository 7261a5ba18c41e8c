"""Passes a run's output on: untouched into a file or a pipe, and tamed on a terminal."""

import codecs
import re
from collections.abc import Iterable, Iterator

from ctl.display.screen import Screen
from triggerd.model.text import printable

_COLOUR = r"\x1b\[[0-9;:]{0,64}m"
_SEQUENCE = r"\x1b\[[0-?]{0,64}[ -/]{0,4}[@-~]|\x1b\][^\x07\x1b\n]{0,512}(?:\x07|\x1b\\)|\x1b[()][0-~]"
_PIECES = re.compile(rf"({_COLOUR})|({_SEQUENCE})|([\n\r\t]+)|\x1b|[^\x1b\n\r\t]+")
_UNFINISHED = re.compile(r"\x1b(?:\[[0-?]{0,64}[ -/]{0,4}|\][^\x07\x1b\n]{0,512}\x1b?|[()])?\Z")


def show_output(screen: Screen, chunks: Iterable[bytes]) -> bool:
    """Returns whether there was any."""
    last = ""
    if not screen.is_terminal:
        for chunk in chunks:
            screen.bytes(chunk)
            last = "\n"
        return bool(last)
    try:
        for text in tamed(chunks, colour=screen.colour):
            screen.stream.write(text)
            screen.stream.flush()
            last = text[-1:] or last
    finally:
        if last:  # leave the terminal as it was found
            screen.stream.write(("\x1b[0m" if screen.colour else "") + ("" if last == "\n" else "\n"))
            screen.stream.flush()
    return bool(last)


def tamed(chunks: Iterable[bytes], *, colour: bool) -> Iterator[str]:
    """Colours stay, other escape sequences go, and stray control characters are spelled out."""

    def replace(piece: re.Match[str]) -> str:
        if piece[1]:
            return piece[1] if colour else ""
        return "" if piece[2] else piece[3] or printable(piece[0])

    held = ""
    for text in codecs.iterdecode(chunks, "utf-8", "replace"):
        text = held + text
        unfinished = _UNFINISHED.search(text)
        held = unfinished[0] if unfinished else ""
        yield _PIECES.sub(replace, text[: len(text) - len(held)])
    yield printable(held)
