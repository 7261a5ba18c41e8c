"""LIKE and GLOB, in time that grows only in step with the length of the text.

A pattern is cut at each `%` or `*` into pieces of a fixed width. The earliest place for one piece
leaves the most room for the rest, so no choice is ever taken back.
"""

import re
from collections import Counter
from collections.abc import Callable
from itertools import groupby

from triggerd.model.errors import InvalidValue
from triggerd.model.predicates.bit_search import WINDOW, search_by_bits

MAX_PATTERN = 256

Matcher = Callable[[str], bool]
Piece = list[str]  # a regular expression for each character

_GLOB_PART = re.compile(r"\[([!^]?+)(.[^\]]*)\]|.", re.DOTALL)
_CLASS_PART = re.compile(r"([^\]])-(.)|.", re.DOTALL)


def like_matcher(pattern: str, escape: str | None) -> Matcher:
    if escape is not None and len(escape) != 1:
        raise InvalidValue("ESCAPE takes exactly one character")
    pieces: list[Piece] = [[]]
    characters = iter(_bounded(pattern))
    for character in characters:
        if character == escape:
            if (escaped := next(characters, None)) is None:
                raise InvalidValue("the pattern ends with its escape character; double it")
            pieces[-1].append(re.escape(_fold(escaped)))
        elif character == "%":
            pieces.append([])
        else:
            pieces[-1].append("." if character == "_" else re.escape(_fold(character)))
    matches = _matcher(pieces)
    return lambda text: matches(text.lower() if text.isascii() else _fold(text))


def _fold(text: str) -> str:
    """Lower case, one character for one: str.lower() makes two of a dotted I and has two sigmas."""
    return text.replace("\u0130", "i").lower().replace("\u03c2", "\u03c3")


def glob_matcher(pattern: str) -> Matcher:
    pieces: list[Piece] = [[]]
    for part in _GLOB_PART.finditer(_bounded(pattern)):
        if part[0] == "*":
            pieces.append([])
        elif part[0] == "[":
            raise InvalidValue("a [ in the pattern is never closed; write [[] for the character itself")
        elif part[2]:
            members = "".join(map(_class_member, _CLASS_PART.finditer(part[2])))
            pieces[-1].append(f"[^{members}]" if part[1] else f"[{members}]")
        else:
            pieces[-1].append("." if part[0] == "?" else re.escape(part[0]))
    return _matcher(pieces)


def _class_member(part: re.Match[str]) -> str:
    if not part[1]:
        return re.escape(part[0])
    if part[1] > part[2]:
        raise InvalidValue("a range in the pattern runs backwards; write it like [a-z]")
    return f"{re.escape(part[1])}-{re.escape(part[2])}"


def _bounded(pattern: str) -> str:
    if len(pattern) > MAX_PATTERN:
        raise InvalidValue(f"the pattern is longer than {MAX_PATTERN} characters; shorten it")
    return pattern


def _compiled(piece: Piece) -> re.Pattern[str]:
    # A counted run of wildcards is skipped in one step, but that step costs as much as several.
    runs = [(part, len(list(run))) for part, run in groupby(piece)]
    parts = (f".{{{count}}}" if part == "." and count > 8 else part * count for part, count in runs)
    return re.compile("".join(parts), re.DOTALL)


def _searcher(piece: Piece) -> Callable[[str, int, int], re.Match[str] | None]:
    whole = _compiled(piece)
    tests = Counter(part for part in piece if part != ".")
    classes = sum(count for part, count in tests.items() if part.startswith("["))
    # How many of the piece's positions one character can satisfy, and so how often it may be read.
    rereads = classes + max(tests.values(), default=0)
    if rereads <= 8 or not (classes or "." in piece):  # plain text is found in one pass
        return whole.search
    return lambda text, start, end: (
        search_by_bits(piece, whole, text, start, end)
        if end - start > WINDOW
        else whole.search(text, start, end)
    )


def _matcher(pieces: list[Piece]) -> Matcher:
    head, tail = _compiled(pieces[0]), _compiled(pieces[-1])
    if len(pieces) == 1:
        return lambda text: head.fullmatch(text) is not None
    middle = [_searcher(piece) for piece in pieces[1:-1]]
    head_width, tail_width = len(pieces[0]), len(pieces[-1])

    def matches(text: str) -> bool:
        start, end = head_width, len(text) - tail_width
        if end < start or (head_width and not head.match(text)) or (tail_width and not tail.match(text, end)):
            return False
        for search in middle:
            if not (found := search(text, start, end)):
                return False
            start = found.end()
        return True

    return matches
