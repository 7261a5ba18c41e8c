"""Splits a predicate into tokens, and words its errors."""

import re
from typing import NamedTuple

from triggerd.model.errors import InvalidValue
from triggerd.model.text import quoted

MAX_LENGTH = 10_000
KEYWORDS = ("AND", "OR", "NOT", "IN", "LIKE", "GLOB", "ESCAPE", "BETWEEN", "IS", "NULL", "TRUE", "FALSE")

KEY = r"[\w$@-]+|`[^`\n]+`"
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    | (?P<number>[-+]?(?:[0-9]{{1,40}}(?:\.[0-9]{{0,40}})?|\.[0-9]{{1,40}})
        (?:[eE][-+]?[0-9]{{1,3}})?(?![\w.-]))
    | (?P<string>'(?:[^']|'')*+'|"(?:[^"]|"")*+")
    | (?P<path>(?![\d-])(?:{KEY})(?:\.(?:{KEY}))*)
    | (?P<symbol><=|>=|<>|!=|==|[=<>(),:])""",
    re.VERBOSE,
)
_HINTS = {
    character: hint
    for characters, hint in [
        ("'\"`", "this quote is never closed; to put a quote inside a string, double it"),
        ("\u2018\u2019\u201c\u201d\u201e", "this is a curly quote; write a straight one"),
        ("&", "write AND"),
        ("|", "write OR"),
        ("!", "write NOT, or != for 'differs'"),
        ("~", "there are no regular expressions; use LIKE or GLOB"),
        ("[", "index a list with a dot, as in commits.0.id, and write a choice as IN ('a', 'b')"),
        ("{", "write a path without braces, as in body.action"),
        (".", "a key must follow the dot; put an odd key in `backticks`"),
        ("+-*/%", "there is no arithmetic; put text and patterns in quotes"),
    ]
    for character in characters
}


class Token(NamedTuple):
    kind: str  # "number", "string", "path", "end", or the keyword or symbol itself
    text: str
    offset: int


def tokenize(text: str) -> list[Token]:
    if len(text) > MAX_LENGTH:
        raise InvalidValue(f"the predicate is longer than {MAX_LENGTH:,} characters; shorten it")
    tokens, offset = [], 0
    while offset < len(text):
        match = _TOKEN.match(text, offset)
        if not match:
            hint = _HINTS.get(text[offset], "this is no path, number or operator; put text in quotes")
            raise fault(text, offset, hint)
        kind, upper = match.lastgroup or "", match[0].upper()
        if kind != "space":
            tokens.append(Token(upper if kind == "symbol" or upper in KEYWORDS else kind, match[0], offset))
        offset = match.end()
    return [*tokens, Token("end", "", len(text.rstrip()))]


def fault(text: str, offset: int, problem: str) -> InvalidValue:
    column = offset - text.rfind("\n", 0, offset)
    number = text.count("\n", 0, offset) + 1
    line = f"line {number}, " if "\n" in text.strip() else ""
    rest = text[offset:].partition("\n")[0].rstrip()
    return InvalidValue(f"{line}column {column}, at {quoted(rest, 24) if rest else 'the end'}: {problem}")
