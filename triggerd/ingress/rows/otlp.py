"""OTLP log records as rows, and OTLP's JSON encoding.

Protobuf's own JSON parser is no use here: it would read the hex ids as base64.
"""

import json
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, lru_cache
from typing import Annotated, Any, TypeVar, cast

import msgspec
from msgspec import Meta, Raw, Struct

from triggerd.ingress.rows.json_rows import Item, Row, Unreadable
from triggerd.model.bodies.charsets import decode_text
from triggerd.model.errors import InvalidValue
from triggerd.model.times import iso
from triggerd.model.values import MAX_NESTING, parse_json

Nanoseconds = Annotated[int, Meta(ge=0, le=2**63 - 1)]
HexId = Annotated[str, Meta(pattern="^[0-9a-fA-F]*$")]

_SEVERITIES = ("TRACE", "DEBUG", "INFO", "WARN", "ERROR", "FATAL")
# Exporters that use protobuf's general JSON writer spell the number as its enum's name.
_SEVERITY_NUMBERS = {str(number): number for number in range(25)} | {
    f"SEVERITY_NUMBER_{name}{step}": 4 * level + offset
    for level, name in enumerate(_SEVERITIES)
    for offset, step in enumerate(("", "2", "3", "4"), 1)
}
# Group 1 is half a surrogate pair. The rest is matched only to be stepped over.
_ESCAPE = re.compile(r"\\(?:\\|u[dD][89abAB]..\\u[dD][c-fC-F]..|(u[dD][89a-fA-F]..))")


def table_of(resource: Row) -> str:
    return f"opentelemetry/logs/{resource.get('service.name') or 'unknown_service'}"


def log_row(
    *,
    nanoseconds: int,
    number: int,
    text: str,
    body: Any,
    attributes: Row,
    resource: Row,
    trace: str,
    span: str,
    event: str,
    scope: Row,
) -> Row:
    return {
        "time": f"{_second(nanoseconds // 10**9)}.{nanoseconds // 10**6 % 1000:03}Z" if nanoseconds else None,
        "severity": _SEVERITIES[(number - 1) // 4] if 1 <= number <= 24 else text.upper() or None,
        "severity_number": number,
        "body": body,
        "attributes": attributes,
        "resource": resource,
        "trace_id": trace.lower() or None,
        "span_id": span.lower() or None,
        "event_name": event or None,
        "scope": scope,
    }


def scope_of(name: str | None, version: str | None) -> Row:
    return {"name": name or None, "version": version or None}


@lru_cache(maxsize=64)
def _second(seconds: int) -> str:
    """Cached, because neighbouring records share it and formatting is a third of a record's cost."""
    return iso(seconds).partition(".")[0]


def finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


class _Message(Struct, rename="camel", gc=False):
    """Protobuf's JSON allows null for any field."""


class _Value(_Message):
    string_value: str | None = None
    bool_value: bool | None = None
    int_value: int | None = None
    double_value: float | None = None
    bytes_value: str | None = None
    array_value: "_Array | None" = None
    kvlist_value: "_Pairs | None" = None


class _Bare(_Value):
    """A body that was sent without its type."""

    value: Any = None


class _Pair(_Message):
    key: str = ""
    value: _Value | None = None


class _Array(_Message):
    values: list[_Value] | None = None


class _Pairs(_Message):
    values: list[_Pair] | None = None


class _Resource(_Message):
    attributes: list[_Pair] | None = None


class _Record(_Resource):
    time_unix_nano: Nanoseconds | None = None
    observed_time_unix_nano: Nanoseconds | None = None
    severity_number: int | str | None = None
    severity_text: str | None = None
    body: _Value | None = None
    trace_id: HexId | None = None
    span_id: HexId | None = None
    event_name: str | None = None


class _Scope(_Message):
    name: str | None = None
    version: str | None = None


# The outline only finds each resource and record. They are parsed later, one at a time.
class _ScopeLogs(_Message):
    scope: Raw = Raw(b"{}")
    log_records: list[Raw] | None = None


class _ResourceLogs(_Message):
    resource: Raw = Raw(b"{}")
    scope_logs: list[_ScopeLogs] | None = None


class _Outline(_Message):
    resource_logs: list[_ResourceLogs] | None = None


M = TypeVar("M", bound=_Message)


def read_otlp_json(data: bytes) -> Iterator[Item]:
    try:
        outline = _outline(data)
    except RecursionError:
        raise InvalidValue(f"the request is nested more than {MAX_NESTING} levels deep") from None
    except msgspec.DecodeError as error:
        raise InvalidValue(f"not OTLP logs: {error}") from None
    for logs in outline.resource_logs or ():
        yield None
        resource = _attributes(_parse(logs.resource, _Resource) or _Resource())
        table = table_of(resource)
        for scoped in logs.scope_logs or ():
            yield None
            named = _parse(scoped.scope, _Scope) or _Scope()
            scope = scope_of(named.name, named.version)
            for raw in scoped.log_records or ():
                record = _parse(raw, _Record)
                yield (table, _row(record, resource, scope)) if record else Unreadable()


def _outline(data: bytes) -> _Outline:
    try:
        return msgspec.json.decode(data or b"{}", type=_Outline)
    except msgspec.ValidationError:
        raise
    except (msgspec.DecodeError, UnicodeDecodeError):
        # A byte-order mark, UTF-16, or text that an exporter cut in the middle of an emoji.
        data = _ESCAPE.sub(lambda found: "\ufffd" if found[1] else found[0], decode_text(data)).encode()
    try:
        return msgspec.json.decode(data, type=_Outline)
    except msgspec.DecodeError as error:
        with suppress(ValueError):  # NaN, or a control character that was not escaped
            loose = json.loads(data, strict=False, parse_constant=lambda _: None)
            return msgspec.json.decode(msgspec.json.encode(loose), type=_Outline)
        at = re.search(r"\(byte ([0-9]+)\)", str(error))
        line = data.count(b"\n", 0, int(at[1]) if at else len(data)) + 1
        raise InvalidValue(f"line {line}: {error}") from None


@cache
def _decoder(kind: type[_Message]) -> "msgspec.json.Decoder[Any]":
    return msgspec.json.Decoder(kind, strict=False)  # integers come as strings


def _parse(raw: Raw, kind: type[M]) -> M | None:
    """An exporter never sends a refused batch again, so what is odd in a record is mended or left out."""
    with suppress(ValueError, RecursionError):
        return cast(M, _decoder(kind).decode(raw))
    try:
        members = msgspec.json.decode(bytes(raw).decode(errors="replace"), type=dict[str, Raw])
    except (ValueError, RecursionError):
        return None
    with suppress(ValueError, RecursionError):
        pairs = msgspec.json.decode(members.get("attributes", b"[]"), type=list[Raw])
        members["attributes"] = Raw(b"[%b]" % b",".join(pair for pair in pairs if _fits(pair, _Pair)))
    kept = {key: value for key, value in members.items() if _fits(msgspec.json.encode({key: value}), kind)}
    message: M = _decoder(kind).decode(msgspec.json.encode(kept))
    if isinstance(message, _Record) and "body" in members.keys() - kept:
        with suppress(InvalidValue):
            message.body = _Bare(value=parse_json(b"[%b]" % members["body"])[0])  # as deep as in its row
    return message


def _fits(data: bytes | Raw, kind: type[_Message]) -> bool:
    with suppress(ValueError, RecursionError):
        _decoder(kind).decode(data)
        return True
    return False


def _row(record: _Record, resource: Row, scope: Row) -> Row:
    return log_row(
        nanoseconds=record.time_unix_nano or record.observed_time_unix_nano or 0,
        number=_severity_number(record.severity_number or 0),
        text=record.severity_text or "",
        body=_plain(record.body, 1) if not isinstance(record.body, _Bare) else record.body.value,
        attributes=_attributes(record),
        resource=resource,
        trace=record.trace_id or "",
        span=record.span_id or "",
        event=record.event_name or "",
        scope=scope,
    )


def _severity_number(value: int | str) -> int:
    return value if isinstance(value, int) else _SEVERITY_NUMBERS.get(value, 0)


def _attributes(owner: _Resource) -> Row:
    return {pair.key: _plain(pair.value, 2) for pair in owner.attributes or ()}


def _plain(value: _Value | None, depth: int) -> Any:
    """`depth` counts the objects and lists around the value, its row included."""
    if value is None:
        return None
    if value.string_value is not None:
        return value.string_value
    for scalar in (value.int_value, value.bool_value, value.bytes_value):
        if scalar is not None:
            return scalar
    if value.double_value is not None:
        return finite(value.double_value)
    if depth >= MAX_NESTING:
        return None
    if value.array_value:
        return [_plain(item, depth + 1) for item in value.array_value.values or ()]
    if value.kvlist_value:
        return {pair.key: _plain(pair.value, depth + 1) for pair in value.kvlist_value.values or ()}
    return None
