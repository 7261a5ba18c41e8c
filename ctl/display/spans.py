"""Pieces of text with a style, measured in terminal cells."""

import re
from collections.abc import Sequence

from triggerd.model.text import printable

PLAIN, BOLD, DIM, RED, GREEN, YELLOW, CYAN = "", "1", "2", "31", "32", "33", "36"
_PIECE = r" +|(?:\{\{[ -z]{0,30}\}\}|[!-~])+|."  # a template's placeholder reads as one word


class Span:
    """All that is shown becomes one of these, which keeps event text from driving a terminal."""

    __slots__ = ("style", "text")

    def __init__(self, text: str, style: str = PLAIN) -> None:
        self.text = printable(text)
        self.style = style


Text = str | Span | Sequence["Text"]


def spans(text: Text) -> list[Span]:
    if isinstance(text, Span):
        return [text]
    if isinstance(text, str):
        return [Span(text)]
    return [span for part in text for span in spans(part)]


def cells(text: str) -> int:
    return len(text) if text.isascii() else sum(map(_cells_of, text))


def _cells_of(character: str) -> int:
    from unicodedata import category, east_asian_width

    if category(character) in ("Mn", "Me", "Cf"):
        return 0
    return 2 if east_asian_width(character) in "WF" else 1


def width(line: list[Span]) -> int:
    return sum(cells(span.text) for span in line)


def _fitting(text: str, limit: int) -> int:
    """How many of the first characters fit in `limit` cells."""
    if text.isascii():
        return min(len(text), max(limit, 0))
    for index, character in enumerate(text):
        if (limit := limit - _cells_of(character)) < 0:
            return index
    return len(text)


def cut(line: list[Span], limit: int) -> list[Span]:
    if width(line) <= limit:
        return line
    kept: list[Span] = []
    left = limit - 1
    for span in line:
        if (count := _fitting(span.text, left)) < len(span.text):
            return [*kept, Span(span.text[:count] + "…", span.style)]
        kept.append(span)
        left -= cells(span.text)
    return kept


def wrap(line: list[Span], limit: int) -> list[list[Span]]:
    """Break at spaces, or between wide characters. Any other word stays whole: it may be a path to copy."""
    if width(line) <= limit:
        return [line]
    lines: list[list[Span]] = [[]]
    used = 0
    for gap, word in _words(line):
        size = width(word)
        if used and used + gap + size > limit:
            lines.append([])
            used = gap = 0
        lines[-1] += [Span(" " * gap), *word]
        used += gap + size
    return lines


def _words(line: list[Span]) -> list[tuple[int, list[Span]]]:
    """Each piece that cannot be broken, after the number of spaces before it."""
    words: list[tuple[int, list[Span]]] = []
    gap, breakable = 0, True
    for span in line:
        for piece in re.findall(_PIECE, span.text):
            if piece[0] == " ":
                gap, breakable = gap + len(piece), True
                continue
            wide = not piece.isascii() and cells(piece) == 2
            if breakable or wide:
                words.append((gap, []))
            words[-1][1].append(Span(piece, span.style))
            gap, breakable = 0, wide
    return words
