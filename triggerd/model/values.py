"""JSON values from outside: how they are read, written and looked into."""

from collections.abc import Iterable
from typing import Any

import msgspec

from triggerd.model.errors import InvalidValue

MAX_NESTING = 64


def parse_json(data: bytes | str) -> Any:
    """The one way in for JSON, so that whatever is accepted can also be stored and shown."""
    if isinstance(data, str):
        data = data.encode(errors="replace")
    try:
        value = _decode(data)
    except RecursionError:
        raise _too_deep() from None
    except ValueError as error:
        raise InvalidValue(f"not valid JSON: {error}") from None
    if data.count(b"{") + data.count(b"[") > MAX_NESTING:
        check_nesting(value)
    return value


def _decode(data: bytes) -> Any:
    try:
        return msgspec.json.decode(data)
    except (msgspec.DecodeError, UnicodeDecodeError):
        import json

        # The slow path reads a BOM, UTF-16, NaN and half a surrogate pair, and its errors name the line.
        text = data.decode(json.detect_encoding(data), errors="replace")
        value = json.loads(text, parse_constant=lambda _: None)
        return msgspec.json.decode(
            json.dumps(value, ensure_ascii=False, allow_nan=False).encode(errors="replace")
        )


def check_nesting(value: Any) -> None:
    level = [value] if isinstance(value, dict | list) else []
    for _ in range(MAX_NESTING):
        level = [
            child
            for parent in level
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(child, (dict, list))
        ]
        if not level:
            return
    raise _too_deep()


def _too_deep() -> InvalidValue:
    return InvalidValue(f"nested more than {MAX_NESTING} levels deep")


def to_json(value: Any) -> str:
    return msgspec.json.encode(value).decode()


def lookup(value: Any, path: Iterable[str]) -> Any:
    """What a dotted path leads to, or None. A number indexes a list."""
    for key in path:
        if isinstance(value, dict):
            value = value.get(key)
        elif isinstance(value, list) and key.isdecimal() and len(key) < 10 and int(key) < len(value):
            value = value[int(key)]
        else:
            return None
    return value


def with_defaults(value: Any, defaults: Any) -> Any:
    """A fire's input over a trigger's static one: it replaces it, unless both are objects."""
    if isinstance(value, dict) and isinstance(defaults, dict):
        return defaults | value
    return defaults if value is None else value
