"""Parses TOML, and explains the mistakes that people make in it."""

import re
from typing import Any

from triggerd.config.text import BadText, check_decoded, check_values_decoded, syntax_hint
from triggerd.model.text import printable, shorten

try:
    import tomli
except ImportError:  # the client finds its socket through this, and needs only the standard library
    import tomllib as tomli  # type: ignore[no-redef]

_MAX_DEPTH = 100
_TOO_DEEP = "not valid TOML: arrays or tables are nested too deeply"
_LONG_NUMBER = re.compile(
    r"(?m)(?:^|[=,\[])[ \t]*[-+]?(0x[0-9A-Fa-f_]{17,}|0o[0-7_]{22,}|0b[01_]{65,}|[1-9][0-9_]{19,})[ \t]*(?:$|[],}#])"
)
_PLACE = re.compile(r" \(at (?:line (\d+), column (\d+)|end of document)\)$")
_SINGLE_BRACKETS = re.compile(r"(?m)^[ \t]*\[[ \t]*triggers?[ \t]*\]")
_ADVICE = {
    "Invalid value": 'text needs quotes, as in key = "value"',
    "Expected newline": 'text and durations need quotes, as in "30s", and a quote inside them needs \\"',
    "Unescaped '\\'": "double the backslash, or put the text in 'single quotes'",
    "Illegal character '\\n'": 'close the quote, or use """three quotes""" for several lines',
    "Cannot overwrite a value": "this key is already set; a new trigger starts with [[triggers]]",
}


class WrittenFloat(float):
    """A number that can also be a word, as in `env.PYTHON = 3.10`."""

    text: str

    def __new__(cls, text: str) -> "WrittenFloat":
        number = super().__new__(cls, text)
        number.text = text
        return number


def parse_toml(text: str, floats: type[float] = float) -> dict[str, Any]:
    try:
        document = tomli.loads(text, parse_float=floats)
    except tomli.TOMLDecodeError as error:
        raise _explained(str(error), text) from None
    except RecursionError:
        raise BadText(_TOO_DEEP) from None
    except ValueError:
        raise _too_long(text) from None
    _check_bounds(document, text)
    check_values_decoded(text, document)
    return document


def _check_bounds(document: dict[str, Any], text: str) -> None:
    """Dotted keys and hexadecimal get past tomli's own limits, and Python cannot even print the result."""
    level: list[Any] = [document]
    for _ in range(_MAX_DEPTH):
        values = [
            value
            for parent in level
            for value in (parent.values() if type(parent) is dict else parent)
            if type(value) is not str
        ]
        if any(type(value) is int and value.bit_length() > 64 for value in values):
            raise _too_long(text)
        if not (level := [value for value in values if type(value) in (dict, list)]):
            return
    raise BadText(_TOO_DEEP)


def _too_long(text: str) -> BadText:
    number = _LONG_NUMBER.search(text)
    line = text.count("\n", 0, number.start(1)) + 1 if number else None
    return BadText("not valid TOML: a number has too many digits for 64 bits; put it in quotes", line)


def _explained(message: str, text: str) -> BadText:
    lines, place = text.split("\n"), _PLACE.search(message)
    line, column = (int(place[1]), int(place[2])) if place and place[1] else (len(lines), len(lines[-1]) + 1)
    check_decoded(lines[line - 1].partition("#")[0], line)
    cause = _PLACE.sub("", message)
    if cause.startswith("Cannot") and "[" in lines[line - 1] and _SINGLE_BRACKETS.search(text):
        advice = "write [[triggers]], with double brackets, above each trigger"
    else:
        usual = (advice for start, advice in _ADVICE.items() if cause.startswith(start))
        advice = syntax_hint(lines[line - 1]) or next(usual, "")
    message = f"not valid TOML at line {line}, column {column}: {printable(shorten(cause, 120))}"
    return BadText(f"{message}; {advice}" if advice else message, line)


def parse_table(text: str, name: str) -> dict[str, Any]:
    """One top-level table. Where it has a header of its own, the rest of the file may be huge or broken."""
    header = re.search(rf"(?mi)^[ \t]*\[[ \t]*{name}[ \t]*\]", text)
    if header and not any(text.count(quotes, 0, header.start()) % 2 for quotes in ('"""', "'''")):
        following = re.compile(r"(?m)^[ \t]*\[").search(text, header.end())
        return parse_toml(text[header.end() : following.start() if following else None])
    if name not in text.lower():
        return {}
    tables = (value for key, value in parse_toml(text).items() if key.lower() == name)
    return next((table for table in tables if isinstance(table, dict)), {})
