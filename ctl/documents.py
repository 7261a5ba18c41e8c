"""Finds the JSON documents that span several lines of an input, among lines of any other kind."""

import re
from collections.abc import Callable, Iterable, Iterator

from triggerd.model.errors import InvalidValue
from triggerd.model.values import parse_json

MAX_DOCUMENT = 64 * 2**20  # characters
_MAX_WARNINGS = 5

Line = tuple[int, str | None]  # its number, and its text unless that is too long

_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"')
_ONLY_JSON = re.compile(r'(?:[][{}:,"\s]++|[-0-9][-+.0-9eE]*+|true|false|null|NaN|-?Infinity)*+')
_BRACKET = re.compile("[][{}]")


class DocumentJoiner:
    """Holds a line back only while it could be part of a document, so that a live log is not delayed."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._warnings_left = iter(range(_MAX_WARNINGS))
        self._held: list[tuple[int, str]] = []
        self._size = 0
        self._open: list[str] = []  # brackets
        self._last = ""  # the last character held

    def feed(self, lines: Iterable[Line]) -> Iterator[Line]:
        """A document comes out as one line, under the number of its first."""
        for number, text in lines:
            if self._held and not (text and self._hold(number, text)):
                yield from self.release(f"line {number:,} does not continue it")
            elif self._held:
                if not self._open:
                    yield from self._finish()
                elif self._size > MAX_DOCUMENT:
                    raise InvalidValue(
                        f"the JSON that starts on line {self._held[0][0]:,} is over {MAX_DOCUMENT >> 20} MiB. "
                        "Give each row a line of its own, as `jq -c '.[]'` does."
                    )
                continue
            if text and _may_open(text) and self._hold(number, text) and self._open:
                continue
            self._reset()
            yield number, text

    def release(self, cause: str) -> list[Line]:
        """What is held, as the separate lines that it came as."""
        held: list[Line] = [*self._held]
        self._reset()
        if held and next(self._warnings_left, None) is not None:
            self._warn(f"Line {held[0][0]:,} starts JSON, but {cause}, so it is sent line by line.")
        return held

    def _reset(self) -> None:
        self._held, self._size, self._open, self._last = [], 0, [], ""

    def _hold(self, number: int, text: str) -> bool:
        outline = _STRING.sub('"', text).strip()
        if not _ONLY_JSON.fullmatch(outline) or (self._held and not self._can_follow(outline[0])):
            return False
        for bracket in _BRACKET.findall(outline):
            if bracket in "[{":
                self._open.append(bracket)
            elif self._open:
                self._open.pop()
        self._held.append((number, text))
        self._size, self._last = self._size + len(text), outline[-1]
        return True

    def _can_follow(self, first: str) -> bool:
        """Tells the rest of a document from the whole row that follows one which was cut off."""
        if self._last not in "[{,:":
            return first in ",:]}"
        return first in '"}' or self._last == ":" or self._open[-1] == "["

    def _finish(self) -> list[Line]:
        number, text = self._held[0][0], "\n".join(text for _, text in self._held)
        try:
            parse_json(text)
        except InvalidValue as error:
            return self.release(f"that is {error}")
        self._reset()
        return [(number, text)]


def _may_open(line: str) -> bool:
    text = line.strip()
    if text.startswith("{"):
        return text.endswith(("{", "[", ","))
    return text.startswith("[") and text.endswith(("{", "[", ",", "}"))
