"""Reads the rows of a JSON batch one at a time, so that a large batch never has to be parsed at one go."""

import json
import re
from collections.abc import Iterator
from typing import Any

from triggerd.model.errors import InvalidValue
from triggerd.model.values import MAX_NESTING, parse_json

Row = dict[str, Any]


class Unreadable:
    """Stands for a record of which nothing could be read."""


Item = tuple[str, Row] | Unreadable | None  # a row has its table; None is a stretch without a row

_SPACE = re.compile(r"[ \t\r\n\ufeff]*")  # files that were joined with `cat` keep their byte-order marks
_AFTER_ITEM = re.compile(r"[ \t\r\n]*([,\]])[ \t\r\n]*")
_LONG_LINE = 2**14
_scanner = json.JSONDecoder()  # only finds where a row ends


def read_json_rows(text: str) -> Iterator[Row | None]:
    """Objects and arrays of objects, one after another. That covers JSON lines and indented JSON alike.

    Each reader gives None for a stretch without a row, so that the caller gets to rest in a long one.
    """
    at = _skip_space(text, 0)
    while at < len(text):
        if text[at] != "[":
            row, at = _read_line(text, at) or _read_row(text, at)
            yield row
        elif text.startswith("]", at := _skip_space(text, at + 1)):
            at += 1
            yield None
        else:
            while True:
                row, at = _read_row(text, at)
                yield row
                if not (separator := _AFTER_ITEM.match(text, at)):
                    raise _fault(text, _skip_space(text, at), "not valid JSON: expected ',' or ']'")
                at = separator.end()
                if separator[1] == "]":
                    break
        at = _skip_space(text, at)


def _skip_space(text: str, at: int) -> int:
    space = _SPACE.match(text, at)
    return space.end() if space else at


def _read_line(text: str, start: int) -> tuple[Row, int] | None:
    """The usual row has a line to itself, and then need not be parsed twice."""
    end = text.find("\n", start, start + _LONG_LINE)
    if end < 0 or text[start] != "{" or text[end - 1] not in "}\r":
        return None
    try:
        return parse_json(text[start:end], exact=True), end
    except InvalidValue:
        return None


def _read_row(text: str, start: int) -> tuple[Row, int]:
    if not text.startswith("{", start):
        raise _fault(text, start, 'expected a row, which is a JSON object such as {"body": "text"}')
    try:
        end = _scanner.raw_decode(text, start)[1]
        return parse_json(text[start:end], exact=True), end
    except json.JSONDecodeError as error:
        # A line that was cut short is only noticed on the next, so name the line that its row starts on.
        detail = f"{error.msg.removesuffix(' at')} at line {error.lineno}, column {error.colno}"
        raise _fault(text, start, f"not valid JSON ({detail})") from None
    except RecursionError:
        raise _fault(text, start, f"nested more than {MAX_NESTING} levels deep") from None
    except ValueError as error:
        raise _fault(text, start, str(error)) from None


def _fault(text: str, at: int, cause: str) -> InvalidValue:
    line = text.count("\n", 0, at) + 1
    return InvalidValue(f"line {line}: {cause}")
