"""Firing triggers, and looking at triggers and runs."""

import json
import re
import shutil
import signal
import subprocess

import pytest
import tomli_w

from ctl.display.spans import cells
from tests.ctl.driving import ctl, ctl_json, environment, on_terminal, spawned
from tests.harness import embedded_only, wait_for
from tests.runner.replay import printed, replay

LONG_SLUG = "a-slug-that-is-far-too-long-to-share-its-line-with-the-other-columns"
CONFIG = rf"""
[[triggers]]
slug = "echo"
command = "cat"

[[triggers]]
slug = "nightly"
name = "Nightly 日本語"
cron = "30 2 29 2 *"
timezone = "Asia/Tokyo"
command = '''echo '{{"summary": "paid for", "cost_usd": 1.25}}' > $TRIGGERD_RESULT'''

[[triggers]]
slug = "{LONG_SLUG}"
interval = "300d"
command = "true"

[[triggers]]
slug = "fails"
command = "echo broken; exit 3"

[[triggers]]
slug = "held"
command = "echo first; until [ -e go-$TRIGGERD_RUN_ID ]; do sleep 0.02; done; echo second"

[[triggers]]
slug = "noisy"
command = '''printf '\033[31mred\033[0m\033[2J\033]0;title\007 \377\n' '''

[[triggers]]
slug = "flood"
command = "yes | head -c 1000000"

[[triggers]]
slug = "unkept"
command = "yes | head -c 100000"
keep = "errors"

[[triggers]]
slug = "family"
handler = "family.py:run"
retries = 1
retry_delay = "0s"

[[triggers]]
slug = "broken"
corn = "@daily"
"""
FAMILY = """
import os

def run(input, ctx):
    ctx.step("plan", files=2)
    if os.environ["TRIGGERD_ATTEMPT"] == "1":
        raise RuntimeError("not yet")
    ctx.invoke("echo", {"from": "parent"})
"""


@pytest.fixture(scope="module")
def shared(shared_daemon):
    (shared_daemon.folder / "family.py").write_text(FAMILY)
    return shared_daemon.start(CONFIG)


def test_list_fits_80_columns_and_tells_what_matters(shared):
    shared.fire("fails", wait=True)
    text = ctl(shared, "list").stdout
    assert max(map(cells, text.splitlines())) <= 80
    assert f"\n{LONG_SLUG}\n" in text
    assert re.search(r"nightly .*in \d+ \w+, Feb 29 JST", text)
    assert re.search(r"fails +by hand .*(ago|now) +✗", text) and "✗ failed" in text
    assert "1 config error" in text and "Did you mean 'cron'?" in text
    assert "\x1b" not in text


def test_list_as_json_is_the_apis_answer_with_the_option_on_either_side(shared):
    options = ["--filter", "type != 'manual'", "--order-by", "slug desc"]
    answer = shared.get("/api/triggers", filter=options[1], order_by=options[3])
    assert [trigger["slug"] for trigger in answer["triggers"]] == ["nightly", LONG_SLUG]
    elsewhere = {"TRIGGERD_SOCKET": str(shared.folder / "other.sock")}
    for arguments in (
        ["--json", "list", "--socket", shared.socket],
        ["--socket", shared.socket, "list", "--json"],
    ):
        assert json.loads(ctl(shared, *arguments, *options, env=elsewhere).stdout) == answer


def test_the_socket_is_found_through_the_config(shared):
    unset = {"TRIGGERD_SOCKET": "", "TRIGGERD_CONFIG": ""}
    assert ctl_json(shared, "status", "--config", shared.config, env=unset)["pid"] == shared.process.pid


def test_list_loads_nothing_heavy(shared):
    timings = ctl(shared, "list", env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    loaded = {line.rpartition("|")[2].strip() for line in timings.splitlines()}
    assert "ctl.display.table" in loaded
    assert not loaded & {"msgspec", "trio", "httpx", "http.client", "ssl", "croniter", "triggerd.model.wire"}


def test_colour_shows_on_a_terminal_unless_it_is_turned_off(shared):
    assert "\x1b[1mecho\x1b[0m" in on_terminal(shared, "list")
    assert "\x1b" not in on_terminal(shared, "list", env={"NO_COLOR": "1"})


def test_a_wide_terminal_gets_more_columns(shared):
    shared.fire("nightly", wait=True)
    assert "SOURCE" in on_terminal(shared, "runs", "nightly", columns=160)


def test_an_ascii_locale_gets_plain_marks_and_still_passes_utf8_on(shared):
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    text = ctl(shared, "fire", "echo", "-m", "café", "--wait", env=plain).stdout
    assert "+ completed" in text and "caf?" in text
    assert shared.runs("echo")[-1]["summary"] == "café"


def test_show_and_status_total_the_cost(shared):
    shared.fire("nightly", wait=True)
    total = f"${shared.trigger('nightly')['cost_usd']:.2f} in all"
    text = ctl(shared, "show", "nightly").stdout
    assert "Nightly 日本語" in text and "02:30:00 JST (in " in text and "paid for" in text and total in text
    assert re.search(r"cron +30 2 29 2 \*", text)
    status = ctl(shared, "status").stdout
    assert total in status and "1 config error" in status


def test_a_wrong_slug_is_refused_with_the_nearest(shared):
    result = ctl(shared, "show", "nighly", "--json", code=1)
    assert "Did you mean 'nightly'?" in result.stderr
    assert json.loads(result.stdout)["error"]["code"] == "NOT_FOUND"


@pytest.mark.parametrize("argument", ['{"n": 1}', "@input.json", "-"])
def test_fire_takes_input_in_three_ways(shared, argument):
    (shared.folder / "input.json").write_text('{"n": 1}\r\n', encoding="utf-16")
    answer = ctl_json(shared, "fire", "echo", "--input", argument, "--wait", stdin='{"n": 1}')
    assert (answer["ok"], answer["run"]["status"], answer["run"]["input"]) == (True, "completed", {"n": 1})


def test_a_repeated_key_gives_back_the_first_run(shared):
    first = ctl_json(shared, "fire", "echo", "--key", "once")["run"]
    again = ctl(shared, "fire", "echo", "--key", "once")
    assert f"Run {first['id']} of echo" in again.stdout and "nothing new was fired" in again.stderr
    assert first["actor"]


def test_only_an_awaited_failure_exits_1(shared):
    run_id = ctl_json(shared, "fire", "fails")["run"]["id"]
    assert "exit code 3" in ctl(shared, "fire", "fails", "--wait", code=1).stdout
    replayed = ctl(shared, "replay", run_id, "--follow", code=1)
    assert replayed.stdout == "broken\n" and "failed" in replayed.stderr
    assert shared.runs("fails")[-1]["source"] == "replay"


def test_following_prints_the_output_as_it_comes(shared):
    run_id = shared.fire("held")["id"]
    with spawned(shared, "logs", "held", "-f") as process:
        assert process.stdout.readline() == b"first\n"
        (shared.folder / f"go-{run_id}").touch()
        assert process.communicate(timeout=30) == (b"second\n", b"")
        assert process.returncode == 0


def test_a_slow_reader_still_learns_the_outcome_of_a_run_that_is_pruned(shared):
    with spawned(shared, "fire", "unkept", "--follow") as process:
        wait_for(lambda: shared.trigger("unkept")["last_status"] and not shared.runs("unkept"))
        assert (len(process.stdout.read()), process.wait()) == (100_000, 0)


def test_ctrl_c_leaves_the_run_going_and_cancel_ends_it(shared):
    with spawned(shared, "fire", "held", "--follow") as process:
        assert process.stdout.readline() == b"first\n"
        process.send_signal(signal.SIGINT)
        said = process.communicate(timeout=30)[1].decode()
    run = shared.runs("held")[-1]
    assert (process.returncode, run["status"]) == (-signal.SIGINT, "running")
    assert said.strip().endswith(f"triggerctl cancel {run['id']}")
    ctl(shared, "cancel", run["id"])
    assert shared.ended(run["id"])["status"] == "cancelled"


def test_logs_gives_a_pipe_the_bytes_and_a_terminal_only_the_colours(shared):
    run_id = shared.fire("noisy", wait=True)["id"]
    with spawned(shared, "logs", run_id) as process:
        assert process.stdout.read() == b"\x1b[31mred\x1b[0m\x1b[2J\x1b]0;title\x07 \xff\n"
    assert on_terminal(shared, "logs", run_id) == "\x1b[31mred\x1b[0m \ufffd\n\x1b[0m"


def test_event_text_never_drives_the_terminal(shared):
    run_id = shared.fire("echo", message="\x1b[2J\x9b\u202e!", input={"\x1b[2J": "\x9b"}, wait=True)["id"]
    for arguments in (["inspect", run_id], ["runs", "echo"], ["inspect", run_id, "--json"]):
        assert not set(on_terminal(shared, *arguments, env={"NO_COLOR": "1"})) & set("\x1b\x9b\u202e")


def test_a_reader_that_leaves_ends_it_quietly(shared):
    with spawned(shared, "logs", shared.fire("flood", wait=True)["id"]) as process:
        process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", -signal.SIGPIPE)


def test_runs_are_filtered_and_counted(shared):
    failed = [shared.fire("fails", wait=True)["id"] for _ in range(3)]
    shared.fire("echo", wait=True)
    answer = ctl_json(shared, "runs", "--status", "FAILED,timed_out", "--source", "manual", "-n", 2)
    assert [run["id"] for run in answer["runs"]] == failed[:0:-1]
    assert re.search(rf"{failed[-1]} +✗ failed .*broken", ctl(shared, "runs", "fails").stdout)


def test_empty_states_say_what_to_do(shared):
    assert f"triggerctl fire {LONG_SLUG}" in ctl(shared, "runs", LONG_SLUG).stdout
    assert "has no runs yet" in ctl(shared, "logs", LONG_SLUG, code=1).stderr
    assert "No trigger matches" in ctl(shared, "list", "--filter", "slug = 'none'").stdout


def test_inspect_draws_attempts_steps_and_children_as_a_tree(shared):
    run = shared.fire("family", wait=True)
    text = ctl(shared, "inspect", run["id"]).stdout
    tree = [
        rf"run {run['id']} family  ✓ completed.*",
        "├─ attempt 1  ✗ failed .*not yet.*",
        "│  └─ step plan  files=2",
        "├─ attempt 2  ✓ completed.*",
        "│  └─ step plan  files=2",
        rf"└─ invoke run {run['children'][0]['id']} echo  ✓ completed.*",
    ]
    assert re.search("\n".join(tree), text), text


@pytest.mark.parametrize("as_json", [False, True])
def test_events_are_printed_as_they_happen(shared, as_json):
    with spawned(shared, "events", "fails", *["--json"] * as_json) as process:
        assert b"Waiting for events" in process.stderr.readline()
        shared.fire("echo")
        run_id = shared.fire("fails")["id"]
        lines = [process.stdout.readline().decode() for _ in range(3)]
    if as_json:
        assert [(event["type"], event["run_id"]) for event in map(json.loads, lines)] == [
            (kind, run_id) for kind in ("trigger.fired", "run.started", "run.finished")
        ]
    else:
        assert re.search(rf"UTC  run.finished +fails  run {run_id}  ✗ failed", lines[2])


def test_next_asks_the_daemon_about_a_slug(shared):
    (first,) = ctl_json(shared, "next", LONG_SLUG, "-n", 1)["next"]
    assert first == shared.trigger(LONG_SLUG)["next_run_at"]


@pytest.mark.skipif(not shutil.which("bash"), reason="bash is absent")
def test_bash_completes_slugs_from_the_daemon(shared):
    script = """
        eval "$(triggerctl completion bash)"
        COMP_WORDS=(triggerctl fire f) COMP_CWORD=2
        _triggerctl_completion triggerctl
        echo "${COMPREPLY[@]}"
    """
    result = subprocess.run(["bash", "-c", script], env=environment(shared), capture_output=True, text=True)
    assert result.stdout.split() == ["fails", "family", "flood"]


def test_fire_inside_a_run_makes_a_child_even_with_one_worker(daemon):
    daemon.start(
        """
        [[triggers]]
        slug = "parent"
        command = "triggerctl fire child --wait && triggerctl fire child --follow"

        [[triggers]]
        slug = "child"
        command = "echo from the child"
        """,
        workers=1,
    )
    parent = daemon.fire("parent", wait=True)
    assert [(run["source"], run["status"]) for run in parent["children"]] == [("invoke", "completed")] * 2

    other_daemons_run = {
        "TRIGGERD_RUN_ID": str(parent["id"]),
        "TRIGGERD_SOCKET": str(daemon.folder / "other"),
    }
    run = ctl_json(daemon, "fire", "child", "--socket", daemon.socket, env=other_daemons_run)["run"]
    assert (run["source"], run["parent_id"]) == ("manual", None)


@embedded_only
def test_a_daemon_that_dies_under_a_follower_exits_3_and_names_the_run(daemon):
    daemon.start('[[triggers]]\nslug = "slow"\ncommand = "echo up; while kill -0 $PPID; do sleep 0.1; done"')
    with spawned(daemon, "fire", "slow", "--follow") as process:
        assert process.stdout.readline() == b"up\n"
        daemon.kill()
        wait_for(lambda: process.poll() is not None)
        assert process.returncode == 3
        assert b"triggerctl inspect 1" in process.stderr.read()


def test_an_agents_log_is_a_transcript_on_a_terminal_and_its_own_bytes_in_a_pipe(daemon):
    keys = replay(daemon.folder, "codex", "work") | {"preset": "codex", "price": {"input": 1, "output": 10}}
    daemon.start(tomli_w.dumps({"agents": {"default": keys}, "triggers": [{"slug": "ask"}]}))
    run_id = daemon.fire("ask", wait=True)["id"]
    text = ctl(daemon, "logs", "--text", run_id).stdout
    assert text.endswith("\nAll done.\n= done: 3,360 tokens\n= the run cost $0.0039\n")
    assert on_terminal(daemon, "logs", run_id, env={"NO_COLOR": "1"}) == text
    assert ctl(daemon, "logs", run_id).stdout == printed("codex", "work")
    assert daemon.api.get(f"/api/runs/{run_id}/log?format=text&offset=9").text == text[9:]
