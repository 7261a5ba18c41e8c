"""The grammar of predicates. Each rule returns its part already compiled."""

import re
from collections.abc import Callable
from typing import Any

from triggerd.model.errors import InvalidValue, did_you_mean
from triggerd.model.predicates import terms
from triggerd.model.predicates.patterns import glob_matcher, like_matcher
from triggerd.model.predicates.terms import Evaluate, Term
from triggerd.model.predicates.tokens import KEY, KEYWORDS, Token, fault, tokenize

MAX_NESTING = 32
MAX_SCANS = 100  # of the operations that go through a whole value, which may be megabytes

_CONSTANTS = {"NULL": None, "TRUE": True, "FALSE": False}
_OTHER_LANGUAGES = {
    "CONTAINS": "write LIKE '%text%', or list:\"item\" for a list",
    "HAS": 'write list:"item"',
    "ILIKE": "write LIKE, which ignores letter case",
    "REGEXP": "there are no regular expressions; use LIKE or GLOB",
}


class Parser:
    def __init__(self, text: str) -> None:
        self.readers: dict[str, Evaluate] = {}
        self._text = text
        self._ahead = tokenize(text)[::-1]
        self._depth = 0
        self._scans = 0

    def parse(self) -> Evaluate:
        term = self._any_of()
        self._expect("end", "an operator such as =, AND or OR")
        return terms.truth(term)

    def _any_of(self) -> Term:
        return terms.joined(self._separated(self._all_of, "OR"), settled_by=True)

    def _all_of(self) -> Term:
        return terms.joined(self._separated(self._negation, "AND"), settled_by=False)

    def _negation(self) -> Term:
        return terms.negated(self._nested(self._negation)) if self._take("NOT") else self._test()

    def _test(self) -> Term:
        subject = self._value()
        if operator := self._take(*terms.COMPARISONS):
            return terms.compared(operator.kind, subject, self._value())
        if self._take(":"):
            self._count_scan()
            return terms.has(subject, self._literal('a value in quotes, as in labels:"nightly"'))
        if self._take("IS"):
            negate = self._take("NOT")
            test = terms.same(subject, self._value())
        else:
            negate = self._take("NOT")
            if not negate and self._next.kind not in ("IN", "BETWEEN", "LIKE", "GLOB"):
                return subject
            test = self._worded_test(subject)
        return terms.negated(test) if negate else test

    def _worded_test(self, subject: Term) -> Term:
        if self._take("IN"):
            self._expect("(", "a list in brackets, as in IN ('a', 'b')")
            return terms.among(subject, self._arguments())
        if self._take("BETWEEN"):
            low = self._value()
            self._expect("AND", "AND and the upper bound")
            return terms.between(subject, low, self._value())
        like = self._take("LIKE")
        if not like:
            self._expect("GLOB", "IN, LIKE, GLOB or BETWEEN after NOT")
        self._count_scan()
        # A pattern from the event would let its sender choose how long matching takes.
        pattern = self._expect("string", "a pattern in quotes")
        escape = None
        if like and self._take("ESCAPE"):
            escape = _unquoted(self._expect("string", "one character in quotes"))
        try:
            matcher = like_matcher(_unquoted(pattern), escape) if like else glob_matcher(_unquoted(pattern))
        except InvalidValue as error:
            raise self._fault(pattern, str(error)) from None
        return terms.on_text(matcher, subject, is_condition=True)

    def _value(self) -> Term:
        if self._take("("):
            term = self._nested(self._any_of)
            self._expect(")", "a closing bracket")
            return term
        if name := self._take("path"):
            return self._call(name) if self._take("(") else self._path(name)
        return terms.literal(self._literal("a path such as body.action, a 'string' or a number"))

    def _literal(self, wanted: str) -> Any:
        if token := self._take(*_CONSTANTS):
            return _CONSTANTS[token.kind]
        if token := self._take("number"):
            return terms.number_in(token.text)
        return _unquoted(self._expect("string", wanted))

    def _path(self, token: Token) -> Term:
        term = terms.path(tuple(key.strip("`") for key in re.findall(KEY, token.text)))
        self.readers[token.text] = term.evaluate
        return term

    def _call(self, token: Token) -> Term:
        name, known = token.text.lower(), [*terms.FUNCTIONS, "coalesce"]
        if name not in known:
            raise self._fault(token, f"the functions are {', '.join(known)}.{did_you_mean(name, known)}")
        arguments = self._arguments()
        if name == "coalesce":
            if len(arguments) < 2:
                raise self._fault(token, "coalesce takes two or more values")
            return terms.coalesce(arguments)
        if len(arguments) != 1:
            raise self._fault(token, f"{name} takes one value")
        self._count_scan()
        return terms.FUNCTIONS[name](arguments[0])

    def _arguments(self) -> list[Term]:
        values = [] if self._next.kind == ")" else self._separated(lambda: self._nested(self._any_of), ",")
        self._expect(")", "a comma or a closing bracket")
        return values

    def _separated(self, rule: Callable[[], Term], separator: str) -> list[Term]:
        parts = [rule()]
        while self._take(separator):
            parts.append(rule())
        return parts

    def _nested(self, rule: Callable[[], Term]) -> Term:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self._fault(self._next, f"this is nested more than {MAX_NESTING} deep; flatten it")
        term = rule()
        self._depth -= 1
        return term

    def _count_scan(self) -> None:
        self._scans += 1
        if self._scans > MAX_SCANS:
            problem = f"there are more than {MAX_SCANS} patterns, functions and ':' tests; use IN (...)"
            raise self._fault(self._next, problem)

    @property
    def _next(self) -> Token:
        return self._ahead[-1]

    def _take(self, *kinds: str) -> Token | None:
        return self._ahead.pop() if self._next.kind in kinds else None

    def _expect(self, kind: str, wanted: str) -> Token:
        if token := self._take(kind):
            return token
        hint = "" if kind == "string" else _hint(self._next)  # there, a bare word is no misspelt keyword
        raise self._fault(self._next, f"expected {wanted}{hint}")

    def _fault(self, token: Token, problem: str) -> InvalidValue:
        return fault(self._text, token.offset, problem)


def _unquoted(token: Token) -> str:
    quote = token.text[0]
    return token.text[1:-1].replace(quote * 2, quote)


def _hint(token: Token) -> str:
    if token.kind != "path":
        return ""
    if advice := _OTHER_LANGUAGES.get(token.text.upper()):
        return f"; {advice}"
    return "." + did_you_mean(token.text, [keyword.lower() for keyword in KEYWORDS])
