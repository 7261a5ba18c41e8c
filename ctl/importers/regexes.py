"""Go's regular expressions as predicates, where GLOB can say exactly the same."""

import re
import string
from itertools import groupby
from typing import NamedTuple

from triggerd.model.errors import InvalidValue
from triggerd.model.predicates.patterns import MAX_PATTERN

_MAX_CHOICES = 32
_MAX_DEPTH = 8
_PART = re.compile(
    r"(?P<repeat>[*+?]|\{(?P<least>\d{1,3})(?P<comma>,(?P<most>\d{0,3}))?\})\??"
    r"|\((?:\?:|\?P<\w+>)?|\[\^?\]?(?:\\.|[^\]\\])*\]|\\.|.",
    re.ASCII | re.DOTALL,
)
_MEMBER = re.compile(r"(\\[dws])|(\\?.)(?:-(\\?.))?", re.DOTALL)
_NAMED = {"d": string.digits, "w": string.ascii_letters + string.digits + "_", "s": " \t\n\f\r"}
_CONTROLS = {"n": "\n", "r": "\r", "t": "\t"}
_ANCHORS = {"^": "^", r"\A": "^", "$": "$", r"\z": "$"}


class TooRich(InvalidValue):
    def __init__(self) -> None:
        super().__init__(
            "a filter cannot say what its regex says; simplify it, or move it up into the outermost `and`"
        )


class CharacterClass(NamedTuple):
    members: frozenset[str]
    negated: bool = False
    repeats: bool = False  # any number of times, and not just once

    def matches(self, character: str) -> bool:
        return (character in self.members) != self.negated


Choice = list[CharacterClass | str]  # a str is an anchor
_ANY_BUT_NEWLINE = CharacterClass(frozenset("\n"), negated=True)


def sql_string(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def regex_condition(path: str, regex: str) -> str:
    if len(regex) > 1000:
        raise TooRich
    ahead = list(_PART.finditer(regex))[::-1]
    conditions = list(dict.fromkeys(_condition(path, choice) for choice in _choices(ahead, depth=0)))
    return conditions[0] if len(conditions) == 1 else f"({' OR '.join(conditions)})"


def _choices(ahead: list[re.Match[str]], depth: int) -> list[Choice]:
    """Every way through the groups, bars and counts, up to the bracket that closes this group."""
    done: list[Choice] = []
    current: list[Choice] = [[]]
    while ahead and ahead[-1][0] != ")":
        part = ahead.pop()
        if part[0] == "|":
            done, current = done + current, [[]]
            continue
        if part["repeat"] or depth > _MAX_DEPTH:
            raise TooRich
        inner = _choices(ahead, depth + 1) if part[0].startswith("(") else [[_atom(part[0])]]
        if ahead and ahead[-1]["repeat"]:
            inner = _repeated(inner, ahead.pop())
        current = _joined(current, inner)
    if bool(ahead) != bool(depth) or len(done + current) > _MAX_CHOICES:
        raise TooRich
    del ahead[-1:]
    return done + current


def _joined(firsts: list[Choice], seconds: list[Choice]) -> list[Choice]:
    if len(firsts) * len(seconds) > _MAX_CHOICES or max(map(len, firsts + seconds)) > MAX_PATTERN:
        raise TooRich
    return [first + second for first in firsts for second in seconds]


def _repeated(inner: list[Choice], count: re.Match[str]) -> list[Choice]:
    least = int(count["least"] or count["repeat"] == "+")
    required: list[Choice] = [[]]
    for _ in range(least):
        required = _joined(required, inner)
    if count["repeat"] in "*+" or (count["comma"] and not count["most"]):
        match inner:
            case [[CharacterClass() as only]]:
                return _joined(required, [[only._replace(repeats=True)]])
        raise TooRich
    found = required
    for _ in range(int(count["most"] or count["least"] or 1) - least):
        required = _joined(required, inner)
        if len(found := found + required) > _MAX_CHOICES:
            raise TooRich
    return found


def _atom(part: str) -> CharacterClass | str:
    if part in _ANCHORS:
        return _ANCHORS[part]
    if part == ".":
        return _ANY_BUT_NEWLINE
    if part.startswith("\\") and part[1:].lower() in _NAMED:
        return CharacterClass(frozenset(_NAMED[part[1].lower()]), negated=part[1].isupper())
    if not part.startswith("["):
        return CharacterClass(frozenset(_literal(part)))
    members = set[str]()
    for named, first, last in _MEMBER.findall(part[1:-1].removeprefix("^")):
        span = range(0) if named else range(ord(_literal(first)), ord(_literal(last or first)) + 1)
        if not named and not 0 < len(span) <= MAX_PATTERN:
            raise TooRich
        members.update(_NAMED[named[1]] if named else map(chr, span))
    if not members or "[:" in part:
        raise TooRich
    return CharacterClass(frozenset(members), negated=part.startswith("[^"))


def _literal(part: str) -> str:
    if part in ("\\", "{") or (len(part) > 1 and part[1].isalnum() and part[1] not in _CONTROLS):
        raise TooRich
    return _CONTROLS.get(part[1], part[1]) if len(part) > 1 else part


def _condition(path: str, choice: Choice) -> str:
    from_start, to_end = choice[:1] == ["^"], choice[-1:] == ["$"]
    within = choice[from_start : len(choice) - to_end]
    parts = [part for part in within if isinstance(part, CharacterClass)]
    if len(parts) < len(within):
        raise TooRich
    # At an open end, no repeats at all are enough for a match.
    while parts and not from_start and parts[0].repeats:
        del parts[0]
    while parts and not to_end and parts[-1].repeats:
        del parts[-1]
    glob = "".join("*" if part.repeats else _glob(part) for part in parts)
    condition = f"{path} GLOB {_pattern('*' * (not from_start) + glob + '*' * (not to_end))}"
    places = [index for index, part in enumerate(parts) if part.repeats]
    if not places:
        return condition
    # GLOB's * takes any characters. Only for a whole value can a second test rule the wrong ones out.
    if not (from_start and to_end):
        raise TooRich
    if len(places) == 1:
        place, part = places[0], parts[places[0]]
        stray = _glob(part._replace(negated=not part.negated))
        wrong = f"{'?' * place}*{stray}*{'?' * (len(parts) - place - 1)}"
    elif all(part[:2] == _ANY_BUT_NEWLINE[:2] if part.repeats else not part.matches("\n") for part in parts):
        wrong = "*\n*"
    else:
        raise TooRich
    return f"({condition} AND {path} NOT GLOB {_pattern(wrong)})"


def _pattern(glob: str) -> str:
    if len(glob) > MAX_PATTERN:
        raise TooRich
    return sql_string(glob)


def _glob(part: CharacterClass) -> str:
    if len(part.members) == 1 and not part.negated:
        [only] = part.members
        return f"[{only}]" if only in "*?[" else only
    listed = ""
    for _, pairs in groupby(
        enumerate(sorted(part.members - set("]!^-"))), lambda pair: ord(pair[1]) - pair[0]
    ):
        run = [character for _, character in pairs]
        listed += f"{run[0]}-{run[-1]}" if len(run) > 2 else "".join(run)
    # In a class, ] is plain only in the first place, - in the last, and ! and ^ in any but the first.
    listed = "]" * ("]" in part.members) + listed + "".join(sign for sign in "!^-" if sign in part.members)
    if listed[0] in "!^" and not part.negated:
        raise TooRich
    return f"[{'^' * part.negated}{listed}]"
