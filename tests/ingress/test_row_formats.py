import base64
import json

import pytest
from google.protobuf import json_format
from hypothesis import given
from hypothesis import strategies as st
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest

from tests.harness import sample
from triggerd.ingress.rows.json_rows import read_json_rows
from triggerd.ingress.rows.otlp import read_otlp_json
from triggerd.ingress.rows.otlp_protobuf import read_otlp_protobuf
from triggerd.model.bodies.charsets import decode_text
from triggerd.model.errors import InvalidValue
from triggerd.model.values import parse_json

ROWS = [{"a": "é\u2028]"}, {"b": [{"c": None}]}]
LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)


def found(reading):
    return [item for item in reading if item is not None]


@pytest.mark.parametrize(
    "data",
    [
        LINES.encode(),
        LINES.strip().encode("utf-8-sig"),
        LINES.replace("\n", "\r\n\r\n").encode("utf-16"),
        LINES.encode("utf-16-be"),
        b"".join(line.encode("utf-8-sig") + b"\n" for line in LINES.split("\n")),
        json.dumps(ROWS).encode(),
        json.dumps(ROWS, indent=2).encode(),
        "\n".join(json.dumps(row, indent=2) for row in ROWS).encode(),
        f"[ ]\n{json.dumps(ROWS[:1])}\n{json.dumps(ROWS[1:])}".encode(),
    ],
)
def test_rows_read_the_same_however_they_are_laid_out(data):
    assert found(read_json_rows(decode_text(data))) == ROWS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{}\n\n{"a": 1\n{}', "line 3: not valid JSON"),
        ("{}\r\nplain words", "line 2: expected a row"),
        ("[\n{},\n7]", "line 3: expected a row"),
        ("[{}\n{}]", "line 2: not valid JSON: expected ',' or ']'"),
        ("[{},", "line 1: expected a row"),
        pytest.param("{}\n" + '{"a":' * 65 + "1" + "}" * 65, "line 2: nested more than 64", id="deep"),
        pytest.param("{}\n" + '{"a":' * 100_000, "line 2: nested more than 64", id="very-deep"),
    ],
)
def test_a_bad_row_is_named_by_its_line(text, message):
    with pytest.raises(InvalidValue, match=message):
        list(read_json_rows(text))


@given(st.text('{}[],:"a1 \n\\'))
def test_any_text_gives_rows_or_a_line_number(text):
    try:
        assert all(isinstance(row, dict) for row in found(read_json_rows(text)))
    except InvalidValue as error:
        assert str(error).startswith("line ")


def request_of(**record):
    resource = {"attributes": [{"key": "service.name", "value": {"stringValue": "shop"}}]}
    return {
        "resourceLogs": [
            {
                "scopeLogs": [{"logRecords": [record], "scope": {"name": "payments"}}],
                "resource": resource,
                "new": 1,
            }
        ]
    }


def as_json(**record):
    return found(read_otlp_json(json.dumps(request_of(**record)).encode()))


def as_protobuf(**record):
    for key in record.keys() & {"traceId", "spanId"}:
        record[key] = base64.b64encode(bytes.fromhex(record[key])).decode()
    request = json_format.ParseDict(
        request_of(**record), ExportLogsServiceRequest(), ignore_unknown_fields=True
    )
    return found(read_otlp_protobuf(request.SerializeToString()))


@pytest.mark.parametrize("read", [as_json, as_protobuf])
def test_a_log_record_becomes_the_same_row_in_either_encoding(read):
    values = {
        "count": {"intValue": "9007199254740993"},
        "zero": {"intValue": 0},
        "no": {"boolValue": False},
        "nan": {"doubleValue": "NaN"},
        "bytes": {"bytesValue": "AAE="},
        "list": {"arrayValue": {"values": [{"doubleValue": 1.5}, {}]}},
        "map": {"kvlistValue": {"values": [{"key": "k", "value": {"stringValue": ""}}]}},
    }
    [(table, row)] = read(
        observedTimeUnixNano="1700000000123999999",
        severityNumber=18,
        severityText="whatever",
        body={"stringValue": "declined"},
        attributes=[{"key": key, "value": value} for key, value in values.items()],
        traceId="AB" * 16,
        spanId="01" * 8,
        eventName="card.declined",
    )
    assert table == "opentelemetry/logs/shop"
    assert row == {
        "time": "2023-11-14T22:13:20.123Z",
        "severity": "ERROR",
        "severity_number": 18,
        "body": "declined",
        "attributes": {"count": 2**53 + 1, "zero": 0, "no": False, "nan": None, "bytes": "AAE="}
        | {"list": [1.5, None], "map": {"k": ""}},
        "resource": {"service.name": "shop"},
        "trace_id": "ab" * 16,
        "span_id": "01" * 8,
        "event_name": "card.declined",
        "scope": {"name": "payments", "version": None},
    }


@pytest.mark.parametrize("read", [as_json, as_protobuf])
@pytest.mark.parametrize(
    ("number", "name"),
    [
        (0, "NOTICE"),
        (1, "TRACE"),
        (8, "DEBUG"),
        (9, "INFO"),
        (24, "FATAL"),
        ("SEVERITY_NUMBER_WARN4", "WARN"),
    ],
)
def test_the_severity_comes_from_the_number_and_else_from_the_text(read, number, name):
    [(_, row)] = read(severityNumber=number, severityText="Notice")
    assert row["severity"] == name


def test_opentelemetrys_own_example_is_read():
    [(table, row)] = found(read_otlp_json(sample("otlp-logs.json")))
    assert table == "opentelemetry/logs/my.service"
    assert (row["severity"], row["trace_id"]) == ("INFO", "5b8efff798038103d269b633813fc60c")
    assert row["attributes"]["map.attribute"] == {"some.map.key": "some value"}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b'{\n"resourceLogs": [,', "line 2"),
        (b'{\n\n"resourceLogs": [', "line 3"),
        (b"[]", "not OTLP logs"),
        pytest.param(b'{"x":' * 100_000, "nested", id="deep"),
    ],
)
def test_undecodable_otlp_is_refused_with_its_cause(data, message):
    with pytest.raises(InvalidValue, match=message):
        list(read_otlp_json(data))


def test_protobuf_is_split_as_the_library_would_split_it():
    request = ExportLogsServiceRequest()
    for service in ("a", "b"):
        logs = request.resource_logs.add(schema_url="passed over")
        logs.resource.attributes.add(key="service.name").value.string_value = service
        for size in (1, 200, 20_000):
            logs.scope_logs.add(schema_url="passed over").log_records.add().body.string_value = "x" * size
    unknown_fields = b"\x78\x96\x01" + b"\x79" + bytes(8) + b"\x7d" + bytes(4)
    data = unknown_fields + request.SerializeToString()
    sizes = [(table[-1], len(row["body"])) for table, row in found(read_otlp_protobuf(data))]
    assert sizes == [(service, size) for service in "ab" for size in (1, 200, 20_000)]
    for broken in (data[:-1], data + b"\x0a", data + b"\x00\x00", b"\xff" * 20, b'{"resourceLogs": []}'):
        with pytest.raises(InvalidValue, match="not OTLP logs"):
            list(read_otlp_protobuf(broken))


def test_odd_protobuf_records_keep_all_that_can_be_read():
    request = ExportLogsServiceRequest()
    logs = request.resource_logs.add()
    logs.resource.attributes.add(key="service.name").value.string_value = "cafX"
    scoped = logs.scope_logs.add()
    scoped.scope.name = "cafX"
    odd, deep = (scoped.log_records.add(severity_number=17, severity_text="cafX") for _ in range(2))
    odd.body.string_value = odd.attributes.add(key="cafX").value.string_value = "cafX"
    value = deep.body
    for _ in range(65):
        value = value.array_value.values.add()
    [(table, odd), (_, deep)] = found(
        read_otlp_protobuf(request.SerializeToString().replace(b"cafX", b"caf\xe9"))
    )
    text = "caf\ufffd"
    assert (table[-4:], odd["body"], odd["attributes"], odd["scope"]["name"]) == (
        text,
        text,
        {text: text},
        text,
    )
    assert (odd["severity"], deep["severity"], deep["body"]) == ("ERROR", "ERROR", None)


@pytest.mark.parametrize(
    ("odd", "kept"),
    [
        ({"body": "bare"}, {"body": "bare"}),
        ({"timeUnixNano": "9" * 30}, {"time": None}),
        ({"traceId": "W47/95gDgQPSabYzgT/GDA=="}, {"trace_id": None}),
        ({"body": {"doubleValue": float("nan")}}, {"body": None}),
        (
            {"attributes": [{"key": "a", "value": {"intValue": "x"}}, {"key": "b"}]},
            {"attributes": {"b": None}},
        ),
        ({"attributes": {"a": 1}}, {"attributes": {}}),
    ],
)
def test_an_odd_json_record_keeps_all_that_can_be_read(odd, kept):
    [(_, row)] = as_json(severityNumber=17, **odd)
    assert row.items() >= (kept | {"severity": "ERROR"}).items()


@pytest.mark.parametrize(
    ("written", "encoding", "body"),
    [
        (rb"a", "utf-8-sig", "a"),
        (rb"a", "utf-16", "a"),
        (rb"\ud83d\ude00 \\ud83d \ud83d", "latin-1", "\U0001f600 \\ud83d \ufffd"),
        (b"caf\xe9", "latin-1", "caf\ufffd"),
    ],
)
def test_otlp_json_with_odd_text_is_still_read(written, encoding, body):
    text = json.dumps(request_of(body={"stringValue": "BODY"})).replace("BODY", written.decode("latin-1"))
    [(_, row)] = found(read_otlp_json(text.encode(encoding)))
    assert row["body"] == body


def test_an_otlp_row_may_nest_as_deep_as_any_other():
    def nested(levels):
        return {"arrayValue": {"values": [nested(levels - 1)]}} if levels else {"intValue": 1}

    [(_, row)] = as_json(body=nested(63))
    assert parse_json(json.dumps(row)) == row
    [(_, cut)] = as_json(body=nested(200))
    assert parse_json(json.dumps(cut)) == cut


@pytest.mark.parametrize(
    ("read", "data"),
    [
        (read_json_rows, "[]" * 50),
        (read_otlp_json, json.dumps({"resourceLogs": [{}] * 50}).encode()),
        (read_otlp_json, json.dumps({"resourceLogs": [{"scopeLogs": [{}] * 50}]}).encode()),
        (read_otlp_protobuf, b"\x0a\x00" * 50),
        (read_otlp_protobuf, b"\x78\x00" * 50),
        (read_otlp_protobuf, b"\x0a\x64" + b"\x78\x00" * 50),
        (read_otlp_protobuf, b"\x0a\x66\x12\x64" + b"\x78\x00" * 50),
    ],
    ids=range(7),
)
def test_a_long_stretch_without_rows_still_lets_the_daemon_do_other_work(read, data):
    pauses = list(read(data))
    assert len(pauses) >= 50 and not any(pauses)
