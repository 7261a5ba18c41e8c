"""OTLP log records as rows, and OTLP's JSON encoding.

Protobuf's own JSON parser is no use here: it would read the hex ids as base64.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta, Raw, Struct

from triggerd.ingress.rows.json_rows import Row
from triggerd.model.errors import InvalidValue
from triggerd.model.times import iso
from triggerd.model.values import MAX_NESTING, parse_json

T = TypeVar("T")
Nanoseconds = Annotated[int, Meta(ge=0, le=2**63 - 1)]
HexId = Annotated[str, Meta(pattern="^[0-9a-fA-F]*$")]

_SEVERITIES = ("TRACE", "DEBUG", "INFO", "WARN", "ERROR", "FATAL")
# Exporters that use protobuf's general JSON writer spell the number as its enum's name.
_SEVERITY_NUMBERS = {str(number): number for number in range(25)} | {
    f"SEVERITY_NUMBER_{name}{step}": 4 * level + offset
    for level, name in enumerate(_SEVERITIES)
    for offset, step in enumerate(("", "2", "3", "4"), 1)
}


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
    }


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


# The outline only finds each resource and record. They are parsed later, one at a time.
class _ScopeLogs(_Message):
    log_records: list[Raw] | None = None


class _ResourceLogs(_Message):
    resource: Raw = Raw(b"{}")
    scope_logs: list[_ScopeLogs] | None = None


class _Outline(_Message):
    resource_logs: list[_ResourceLogs] | None = None


def read_otlp_json(data: bytes) -> Iterator[tuple[str, Row]]:
    for index, logs in enumerate(_outline(data).resource_logs or ()):
        resource = _attributes(_parse(logs.resource, _Resource, f"resourceLogs[{index}].resource").attributes)
        table = table_of(resource)
        for scope_index, scope in enumerate(logs.scope_logs or ()):
            place = f"resourceLogs[{index}].scopeLogs[{scope_index}].logRecords"
            for record_index, raw in enumerate(scope.log_records or ()):
                yield table, _row(_parse(raw, _Record, f"{place}[{record_index}]"), resource)


def _outline(data: bytes) -> _Outline:
    try:
        try:
            return msgspec.json.decode(data or b"{}", type=_Outline)
        except (
            msgspec.DecodeError,
            UnicodeDecodeError,
        ):  # the slower reader forgives more, and names the line
            return msgspec.json.decode(msgspec.json.encode(parse_json(data)), type=_Outline)
    except RecursionError:
        raise InvalidValue(f"nested more than {MAX_NESTING} levels deep") from None
    except msgspec.ValidationError as error:
        raise InvalidValue(f"not OTLP logs: {error}") from None


def _parse(raw: Raw, kind: type[T], place: str) -> T:
    try:
        return msgspec.convert(parse_json(bytes(raw)) or {}, kind, strict=False)  # integers come as strings
    except (InvalidValue, msgspec.ValidationError) as error:
        raise InvalidValue(f"{place}: {error}") from None


def _row(record: _Record, resource: Row) -> Row:
    return log_row(
        nanoseconds=record.time_unix_nano or record.observed_time_unix_nano or 0,
        number=_severity_number(record.severity_number or 0),
        text=record.severity_text or "",
        body=_plain(record.body),
        attributes=_attributes(record.attributes),
        resource=resource,
        trace=record.trace_id or "",
        span=record.span_id or "",
    )


def _severity_number(value: int | str) -> int:
    return value if isinstance(value, int) else _SEVERITY_NUMBERS.get(value, 0)


def _attributes(pairs: list[_Pair] | None) -> Row:
    return {pair.key: _plain(pair.value) for pair in pairs or ()}


def _plain(value: _Value | None) -> Any:
    if value is None:
        return None
    for scalar in (value.string_value, value.int_value, value.bool_value, value.bytes_value):
        if scalar is not None:
            return scalar
    if value.double_value is not None:
        return finite(value.double_value)
    if value.array_value:
        return [_plain(item) for item in value.array_value.values or ()]
    return _attributes(value.kvlist_value.values) if value.kvlist_value else None
