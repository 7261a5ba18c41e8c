"""`secret`, `send`, `deployed` and `ingest`."""

import json
import re
import signal

import pytest

from tests.ctl.driving import ctl, ctl_json, on_terminal, spawned
from tests.harness import wait_for

ROWS = """
[connections.logs]
type = "rows"
pending = true

[[triggers]]
slug = "on-row"
table_name = "*"
predicate = "body LIKE 'error%'"
cooldown = "0s"
command = "true"
"""
CONFIG = f"""{ROWS}
[connections.ci]
type = "deploys"
secret_env = "HOOK_SECRET"

[[triggers]]
slug = "smoke"
repository = "example/shop"
environment = "production"
command = ["echo", "{{{{ deploy.sha }}}} {{{{ deploy.ref }}}}"]

[[triggers]]
slug = "push"
auth = "github"
secret_env = "HOOK_SECRET"
filter = "headers.x_github_event = 'push'"
prompt = "Look at {{{{ body.ref }}}}"
command = ["echo", "{{{{ body.ref }}}}", "{{{{ headers.x_note }}}}", "{{{{ query.q }}}}"]

[[triggers]]
slug = "minted"
auth = "stripe"
pending = true
command = "cat"

[[triggers]]
slug = "rotated"
pending = true
command = "true"
"""


@pytest.fixture(scope="module")
def shared(shared_daemon):
    return shared_daemon.start(CONFIG, max_body="64KiB")


def rows_run(daemon):
    return [daemon.run(run["id"])["input"] for run in daemon.runs("on-row")]


def test_a_piped_secret_stands_alone_and_a_terminal_gets_its_url(shared):
    first = ctl(shared, "secret", "rotated").stdout
    assert shared.deliver("rotated", secret=first.removesuffix("\n")).status_code == 202
    shown = on_terminal(shared, "secret", "rotated", env={"NO_COLOR": "1"})
    assert "/hooks/rotated" in shown
    assert shared.deliver("rotated", secret=re.search(r"whsec_\S+", shown)[0]).status_code == 202


def test_secret_also_serves_a_connection_which_status_then_shows(shared):
    token = ctl_json(shared, "secret", "logs")["secret"]
    for offered, status in [(token, 200), ("wrong", 401)]:
        headers = {"Authorization": f"Bearer {offered}"}
        answer = shared.public.post("/connections/logs/tables/t", json={"body": "fine"}, headers=headers)
        assert answer.status_code // 100 == status // 100
    assert re.search(r"logs +rows +ok +[1-9][\d,]* +\d+ +1 ", ctl(shared, "status").stdout)
    assert "Did you mean 'logs'?" in ctl(shared, "secret", "lgos", code=1).stderr


def test_send_carries_the_body_event_headers_and_query(shared):
    (shared.folder / "push.json").write_text('{"ref": "main"}', encoding="utf-8-sig")
    options = ["--body", "@push.json", "--event", "push", "-H", "X-Note: hi there", "--query", "q=a&b"]
    result = ctl(shared, "send", "push", *options, "--follow")
    assert result.stdout == "main hi there a&b\n" and "answered 202" in result.stderr


def test_send_takes_a_body_of_another_type(shared):
    form = ["--body", "ref=dev", "-H", "Content-Type: application/x-www-form-urlencoded"]
    answer = ctl_json(shared, "send", "push", "--event", "push", *form, "--wait")
    assert (answer["http_status"], answer["run_status"], answer["summary"]) == (202, "completed", "dev")


def test_a_filtered_delivery_says_so_and_fails_only_if_awaited(shared):
    assert "skipped (filtered)" in ctl(shared, "send", "push", "--event", "star").stdout
    ctl(shared, "send", "push", "--event", "star", "--wait", code=1)


def test_a_dry_run_shows_the_verdict_prompt_and_command_and_stores_nothing(shared):
    before = len(shared.runs("push"))
    text = ctl(shared, "send", "push", "--event", "push", "--body", '{"ref": "a b"}', "--dry-run").stdout
    assert "It would run" in text and "Look at a b" in text and "echo 'a b' '' ''" in text
    text = ctl(shared, "send", "push", "--dry-run").stdout
    assert "would be skipped" in text and "headers.x_github_event = null" in text
    assert len(shared.runs("push")) == before


def test_send_explains_a_pending_secret_and_a_sender_with_no_event_header(shared):
    assert "triggerctl secret minted" in ctl(shared, "send", "minted", code=1).stderr
    assert "no event header" in ctl(shared, "send", "minted", "--event", "x", code=2).stderr


def test_deployed_fires_the_triggers_that_match(shared):
    assert "matched no trigger" in ctl(shared, "deployed", "example/shop", "staging", "abc1234").stdout
    text = ctl(shared, "deployed", "example/shop", "production", "abc1234", "--ref", "main").stdout
    assert "matched 1 trigger" in text
    assert [run["summary"] for run in shared.wait_runs("smoke")] == ["abc1234 main"]


def test_ingest_takes_objects_and_plain_lines_as_they_are_saved(shared):
    lines = '\ufeff{"body": "error one", "n": 1}\r\n\r\nerror two\r\nall is well'
    assert ctl(shared, "ingest", "app", stdin=lines).stdout == "Sent 3 rows to app; 2 matched.\n"
    assert rows_run(shared)[-2:] == [{"body": "error one", "n": 1}, {"body": "error two"}]


def test_ingest_splits_batches_to_fit_and_names_a_line_that_never_can(shared):
    lines = ["filler " * 20] * 1500 + ["x" * 100_000, "error at the end"]
    result = ctl(shared, "ingest", "app", "--json", stdin="\n".join(lines), code=1)
    assert "line 1,501 was left out" in result.stderr
    assert [json.loads(result.stdout)[key] for key in ("rows", "matched")] == [1501, 1]


def test_ingest_refuses_a_wrong_connection_before_any_input(shared):
    with spawned(shared, "ingest", "app", "--connection", "absent") as process:
        assert process.wait(30) == 1
        assert b"absent" in process.stderr.read()


def write_line(process, text):
    process.stdin.write(f"{text}\n".encode())
    process.stdin.flush()


def test_ingest_sends_when_the_input_pauses_and_rides_out_a_restart(daemon):
    daemon.start(ROWS)
    with (
        spawned(daemon, "ingest", "app") as patient,
        spawned(daemon, "ingest", "app", "--retry-for", 0) as hasty,
    ):
        for count, process in enumerate([patient, hasty], 1):
            write_line(process, "error before")
            daemon.wait_runs("on-row", count)
        daemon.stop()
        write_line(hasty, "error lost")
        assert hasty.wait(30) == 3
        assert b"Line 2 and those after it were not accepted" in hasty.stderr.read()

        write_line(patient, "error while down")
        assert b"Trying again" in patient.stderr.readline()
        write_line(patient, "error behind it")
        daemon.start()
        wait_for(lambda: len(daemon.runs("on-row")) == 4)
        patient.send_signal(signal.SIGTERM)
        assert (patient.wait(30), patient.stdout.read()) == (0, b"Sent 3 rows to app; 3 matched.\n")
    assert [row["body"] for row in rows_run(daemon)[2:]] == ["error while down", "error behind it"]


def test_ingest_waits_out_a_full_queue_and_loses_no_row(daemon):
    held = 'concurrency_limit = 1\ncommand = "until [ -e go ]; do sleep 0.05; done"'
    daemon.start(ROWS.replace('command = "true"', held), max_queued=1)
    with spawned(daemon, "ingest", "app") as process:
        for line, status in [("error one", "running"), ("error two", "queued")]:
            write_line(process, line)
            wait_for(lambda status=status: daemon.runs("on-row", status=status))
        write_line(process, "error three")
        assert b"Trying again" in process.stderr.readline()
        (daemon.folder / "go").touch()
        process.stdin.close()
        assert (process.wait(30), process.stdout.read()) == (0, b"Sent 3 rows to app; 3 matched.\n")
    runs = daemon.wait_runs("on-row", 3, status="completed")
    assert [daemon.run(run["id"])["input"]["body"] for run in runs] == [
        "error one",
        "error two",
        "error three",
    ]
