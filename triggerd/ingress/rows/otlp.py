"""OTLP log records as rows, and OTLP's JSON encoding.

Protobuf's own JSON parser is no use here: it would read the hex ids as base64.
"""

import math
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta, Raw, Struct

from triggerd.ingress.rows.json_rows import Row
from triggerd.model.bodies.charsets import decode_text
from triggerd.model.errors import InvalidValue
from triggerd.model.times import iso
from triggerd.model.values import MAX_NESTING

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


# Not strict, because integers come as strings.
_RESOURCES = msgspec.json.Decoder[_Resource | None](_Resource | None, strict=False)
_RECORDS = msgspec.json.Decoder[_Record | None](_Record | None, strict=False)


def read_otlp_json(data: bytes) -> Iterator[tuple[str, Row] | None]:
    place = ""
    try:
        for index, logs in enumerate(_outline(data).resource_logs or ()):
            yield None
            place = f"resourceLogs[{index}].resource"
            resource = _attributes(_parse(logs.resource, _RESOURCES) or _Resource())
            table = table_of(resource)
            for scope_index, scope in enumerate(logs.scope_logs or ()):
                yield None
                records = f"resourceLogs[{index}].scopeLogs[{scope_index}].logRecords"
                for record_index, raw in enumerate(scope.log_records or ()):
                    place = f"{records}[{record_index}]"
                    yield table, _row(_parse(raw, _RECORDS) or _Record(), resource)
    except RecursionError:
        raise InvalidValue(f"{place or 'the request'}: nested more than {MAX_NESTING} levels deep") from None
    except msgspec.DecodeError as error:
        raise InvalidValue(f"{place or 'not OTLP logs'}: {error}") from None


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
        at = re.search(r"\(byte ([0-9]+)\)", str(error))
        line = data.count(b"\n", 0, int(at[1]) if at else len(data)) + 1
        raise InvalidValue(f"line {line}: {error}") from None


def _parse(raw: Raw, decoder: "msgspec.json.Decoder[T]") -> T:
    try:
        return decoder.decode(raw)
    except (msgspec.DecodeError, UnicodeDecodeError):  # perhaps only for bytes that are not UTF-8
        return decoder.decode(bytes(raw).decode(errors="replace"))


def _row(record: _Record, resource: Row) -> Row:
    return log_row(
        nanoseconds=record.time_unix_nano or record.observed_time_unix_nano or 0,
        number=_severity_number(record.severity_number or 0),
        text=record.severity_text or "",
        body=_plain(record.body, 1),
        attributes=_attributes(record),
        resource=resource,
        trace=record.trace_id or "",
        span=record.span_id or "",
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
        raise RecursionError
    if value.array_value:
        return [_plain(item, depth + 1) for item in value.array_value.values or ()]
    if value.kvlist_value:
        return {pair.key: _plain(pair.value, depth + 1) for pair in value.kvlist_value.values or ()}
    return None
