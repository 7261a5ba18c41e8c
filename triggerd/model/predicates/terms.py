"""What each part of a predicate means, as a closure over the document. None is SQL's NULL."""

import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from msgspec import Raw

from triggerd.model.templates import as_text
from triggerd.model.values import lookup, opened, parsed

Evaluate = Callable[[dict[str, Any]], Any]
Comparison = Callable[[Any, Any], bool]

COMPARISONS: dict[str, Comparison] = {
    "=": operator.eq, "==": operator.eq, "!=": operator.ne, "<>": operator.ne,
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
}  # fmt: skip
_NUMERAL = re.compile(r"[-+]?(?:([0-9]+)|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)")
_MAX_NUMERAL = 100
_BOOLEANS = {"true": True, "false": False}


class Term(NamedTuple):
    evaluate: Evaluate
    is_condition: bool = False  # gives only True, False or None
    is_literal: bool = False

    @property
    def constant(self) -> Any:
        return self.evaluate({}) if self.is_literal else None


def literal(value: Any) -> Term:
    return Term(lambda _: value, is_literal=True)


def path(keys: tuple[str, ...]) -> Term:
    first, rest = keys[0], keys[1:]
    if keys == ("raw_body",):
        return Term(lambda document: as_text(document.get(first)) if first in document else None)
    if not rest:
        return Term(lambda document: opened(value) if type(value := document.get(first)) is Raw else value)
    return Term(lambda document: lookup(document.get(first), rest))


def number_in(text: str) -> int | float | None:
    match = _NUMERAL.fullmatch(text.strip()) if len(text) <= _MAX_NUMERAL else None
    return None if not match else int(match[0]) if match[1] else float(match[0])


def _read_as(other: float, text: str) -> float | None:
    """Headers, query values and many log fields are text whatever they hold, so text may be a number."""
    if isinstance(other, bool) and len(text) <= len("false") and text.lower() in _BOOLEANS:
        return _BOOLEANS[text.lower()]
    return number_in(text)


def _number(value: Any) -> Any:
    """One that keeps its text, such as 1.10, still compares by its value."""
    return float(bytes(value)) if type(value) is Raw else value


def _compare(comparison: Comparison, left: Any, right: Any) -> bool | None:
    if left is None or right is None:
        return None
    left, right = _number(left), _number(right)
    if isinstance(left, str):
        if isinstance(right, str):
            return comparison(left, right)
        if isinstance(right, (int, float)) and (number := _read_as(right, left)) is not None:
            return comparison(number, right)
    elif isinstance(left, (int, float)):
        number = _read_as(left, right) if isinstance(right, str) else right
        if isinstance(number, (int, float)):
            return comparison(left, number)
    # Values of unlike kinds differ, but neither is the greater.
    return comparison(left, right) if comparison in (operator.eq, operator.ne) else None


def compared(symbol: str, left: Term, right: Term) -> Term:
    comparison, read, read_other = COMPARISONS[symbol], left.evaluate, right.evaluate
    if (constant := right.constant) is None:
        return Term(lambda document: _compare(comparison, read(document), read_other(document)), True)
    kind = type(constant)

    def evaluate(document: dict[str, Any]) -> bool | None:
        value = read(document)
        return comparison(value, constant) if type(value) is kind else _compare(comparison, value, constant)

    return Term(evaluate, True)


def same(left: Term, right: Term) -> Term:
    """IS: equality that is never NULL."""
    if isinstance(wanted := right.constant, bool):
        verdict = truth(left)
        return Term(lambda document: verdict(document) is wanted, True)
    read, read_other = left.evaluate, right.evaluate

    def evaluate(document: dict[str, Any]) -> bool:
        value, other = read(document), read_other(document)
        return value is other or _compare(operator.eq, value, other) is True

    return Term(evaluate, True)


def between(subject: Term, low: Term, high: Term) -> Term:
    def evaluate(document: dict[str, Any]) -> bool | None:
        value = subject.evaluate(document)  # once: twice at each level of nesting would be exponential
        above = _compare(operator.ge, value, low.evaluate(document))
        below = _compare(operator.le, value, high.evaluate(document))
        return False if below is False else above and below

    return Term(evaluate, True)


def among(subject: Term, choices: list[Term]) -> Term:
    read, constants = subject.evaluate, frozenset(choice.constant for choice in choices)
    kinds = {type(choice.constant) for choice in choices}
    only_kind = kinds.pop() if kinds in ({str}, {int}) else None

    def evaluate(document: dict[str, Any]) -> bool | None:
        value = read(document)
        if type(value) is only_kind:
            return value in constants
        verdicts = [_compare(operator.eq, value, choice.evaluate(document)) for choice in choices]
        return True if True in verdicts else None if None in verdicts else False

    return Term(evaluate, True)


def has(subject: Term, wanted: Any) -> Term:
    read, text = subject.evaluate, as_text(wanted)
    # Every spelling is worked out here, so that a long list is searched without a call for each item.
    spellings = (wanted, text, number_in(text), _BOOLEANS.get(text))
    items = {item for item in spellings if _compare(operator.eq, item, wanted)}

    def evaluate(document: dict[str, Any]) -> bool | None:
        value = read(document)
        if wanted is None or not isinstance(value, (list, tuple, dict)):
            return _compare(operator.eq, value, wanted)
        if any(item in value for item in items):
            return True
        return Raw in map(type, value) and any(
            _compare(operator.eq, parsed(item), wanted) for item in value if type(item) is Raw
        )

    return Term(evaluate, True)


def truth(term: Term) -> Evaluate:
    """A value where a condition is wanted is true if it is, or spells, `true` or a number other than 0."""
    if term.is_condition:
        return term.evaluate
    read = term.evaluate

    def evaluate(document: dict[str, Any]) -> bool | None:
        if (value := read(document)) is None:
            return None
        number = _read_as(True, value) if isinstance(value, str) else _number(value)
        return isinstance(number, (int, float)) and number != 0

    return evaluate


def negated(term: Term) -> Term:
    verdict = truth(term)
    return Term(lambda document: None if (found := verdict(document)) is None else not found, True)


def joined(parts: list[Term], *, settled_by: bool) -> Term:
    """OR, which one true part settles, or AND, which one false part does."""
    if len(parts) == 1:
        return parts[0]
    verdicts = [truth(part) for part in parts]

    def evaluate(document: dict[str, Any]) -> bool | None:
        result: bool | None = not settled_by
        for verdict in verdicts:
            found: bool | None = verdict(document)
            if found is settled_by:
                return settled_by
            if found is None:
                result = None
        return result

    return Term(evaluate, True)


def on_text(function: Callable[[str], Any], subject: Term, *, is_condition: bool = False) -> Term:
    """Apply `function` to a value as a template would write it."""
    read = subject.evaluate

    def evaluate(document: dict[str, Any]) -> Any:
        if (value := read(document)) is None:
            return None
        return function(value if type(value) is str else as_text(value))

    return Term(evaluate, is_condition)


def _length(subject: Term) -> Term:
    def evaluate(document: dict[str, Any]) -> int | None:
        if (value := subject.evaluate(document)) is None:
            return None
        return len(value if isinstance(value, (list, tuple, dict)) else as_text(value))

    return Term(evaluate)


def coalesce(choices: list[Term]) -> Term:
    def evaluate(document: dict[str, Any]) -> Any:
        for choice in choices:
            if (value := choice.evaluate(document)) is not None:
                return value
        return None

    return Term(evaluate)


FUNCTIONS: dict[str, Callable[[Term], Term]] = {
    "lower": lambda subject: on_text(str.lower, subject),
    "upper": lambda subject: on_text(str.upper, subject),
    "length": _length,
}
