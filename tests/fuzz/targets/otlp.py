"""A batch of logs, read as OTLP's JSON, as its protobuf and as plain rows: each row that comes of it can be stored."""

import json

import msgspec
from google.protobuf.json_format import ParseDict
from google.protobuf.message import DecodeError
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest

from tests.fuzz.inputs import JSON_WORDS
from triggerd.ingress.rows.json_rows import read_json_rows
from triggerd.ingress.rows.otlp import read_otlp_json
from triggerd.ingress.rows.otlp_protobuf import read_otlp_protobuf
from triggerd.model.bodies.charsets import decode_text
from triggerd.model.errors import InvalidValue
from triggerd.model.fire import Payload, read_payload
from triggerd.model.values import check_nesting, to_json


def request(*records):
    resource = {"attributes": [{"key": "service.name", "value": {"stringValue": "shop"}}]}
    scoped = {"scope": {"name": "s", "version": "1"}, "logRecords": list(records)}
    return {"resourceLogs": [{"resource": resource, "scopeLogs": [scoped]}]}


VALUES = [{"intValue": "7"}, {"doubleValue": 1.5}, {"boolValue": True}, {"bytesValue": "AAE="}]
REQUESTS = [
    request(
        {"timeUnixNano": "1790000000123000000", "severityNumber": 17, "body": {"stringValue": "caf\u00e9"}}
    ),
    request(
        {"body": {"arrayValue": {"values": VALUES}}, "traceId": "abcd", "spanId": "0123", "eventName": "e"}
    ),
    request(
        {"observedTimeUnixNano": "1", "severityNumber": "SEVERITY_NUMBER_WARN", "severityText": "w"},
        {
            "attributes": [
                {"key": "a", "value": {"kvlistValue": {"values": [{"key": "b", "value": VALUES[0]}]}}}
            ]
        },
    ),
]
SEEDS = [
    *(json.dumps(each).encode() for each in REQUESTS),
    *(ParseDict(each, ExportLogsServiceRequest()).SerializeToString() for each in REQUESTS),
    b'{"a": 1.10}\n[{"b": 2},\n {"c": {}}]',
]
WORDS = [
    *JSON_WORDS,
    b"\xef\xbb\xbf",
    b"\xff" * 8,
    b"\x80" * 9 + b"\x01",
    b"\x0a\x00",
    b"\x12\x00",
    b"\x0b",
    b"\x0c",
]


def check(data):
    readers = [read_otlp_json(data), read_otlp_protobuf(data), read_json_rows(decode_text(data))]
    from_json, from_protobuf, plain = map(taken, readers)
    for table, row in [*(from_json or ()), *(from_protobuf or ()), *(("t", row) for row in plain or ())]:
        check_nesting(row)
        stored = msgspec.json.encode(Payload(input=row, context={"table": table}))
        assert to_json(read_payload(stored).input) == to_json(row)

    try:
        whole = ExportLogsServiceRequest.FromString(data)
    except DecodeError:
        pass
    else:  # the library takes groups, which no OTLP message has
        count = sum(len(scoped.log_records) for logs in whole.resource_logs for scoped in logs.scope_logs)
        whole.DiscardUnknownFields()
        again = taken(read_otlp_protobuf(whole.SerializeToString()))
        assert len(again) == count
        assert from_protobuf is None or bodies(from_protobuf) == bodies(again)
    return bool(from_json or from_protobuf or plain)


def taken(reader):
    try:
        return [item for item in reader if isinstance(item, tuple | dict)]
    except InvalidValue as error:
        str(error).encode()
        return None


def bodies(rows):
    return [row["body"] for _, row in rows]
