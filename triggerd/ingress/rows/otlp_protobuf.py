"""OTLP's protobuf encoding. Imported only once it is needed: the library takes several MiB."""

import base64
from collections.abc import Iterable, Iterator
from typing import Any

from google.protobuf.message import DecodeError
from opentelemetry.proto.common.v1.common_pb2 import AnyValue, KeyValue
from opentelemetry.proto.logs.v1.logs_pb2 import LogsData

from triggerd.ingress.rows.json_rows import Row
from triggerd.ingress.rows.otlp import finite, log_row, table_of
from triggerd.model.errors import InvalidValue


def read_otlp_protobuf(data: bytes) -> Iterator[tuple[str, Row]]:
    try:
        # The same on the wire as an export request. Protobuf's limit on depth is below ours for JSON.
        request = LogsData.FromString(data)
    except DecodeError:
        raise InvalidValue(
            "not OTLP logs in protobuf, or nested too deeply; check the Content-Type"
        ) from None
    for logs in request.resource_logs:
        resource = _attributes(logs.resource.attributes)
        table = table_of(resource)
        for scope in logs.scope_logs:
            for record in scope.log_records:
                row = log_row(
                    nanoseconds=record.time_unix_nano or record.observed_time_unix_nano,
                    number=record.severity_number,
                    text=record.severity_text,
                    body=_plain(record.body),
                    attributes=_attributes(record.attributes),
                    resource=resource,
                    trace=record.trace_id.hex(),
                    span=record.span_id.hex(),
                )
                yield table, row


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
