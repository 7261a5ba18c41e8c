"""What the targets share. A target is a module of `targets/` with these:

SEEDS   inputs to start from
WORDS   pieces worth trying anywhere in one
check   takes an input, and raises on any fault. It returns True if the input got past the parser
"""

import importlib
import random
from itertools import pairwise
from pathlib import Path

TARGETS = sorted(path.stem for path in Path(__file__).with_name("targets").glob("*.py"))
SEPARATOR = b"\x1e"

JSON_WORDS = [
    *[
        "null",
        "true",
        "false",
        "{}",
        "[]",
        '""',
        "[[]]",
        "[null]",
        "[{}]",
        '"":',
        "-1",
        "1.10",
        "1e999",
        "NaN",
    ],
    *["18446744073709551616", r"\u0000", r"\ud800", r"\u001b", r"\n", "\u0130", "\u00b2", "\u0663", "\u2028"],
]


def load(name):
    return importlib.import_module(f"tests.fuzz.targets.{name}")


def joined(*parts):
    """An input of several parts."""
    return SEPARATOR.join(part if isinstance(part, bytes) else part.encode() for part in parts)


def parts(data, count):
    """The reverse. The last part may hold any bytes, and those that are missing are empty."""
    found = data.split(SEPARATOR, count - 1)
    return found + [b""] * (count - len(found))


def texts(data, count):
    return [part.decode(errors="replace") for part in parts(data, count)]


def pieces(data, first=1):
    """`data` cut at a few places from `first` on, which are always the same for the same bytes."""
    places = range(first, len(data))
    cuts = sorted(random.Random(data).sample(places, min(8, len(places))))
    return [data[start:end] for start, end in pairwise([0, *cuts, len(data)]) if end]
