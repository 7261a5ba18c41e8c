"""Cuts a large body into pieces, between which other threads can run."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeVar, cast

SLICE = 2**16

T = TypeVar("T", bound=Sequence[Any])


def slices(data: T, size: int = SLICE) -> Iterator[T]:
    for start in range(0, len(data), size):
        yield cast(T, data[start : start + size])
