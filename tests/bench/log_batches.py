"""Ten row triggers, and batches of log rows that each of them has to look at and none of them matches."""

import json
import random

import tomli_w
from google.protobuf.json_format import ParseDict
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest

from tests.bench import load
from tests.harness import SECRET

PREDICATES = [
    "severity = 'ERROR' AND body LIKE '%billing%'",
    "severity IN ('FATAL', 'CRITICAL')",
    "body LIKE '%out of memory%'",
    "attributes.status BETWEEN 500 AND 599",
    "attributes.duration_ms > 5000 AND attributes.route GLOB '/api/*'",
    "lower(body) LIKE '%deadlock%' OR lower(body) LIKE '%timed out%'",
    "attributes.`user.id` IS NULL",
    "length(body) > 2000",
    "coalesce(attributes.region, 'none') NOT IN ('eu', 'us')",
    "NOT (severity = 'INFO' OR severity = 'WARN') AND attributes.status >= 400",
]

CONFIG = tomli_w.dumps(
    {
        "agents": {"default": {"command": "true"}},
        "connections": {"logs": {"type": "rows", "secret_env": "HOOK_SECRET"}},
    }
) + "".join(
    f'[[triggers]]\nslug = "row-{number}"\ntype = "row"\ntable_name = "*"\npredicate = "{predicate}"\n'
    for number, predicate in enumerate(PREDICATES)
)


def _rows(count):
    chance = random.Random(1)
    for number in range(count):
        attributes = {
            "status": chance.choice([200, 201, 404]),
            "duration_ms": chance.randrange(900),
            "route": "/api/orders",
            "user.id": f"u{chance.randrange(10**6)}",
            "region": chance.choice(["eu", "us"]),
        }
        body = f"GET /api/orders/{number} was answered from the replica after {attributes['duration_ms']} ms"
        yield {"severity": chance.choice(["INFO", "WARN"]), "body": body, "attributes": attributes}


def _otlp(count):
    def pairs(attributes):
        return [
            {"key": key, "value": {"intValue" if isinstance(value, int) else "stringValue": str(value)}}
            for key, value in attributes.items()
        ]

    records = [
        {
            "timeUnixNano": "1800000000000000000",
            "severityText": row["severity"],
            "severityNumber": 9 if row["severity"] == "INFO" else 13,
            "body": {"stringValue": row["body"]},
            "attributes": pairs(row["attributes"]),
        }
        for row in _rows(count)
    ]
    resource = {"attributes": pairs({"service.name": "shop"})}
    return {"resourceLogs": [{"resource": resource, "scopeLogs": [{"logRecords": records}]}]}


def _post(path, media_type, body):
    headers = {"Authorization": f"Bearer {SECRET}", "Content-Type": media_type}
    return load.request("POST", f"/connections/logs/{path}", body, headers)


def json_lines(count):
    return _post("tables/shop", "application/x-ndjson", "\n".join(map(json.dumps, _rows(count))).encode())


def otlp_json(count):
    return _post("v1/logs", "application/json", json.dumps(_otlp(count), separators=(",", ":")).encode())


def otlp_protobuf(count):
    message = ParseDict(_otlp(count), ExportLogsServiceRequest())
    return _post("v1/logs", "application/x-protobuf", message.SerializeToString())


FORMATS = {"JSON lines": json_lines, "OTLP JSON": otlp_json, "OTLP protobuf": otlp_protobuf}
