"""What the modules for single tables share."""

import sqlite3
from collections.abc import Iterable
from typing import Any

import msgspec

from triggerd.model.values import keep_text

LISTED = (
    "(SELECT value FROM json_each(CAST(? AS TEXT)))"  # an IN list of any length, bound as one `encode`d list
)
_OUTPUTS = msgspec.json.Decoder(float_hook=keep_text)


class Table:
    __slots__ = ("db",)

    def __init__(self, db: sqlite3.Connection) -> None:
        self.db = db


def one_of(words: Iterable[str]) -> str:
    """An IN list of words from the model's vocabulary. Never for text from outside."""
    return f"({', '.join(map(repr, sorted(words)))})"


def encode(value: Any) -> bytes | None:
    return None if value is None else msgspec.json.encode(value)


def decode(data: bytes | str | None) -> Any:
    return None if data is None else msgspec.json.decode(data)


def decode_output(data: bytes | None) -> Any:
    """A job's output can go on to another job, so its numbers keep their text."""
    return None if data is None else _OUTPUTS.decode(data)
