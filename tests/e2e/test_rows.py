import gzip
import json

import pytest
from google.rpc.status_pb2 import Status
from opentelemetry.exporter.otlp.proto.http import Compression
from opentelemetry.exporter.otlp.proto.http.log_exporter import OTLPLogExporter
from opentelemetry.logs import SeverityNumber
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import (
    ExportLogsServiceRequest,
    ExportLogsServiceResponse,
)
from opentelemetry.sdk.logs import LoggerProvider
from opentelemetry.sdk.logs.export import SimpleLogRecordProcessor
from opentelemetry.sdk.resources import Resource

from tests.harness import SECRET, sample, wait_for
from triggerd.ingress.rows.batch import FIRES_PER_COMMIT

PROTOBUF = "application/x-protobuf"
BEARER = {"Authorization": f"Bearer {SECRET}"}
CONFIG = """
[connections.logs]
type = "rows"
secret_env = "HOOK_SECRET"

[connections.other]
type = "rows"
secret_env = "HOOK_SECRET"

[agents.default]
command = "cat"

[[triggers]]
slug = "other"
type = "row"
connection = "other"
table_name = "app/*"
predicate = "level = 'error'"
cooldown = 0
"""
TRIGGERS = {
    "errors": ("app/*", "level = 'error'", 'cooldown = 0\nprompt = "{{ table }}: {{ row.body }}"'),
    "cooled": ("cooled", "n >= 10", ""),
    "filtered": ("filtered", "n >= 0", 'filter = "row.n = 150"'),
    "each": ("each", "n >= 0", 'cooldown = 0\ndebounce = "1h"\ndebounce_key = "{{ row.n }}"'),
    "otel": ("opentelemetry/logs/*", "severity = 'ERROR' OR body LIKE 'example%'", "cooldown = 0"),
}


@pytest.fixture(scope="module")
def served(shared_daemon):
    triggers = [
        f'[[triggers]]\nslug = "{slug}"\ntype = "row"\nconnection = "logs"\n'
        f'table_name = "{table}"\npredicate = "{predicate}"\n{keys}\n'
        for slug, (table, predicate, keys) in TRIGGERS.items()
    ]
    return shared_daemon.start(CONFIG + "".join(triggers))


def post(daemon, path, body, headers=None):
    return daemon.public.post(f"/connections/logs/{path}", content=body, headers=BEARER | (headers or {}))


def numbered(count):
    return "".join(f'{{"n": {n}}}\n' for n in range(count))


def counts(daemon):
    [shown] = [each for each in daemon.get("/api/status")["connections"] if each["name"] == "logs"]
    return shown["seen"], shown["matched"]


LINES = b'{"level": "info"}\r\n\r\n{"level": "error", "body": "boom"}\r\n'


@pytest.mark.parametrize(
    ("body", "headers"),
    [
        (LINES, {"Content-Type": "application/x-ndjson"}),
        (b'[{"level": "info"}, {"level": "error", "body": "boom"}]', {"Content-Type": "application/json"}),
        (gzip.compress(LINES), {"Content-Encoding": "gzip"}),
        (gzip.compress(LINES), {}),
    ],
    ids=["lines", "array", "gzip", "unannounced-gzip"],
)
def test_the_matching_row_is_the_runs_input(served, body, headers):
    seen, matched = counts(served)
    answer = post(served, "tables/app/web", body, headers).json()
    assert (answer["rows"], answer["matched"], counts(served)) == (2, 1, (seen + 2, matched + 1))
    [run] = map(served.ended, answer["run_ids"])
    assert (run["source"], run["prompt"], run["input"]) == (
        "row",
        "app/web: boom",
        {"level": "error", "body": "boom"},
    )


def test_rows_of_another_table_are_only_counted(served):
    answer = post(served, "tables/db", LINES)
    assert (answer.status_code, answer.json()) == (200, {"rows": 2, "matched": 0, "run_ids": []})


def test_rows_need_the_token(served):
    assert post(served, "tables/db", LINES, {"Authorization": "Bearer wrong"}).status_code == 401


def test_a_batch_with_an_idempotency_key_fires_once(served):
    answers = [post(served, "tables/app/web", LINES * 2, {"Idempotency-Key": "batch-1"}) for _ in range(2)]
    assert [len(answer.json()["run_ids"]) for answer in answers] == [2, 0]


def test_a_cooldown_stores_only_the_first_match(served):
    assert [post(served, "tables/cooled", numbered(5000)).json()["matched"] for _ in range(2)] == [4990, 4990]
    [run] = served.runs("cooled")
    assert served.run(run["id"])["input"] == {"n": 10}


def test_a_filter_can_pass_a_later_row_than_the_first_match(served):
    [run_id] = post(served, "tables/filtered", numbered(1000)).json()["run_ids"]
    assert served.run(run_id)["input"] == {"n": 150}


def test_a_bad_last_line_fires_nothing_however_many_rows_matched_before_it(served):
    count = 2 * FIRES_PER_COMMIT + 1
    answer = post(served, "tables/each", numbered(count) + "{oops")
    assert (answer.status_code, served.runs("each")) == (400, [])
    assert f"line {count + 1}:" in answer.json()["error"]["message"]
    assert (
        len(post(served, "tables/each", numbered(count)).json()["run_ids"])
        == len(served.runs("each"))
        == count
    )


def test_a_gzip_bomb_is_413_and_an_unknown_encoding_400(served):
    assert post(served, "tables/db", gzip.compress(b"\n" * 2**20) * 1024).status_code == 413
    assert "use gzip" in post(served, "tables/db", b"x", {"Content-Encoding": "zstd"}).text


@pytest.mark.parametrize("compression", [Compression.NoCompression, Compression.Gzip])
def test_the_opentelemetry_sdk_exports_straight_to_the_daemon(served, compression, caplog):
    before = len(served.runs("otel"))
    endpoint = f"http://{served.listen}/connections/logs/v1/logs"
    exporter = OTLPLogExporter(endpoint=endpoint, headers=BEARER, compression=compression, timeout=60)
    provider = LoggerProvider(Resource({"service.name": "billing"}), shutdown_on_exit=False)
    provider.add_log_record_processor(SimpleLogRecordProcessor(exporter))
    logger = provider.get_logger("test")
    logger.emit(severity_number=SeverityNumber.INFO, body="fine")
    logger.emit(severity_number=SeverityNumber.ERROR, body="declined", attributes={"order": 7})
    provider.shutdown()
    [run] = served.runs("otel")[before:]
    row = served.run(run["id"])["input"]
    assert (row["body"], row["attributes"], row["resource"]) == (
        "declined",
        {"order": 7},
        {"service.name": "billing"},
    )
    assert not caplog.records


def test_otlp_in_json_fires_too(served):
    answer = post(served, "v1/logs", sample("otlp-logs.json"), {"Content-Type": "application/json"})
    assert answer.status_code == 200
    assert served.run(served.runs("otel")[-1]["id"])["input"]["span_id"] == "eee19b7ec3c1b174"


@pytest.mark.parametrize(("kind", "empty"), [("application/json", b"{}"), ("application/x-protobuf", b"")])
def test_otlp_is_answered_in_its_own_encoding(served, kind, empty):
    answer = post(served, "v1/logs", empty, {"Content-Type": kind})
    assert (answer.status_code, answer.headers["Content-Type"], answer.content.strip()) == (200, kind, empty)
    assert post(served, "v1/logs", b"\x0a\xff", {"Content-Type": kind}).status_code == 400


def test_ingest_reaches_every_connection_unless_it_names_one(served):
    def fired(*options):
        done = served.ctl("ingest", "app/cli", "--json", *options, stdin='plain words\n{"level": "error"}\n')
        assert done.returncode == 0, done.stderr
        return sorted(served.run(run_id)["trigger"] for run_id in json.loads(done.stdout)["run_ids"])

    assert fired() == ["errors", "other"]
    assert fired("--connection", "other") == ["other"]


def test_what_is_no_record_is_counted_and_sinks_nothing(served):
    request = ExportLogsServiceRequest()
    records = request.resource_logs.add().scope_logs.add().log_records
    records.add(severity_text="XX")
    records.add(severity_number=17).body.string_value = "beside it"
    data = request.SerializeToString().replace(b"\x1a\x02XX", b"\xff" * 4)
    answer = post(served, "v1/logs", data, {"Content-Type": PROTOBUF})
    assert ExportLogsServiceResponse.FromString(answer.content).partial_success.rejected_log_records == 1
    assert served.run(served.runs("otel")[-1]["id"])["input"]["body"] == "beside it"
    answer = post(served, "v1/logs", '{"resourceLogs": [{"scopeLogs": [{"logRecords": [7]}]}]}')
    assert answer.json()["partialSuccess"]["rejectedLogRecords"] == "1"


def test_an_otlp_refusal_is_a_status_in_the_requests_encoding(served):
    wrong = {"Authorization": "Bearer wrong"}
    answer = post(served, "v1/logs", b"", wrong | {"Content-Type": PROTOBUF})
    assert (answer.status_code, answer.headers["Content-Type"]) == (401, PROTOBUF)
    assert Status.FromString(answer.content) == Status(code=16, message="the token is wrong")
    assert post(served, "v1/logs", b"{}", wrong).json() == {"code": 16, "message": "the token is wrong"}


def test_a_batch_that_met_a_full_queue_fires_each_row_once_however_it_is_resent(daemon):
    trigger = 'slug = "one"\nconnection = "logs"\ncooldown = 0\nconcurrency_limit = 1\ncommand = "true"'
    daemon.start(f"{CONFIG}[[triggers]]\n{trigger}", max_queued=2)
    records = [{"body": {"intValue": n}} for n in range(5)]
    batch = json.dumps({"resourceLogs": [{"scopeLogs": [{"logRecords": records}]}]})
    assert post(daemon, "v1/logs", batch).status_code == 503
    daemon.wait_runs("one", 2)
    daemon.kill()
    daemon.start()
    wait_for(lambda: post(daemon, "v1/logs", batch).status_code == 200)
    lines = "".join(f'{{"body": {n}}}\n' for n in range(5, 10))
    assert daemon.ctl("ingest", "t", stdin=lines).returncode == 0
    for _ in range(2):  # once it is acknowledged, the same content is another event
        wait_for(lambda: post(daemon, "tables/t", '{"body": 10}').is_success)
    assert [daemon.run(run["id"])["input"]["body"] for run in daemon.runs("one")] == [*range(11), 10]


def test_a_number_in_a_row_keeps_its_text(served):
    done = served.ctl(
        "ingest", "app/n", "--connection", "logs", "--json", stdin='{"level": "error", "body": 1.10}'
    )
    assert served.ended(json.loads(done.stdout)["run_ids"][0])["prompt"] == "app/n: 1.10"
