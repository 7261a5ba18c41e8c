"""OTLP's protobuf encoding. Imported only once it is needed: the library takes several MiB."""

import base64
from collections.abc import Iterator, Sequence
from typing import Any

from google.protobuf.message import DecodeError
from opentelemetry.proto.common.v1.common_pb2 import AnyValue, KeyValue
from opentelemetry.proto.logs.v1.logs_pb2 import LogRecord
from opentelemetry.proto.resource.v1.resource_pb2 import Resource

from triggerd.ingress.rows.json_rows import Row
from triggerd.ingress.rows.otlp import finite, log_row, table_of
from triggerd.model.errors import InvalidValue

# Field numbers, from the request down to its records.
_RESOURCE_LOGS, _RESOURCE, _SCOPE_LOGS, _LOG_RECORDS = 1, 1, 2, 2
_VARINT, _DELIMITED, _FIXED_SIZES = 0, 2, {1: 8, 5: 4}  # wire types


def read_otlp_protobuf(data: bytes) -> Iterator[tuple[str, Row] | None]:
    """The library parses one record at a time. Given a large batch whole, it would stall the event loop."""
    try:
        for number, logs in _fields(memoryview(data)):
            yield None
            if number == _RESOURCE_LOGS:
                yield from _resource_logs(logs)
    except DecodeError:  # protobuf's limit on depth is below ours for JSON
        raise InvalidValue(
            "not OTLP logs in protobuf, or nested too deeply; check the Content-Type"
        ) from None


def _resource_logs(logs: memoryview) -> Iterator[tuple[str, Row] | None]:
    resource: Row = {}
    for number, value in _fields(logs):  # the resource may come after its records, and in parts
        yield None
        if number == _RESOURCE:
            resource |= _attributes(Resource.FromString(bytes(value)).attributes)
    table = table_of(resource)
    for number, scope in _fields(logs):
        yield None
        for inner, record in _fields(scope) if number == _SCOPE_LOGS else ():
            yield (
                (table, _row(LogRecord.FromString(bytes(record)), resource))
                if inner == _LOG_RECORDS
                else None
            )


def _fields(message: memoryview) -> Iterator[tuple[int | None, memoryview]]:
    """Each field, still encoded, with its number if it can be a message."""
    at, end = 0, len(message)
    while at < end:
        tag, at = _varint(message, at)
        number, wire_type = tag >> 3, tag & 7
        if wire_type == _DELIMITED:
            size, at = _varint(message, at)
        elif wire_type == _VARINT:
            size, at = 0, _varint(message, at)[1]
        else:
            size = _FIXED_SIZES.get(wire_type, -1)
        if not number or not 0 <= size <= end - at:
            raise DecodeError
        yield number if wire_type == _DELIMITED else None, message[at : at + size]
        at += size


def _varint(message: memoryview, at: int) -> tuple[int, int]:
    value = shift = 0
    while shift < 70 and at < len(message):
        byte = message[at]
        at += 1
        if byte < 0x80:
            return value | byte << shift, at
        value |= (byte & 0x7F) << shift
        shift += 7
    raise DecodeError


def _row(record: LogRecord, resource: Row) -> Row:
    return log_row(
        nanoseconds=record.time_unix_nano or record.observed_time_unix_nano,
        number=record.severity_number,
        text=record.severity_text,
        body=_plain(record.body),
        attributes=_attributes(record.attributes),
        resource=resource,
        trace=record.trace_id.hex(),
        span=record.span_id.hex(),
    )


def _attributes(pairs: Sequence[KeyValue]) -> Row:
    return {pair.key: _plain(pair.value) for pair in pairs[:]}  # a slice is faster than their iterator


def _plain(value: AnyValue) -> Any:
    if usual := value.string_value or value.int_value:  # cheaper than asking which kind it is
        return usual
    match value.WhichOneof("value"):
        case "string_value" | "int_value" | "bool_value" as field:
            return getattr(value, field)
        case "double_value":
            return finite(value.double_value)
        case "bytes_value":
            return base64.b64encode(value.bytes_value).decode()
        case "array_value":
            return [_plain(item) for item in value.array_value.values]
        case "kvlist_value":
            return _attributes(value.kvlist_value.values)
    return None
