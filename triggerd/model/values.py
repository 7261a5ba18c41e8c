"""JSON values from outside: how they are read, written and looked into.

An event's value may hold `msgspec.Raw`, which is JSON that is written out just as it came. That is how a
number such as 1.10 keeps its text, and how most of a large document is never parsed at all.
"""

import codecs
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import msgspec
from msgspec import Raw

from triggerd.model.errors import InvalidValue

MAX_NESTING = 64
_MOST_MEMBERS = 1000  # of a large object or list that it is worth keeping track of
SMALL = 256 * 2**10  # bytes that take a millisecond or two to verify and parse


def keep_text(text: str) -> float | Raw:
    """The `float_hook` of every decoder that reads an event's values."""
    number = float(text)
    return number if "e" not in text and repr(number) == text else Raw(text)


_PLAIN = msgspec.json.Decoder()
_EXACT = msgspec.json.Decoder(float_hook=keep_text)
_UNPARSED = msgspec.json.Decoder(Raw)
_MEMBERS = msgspec.json.Decoder(dict[str, Raw])
_ITEMS = msgspec.json.Decoder(list[Raw])


def parse_json(data: bytes | str, *, exact: bool = False) -> Any:
    """The one way in for JSON, so that whatever is accepted can also be stored and shown.

    With `exact`, which is for what goes on to a job, a number keeps its text.
    """
    if isinstance(data, str):
        data = data.encode(errors="replace")
    try:
        value = _decode(data, _EXACT if exact else _PLAIN)
    except RecursionError:
        raise _too_deep() from None
    except ValueError as error:
        raise InvalidValue(f"not valid JSON: {error}") from None
    if data.count(b"{") + data.count(b"[") > MAX_NESTING:
        check_nesting(value)
    return value


def _decode(data: bytes, decoder: "msgspec.json.Decoder[Any]") -> Any:
    try:
        return decoder.decode(data)
    except (msgspec.DecodeError, UnicodeDecodeError):
        import json

        # The slow path reads a BOM, UTF-16, NaN and half a surrogate pair, and its errors name the line.
        text = data.decode(json.detect_encoding(data), errors="replace")
        return decoder.decode(
            msgspec.json.encode(_mended(json.loads(text, parse_float=Raw, parse_constant=lambda _: None)))
        )


def _mended(value: Any) -> Any:
    if isinstance(value, dict):
        return {_mended(key): _mended(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_mended(item) for item in value]
    return value.encode(errors="replace").decode() if isinstance(value, str) else value


def unparsed(data: bytes) -> Raw | None:
    """A view of `data` without its outer spaces, if it is strict JSON in UTF-8."""
    try:
        raw = _UNPARSED.decode(data)
        if not data.isascii():
            decoder = codecs.getincrementaldecoder("utf-8")()
            for start in range(0, len(data), SMALL):
                decoder.decode(data[start : start + SMALL])
    except (ValueError, RecursionError):
        return None
    return raw


def outline(raw: Raw, levels: int = 4) -> Any:
    """A large document with only its large objects opened, so that `lookup` need not search it again."""
    if len(raw) <= SMALL or not levels or _first(raw) != b"{":
        return raw
    budget = iter(range(_MOST_MEMBERS))

    def counted(_: type, key: str) -> _Key:
        if next(budget, None) is None:
            raise OverflowError
        return _Key(key)

    try:
        members = msgspec.json.decode(raw, type=dict[_Key, Raw], dec_hook=counted)
    except OverflowError:
        return raw
    return {str(key): outline(member, levels - 1) for key, member in members.items()}


class _Key(str):
    """msgspec asks a hook for each of these, which can then stop it."""


def _first(raw: Raw) -> bytes:
    return bytes(memoryview(raw)[:1])


def is_large_json(value: Any) -> bool:
    return type(value) is Raw and len(value) > SMALL and _first(value) != b'"'


def parsed(value: Any) -> Any:
    """`value`, unless it has yet to be parsed. A number that keeps its text stays as it is."""
    if type(value) is Raw:
        with suppress(ValueError, RecursionError):
            return _EXACT.decode(value)
        return None
    return value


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
    found = locate(value, path)
    return opened(found) if type(found) is Raw else found


def text_at(value: Any, *paths: str) -> str | None:
    """The first of these dotted paths that leads to a string which is not empty."""
    found = (lookup(value, path.split(".")) for path in paths)
    return next((text for text in found if isinstance(text, str) and text), None)


def locate(value: Any, path: Iterable[str]) -> Any:
    """As `lookup`, but what it finds may have yet to be parsed."""
    for key in path:
        if type(value) is Raw:
            value = _with_only(value, key) if is_large_json(value) else parsed(value)
        if isinstance(value, dict):
            value = value.get(key)
        elif isinstance(value, list) and key.isdecimal() and len(key) < 10 and int(key) < len(value):
            value = value[int(key)]
        else:
            return None
    return value


def _with_only(raw: Raw, key: str) -> Any:
    """Enough of a large object or list to look `key` up in, at no cost in memory for all the rest."""
    with suppress(ValueError, RecursionError):  # such as for a key that no struct can have
        if _first(raw) == b"{":
            return {key: _picker(key).decode(raw).value}
        if key.isdecimal() and (count := int(key) + 1) <= _MOST_MEMBERS:
            return list(msgspec.structs.astuple(_head(count).decode(raw)))
    return opened(raw) if _first(raw) == b"{" or key.isdecimal() else None


@lru_cache(maxsize=256)
def _picker(key: str) -> "msgspec.json.Decoder[Any]":
    return msgspec.json.Decoder(msgspec.defstruct("Member", [("value", Raw, None)], rename={"value": key}))


@lru_cache(maxsize=16)
def _head(count: int) -> "msgspec.json.Decoder[Any]":
    items = [(f"item{index}", Raw, None) for index in range(count)]
    return msgspec.json.Decoder(msgspec.defstruct("Head", items, array_like=True))


def opened(raw: Raw) -> Any:
    """As `parsed`, but of a large object or list only the first level."""
    if not is_large_json(raw):
        return parsed(raw)
    with suppress(ValueError, RecursionError):
        return (_MEMBERS if _first(raw) == b"{" else _ITEMS).decode(raw)
    return None


def with_defaults(value: Any, defaults: Any) -> Any:
    """A fire's input over a trigger's static one: it replaces it, unless both are objects."""
    if isinstance(defaults, dict) and is_large_json(value):
        value = opened(value)
    if isinstance(value, dict) and isinstance(defaults, dict):
        return defaults | value
    return defaults if value is None else value
