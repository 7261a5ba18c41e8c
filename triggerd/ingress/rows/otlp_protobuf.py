"""OTLP's protobuf encoding. Imported only once it is needed: the library takes several MiB."""

import base64
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any, cast

from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError, Message
from google.protobuf.message_factory import GetMessageClass
from opentelemetry.proto.common.v1.common_pb2 import AnyValue, InstrumentationScope, KeyValue
from opentelemetry.proto.logs.v1.logs_pb2 import LogRecord
from opentelemetry.proto.resource.v1.resource_pb2 import Resource

from triggerd.ingress.rows.json_rows import Item, Row, Unreadable
from triggerd.ingress.rows.otlp import finite, log_row, scope_of, table_of
from triggerd.model.errors import InvalidValue

# Field numbers, from the request down to its records.
_RESOURCE_LOGS, _RESOURCE, _SCOPE_LOGS, _SCOPE, _LOG_RECORDS = 1, 1, 2, 1, 2
_VARINT, _DELIMITED, _FIXED_SIZES = 0, 2, {1: 8, 5: 4}  # wire types


def read_otlp_protobuf(data: bytes) -> Iterator[Item]:
    """The library parses one record at a time. Given a large batch whole, it would stall the event loop."""
    try:
        for number, logs, _ in _fields(memoryview(data)):
            yield None
            if number == _RESOURCE_LOGS:
                yield from _resource_logs(logs)
    except DecodeError:
        raise InvalidValue("not OTLP logs in protobuf; check the Content-Type") from None


def _resource_logs(logs: memoryview) -> Iterator[Item]:
    resource: Row = {}
    for number, value, _ in _fields(logs):  # the resource may come after its records, and in parts
        yield None
        if number == _RESOURCE:
            resource |= _read(Resource, value, lambda message: _attributes(message.attributes)) or {}
    table = table_of(resource)
    for number, scoped, _ in _fields(logs):
        yield None
        if number == _SCOPE_LOGS:
            yield from _scope_logs(scoped, table, resource)


def _scope_logs(scoped: memoryview, table: str, resource: Row) -> Iterator[Item]:
    scope = scope_of(None, None)
    for number, value, _ in _fields(scoped):
        yield None
        if number == _SCOPE:
            scope = _read(InstrumentationScope, value, lambda its: scope_of(its.name, its.version)) or scope
            break
    as_row = partial(_row, resource, scope)
    for number, value, _ in _fields(scoped):
        if number != _LOG_RECORDS:
            yield None
        else:
            yield (table, row) if (row := _read(LogRecord, value, as_row)) else Unreadable()


def _read(kind: type[Message], data: memoryview, convert: Callable[[Any], Row]) -> Row | None:
    """An exporter never sends a refused batch again, so what is odd in a record is mended or left out."""
    with suppress(DecodeError):
        return convert(kind.FromString(bytes(data)))
    message = _with_bytes_for_text(kind.DESCRIPTOR.full_name)()
    with suppress(DecodeError):
        for _, _, field in _fields(data):
            with suppress(DecodeError):  # such as for its depth; protobuf's limit is below ours for JSON
                message.MergeFrom(message.FromString(bytes(field)))
    return cast(Row, _as_text(convert(message))) if message.ByteSize() else None


@cache
def _with_bytes_for_text(name: str) -> Any:
    """The same message, in which a string need not be UTF-8."""
    pool = DescriptorPool()
    for kind in (AnyValue, Resource, LogRecord):
        file = FileDescriptorProto.FromString(kind.DESCRIPTOR.file.serialized_pb)
        for field in (field for message in file.message_type for field in message.field):
            if field.type == field.TYPE_STRING:
                field.type = field.TYPE_BYTES
        pool.Add(file)
    return GetMessageClass(pool.FindMessageTypeByName(name))


def _as_text(value: Any) -> Any:
    if isinstance(value, dict):
        return {_as_text(key): _as_text(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_text(item) for item in value]
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _fields(message: memoryview) -> Iterator[tuple[int | None, memoryview, memoryview]]:
    """Each field, still encoded: its number if it can be a message, its value, and the whole of it."""
    at, end = 0, len(message)
    while (start := at) < end:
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
        yield number if wire_type == _DELIMITED else None, message[at : at + size], message[start : at + size]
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


def _row(resource: Row, scope: Row, record: LogRecord) -> Row:
    return log_row(
        nanoseconds=record.time_unix_nano or record.observed_time_unix_nano,
        number=record.severity_number,
        text=record.severity_text,
        body=_plain(record.body),
        attributes=_attributes(record.attributes),
        resource=resource,
        trace=record.trace_id.hex(),
        span=record.span_id.hex(),
        event=record.event_name,
        scope=scope,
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
