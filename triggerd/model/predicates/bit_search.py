"""Finds a repetitive piece of a pattern in a long text, trying many places at once.

A regular expression starts afresh at each place, so `a_a_a_b` costs its whole width at every "a".
Here each place is a bit of an integer, and one shift and AND tests them all.
"""

import re
import sys
from collections import defaultdict
from itertools import pairwise

WINDOW = 2**16  # places tried at once
_FEW = WINDOW // 32  # so few are quicker to try one by one


def search_by_bits(
    piece: list[str], whole: re.Pattern[str], text: str, start: int, end: int
) -> re.Match[str] | None:
    """As `whole.search`. `piece` holds its expression for each character."""
    offsets = defaultdict(list)
    for offset, part in enumerate(piece):
        if part != ".":
            offsets[part].append(offset)
    kinds, verdicts = _kinds(list(offsets))
    for first in range(start, end - len(piece) + 1, WINDOW):
        window = text[first : min(end, first + WINDOW + len(piece) - 1)].translate(kinds).encode("latin-1")
        # The highest bit is the first place. Bits past the last place that fits stay clear.
        alive = (1 << len(window)) - (1 << len(piece) - 1)
        for part, verdict in verdicts.items():
            fits = int(window.translate(verdict), 2)
            for offset in offsets[part]:
                alive &= fits << offset
            if alive.bit_count() < _FEW:
                break
        for place in re.finditer("1", f"{alive:0{len(window)}b}" if alive else ""):
            if found := whole.match(text, first + place.start(), end):
                return found
    return None


def _kinds(parts: list[str]) -> tuple[str, dict[str, bytes]]:
    """Tables from a character to its kind, a byte, and for each part from a kind to "1" or "0".

    Characters that no part tells apart are of one kind. A pattern is too short to need over 256.
    """
    tests = [re.compile(part) for part in parts]
    edges = {ord(character) + step for character in "".join(parts) for step in (0, 1)}
    numbers: dict[tuple[bool, ...], int] = {}
    runs = []
    for low, high in pairwise(sorted({0, *edges, sys.maxunicode + 1})):
        kind = tuple(test.match(chr(low)) is not None for test in tests)
        runs.append(chr(numbers.setdefault(kind, len(numbers))) * (high - low))
    verdicts = (bytes(b"01"[fits] for fits in row).ljust(256) for row in zip(*numbers, strict=True))
    return "".join(runs), dict(zip(parts, verdicts, strict=True))
