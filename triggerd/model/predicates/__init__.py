"""Predicates: SQL `WHERE` expressions over the dotted paths of a JSON document."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from triggerd.model.predicates.parser import Parser
from triggerd.model.predicates.terms import Evaluate


@dataclass(frozen=True, slots=True, eq=False)
class Predicate:
    _verdict: Evaluate
    _readers: dict[str, Evaluate]

    def matches(self, document: dict[str, Any]) -> bool:
        """As in SQL, a verdict of NULL is no match."""
        return self._verdict(document) is True

    @property
    def paths(self) -> tuple[str, ...]:
        """The paths that it reads, in the order written."""
        return tuple(self._readers)

    def seen(self, document: dict[str, Any]) -> dict[str, Any]:
        """The value at each of its paths, to explain a verdict."""
        return {path: read(document) for path, read in self._readers.items()}


@lru_cache(maxsize=16384)
def compile_predicate(text: str) -> Predicate:
    """Raises InvalidValue, with the column at fault."""
    parser = Parser(text)
    return Predicate(parser.parse(), parser.readers)
