"""Finds the line of each key in a valid TOML document, which tomli does not report."""

import re
from collections.abc import Iterator

import tomli

Place = tuple[str | int, ...]  # keys and list positions, from the top of the document

_TOKEN = re.compile(
    r'''"""(?:[^"\\]++|\\.|"(?!""))*+"{3,5}|"(?:[^"\\]++|\\.)*+"'''
    r"""|'''.*?'{3,5}|'[^']*'|#[^\n]*|[\[\]{}=,.\n]|[^\s\[\]{}=,.#"']+""",
    re.DOTALL,
)


def key_lines(text: str) -> dict[Place, int]:
    """The line on which each table, key and list item first appears."""
    return _Scanner(text).scan()


class _Scanner:
    def __init__(self, text: str) -> None:
        self._line = 1
        self._tokens = self._tokenize(text)
        self._lines: dict[Place, int] = {}
        self._last_item: dict[Place, int] = {}  # of each array of tables

    def _tokenize(self, text: str) -> Iterator[str]:
        for match in _TOKEN.finditer(text + "\n"):
            if match[0][0] != "#":
                yield match[0]
                self._line += match[0].count("\n")

    def scan(self) -> dict[Place, int]:
        table: Place = ()
        for token in self._tokens:
            if token == "[":
                table = self._header()
            elif token not in ("\n", "]"):
                self._pair(table, token)
        return self._lines

    def _header(self) -> Place:
        token = next(self._tokens)
        is_array = token == "["
        *parents, last = self._dotted(next(self._tokens) if is_array else token)
        place: Place = ()
        for key in parents:
            place = self._note(place, key)
            if place in self._last_item:
                place = (*place, self._last_item[place])
        place = self._note(place, last)
        if is_array:
            self._last_item[place] = self._last_item.get(place, -1) + 1
            place = self._note(place, self._last_item[place])
        return place

    def _dotted(self, token: str) -> list[str]:
        """Reads a key, and the `=` or `]` after it."""
        parts = [token]
        while next(self._tokens) == ".":
            parts.append(next(self._tokens))
        return [tomli.loads(f"key = {part}")["key"] if part[0] in "\"'" else part for part in parts]

    def _pair(self, place: Place, token: str) -> str:
        for key in self._dotted(token):
            place = self._note(place, key)
        return self._value(place, next(self._tokens))

    def _value(self, place: Place, token: str) -> str:
        """Reads a value, and returns the token that ends it."""
        if token in ("[", "{"):
            closer, index = "]" if token == "[" else "}", 0
            token = next(self._tokens)
            while token != closer:
                if token in (",", "\n"):
                    token = next(self._tokens)
                elif closer == "}":
                    token = self._pair(place, token)
                else:
                    token, index = self._value(self._note(place, index), token), index + 1
            return next(self._tokens)
        while token not in (",", "\n", "]", "}"):
            token = next(self._tokens)
        return token

    def _note(self, parent: Place, key: str | int) -> Place:
        place = (*parent, key)
        self._lines.setdefault(place, self._line)
        return place
