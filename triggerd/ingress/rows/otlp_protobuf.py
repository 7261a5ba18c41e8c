"""OTLP's protobuf encoding. Imported only once it is needed: the library takes several MiB."""

import base64
from collections.abc import Iterable, Iterator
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


def read_otlp_protobuf(data: bytes) -> Iterator[tuple[str, Row]]:
    """The library parses one record at a time. Given a large batch whole, it would stall the event loop."""
    try:
        for logs in _messages(memoryview(data), _RESOURCE_LOGS):
            resource = _attributes(Resource.FromString(b"".join(_messages(logs, _RESOURCE))).attributes)
            table = table_of(resource)
            for scope in _messages(logs, _SCOPE_LOGS):
                for record in _messages(scope, _LOG_RECORDS):
                    yield table, _row(LogRecord.FromString(bytes(record)), resource)
    except DecodeError:  # protobuf's limit on depth is below ours for JSON
        raise InvalidValue(
            "not OTLP logs in protobuf, or nested too deeply; check the Content-Type"
        ) from None


def _messages(message: memoryview, field: int) -> Iterator[memoryview]:
    """Each value of one field, still encoded."""
    at = 0
    while at < len(message):
        tag, at = _varint(message, at)
        number, wire_type = divmod(tag, 8)
        if wire_type == _VARINT:
            size, at = 0, _varint(message, at)[1]
        elif wire_type == _DELIMITED:
            size, at = _varint(message, at)
        else:
            size = _FIXED_SIZES.get(wire_type, -1)
        if not number or not 0 <= size <= len(message) - at:
            raise DecodeError
        if (number, wire_type) == (field, _DELIMITED):
            yield message[at : at + size]
        at += size


def _varint(message: memoryview, at: int) -> tuple[int, int]:
    value = 0
    for index, byte in enumerate(message[at : at + 10]):
        value |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return value, at + index + 1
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


def _attributes(pairs: Iterable[KeyValue]) -> Row:
    return {pair.key: _plain(pair.value) for pair in pairs}


def _plain(value: AnyValue) -> Any:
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
