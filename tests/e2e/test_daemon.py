"""Starting, reloading, stopping and crashing the real daemon."""

import signal
import socket
import subprocess
import sys

import pytest

from tests.harness import Daemon, embedded_only, is_alive, wait_for

HELD = """
[[triggers]]
slug = "held"
secret_env = "HOOK_SECRET"
command = "echo $$ > pid-$TRIGGERD_RUN_ID; until [ -e go ]; do sleep 0.01; done"
concurrency_limit = 1
"""


def started_pid(daemon, run_id):
    path = daemon.folder / f"pid-{run_id}"
    return int(wait_for(lambda: path.exists() and path.read_text()))


def refusal(daemon):
    command = [sys.executable, "-m", "triggerd", "--config", daemon.config]
    result = subprocess.run(command, env=daemon.env, capture_output=True, text=True, timeout=60)
    assert result.returncode == 1 and "Traceback" not in result.stderr, result.stderr
    return result.stderr


def test_a_second_daemon_is_refused_and_disturbs_nothing(daemon):
    daemon.start(HELD)
    daemon.fire("held")
    job = started_pid(daemon, 1)
    assert f"another triggerd (pid {daemon.process.pid})" in refusal(daemon)

    other = Daemon(daemon.folder / "other")
    other.folder.mkdir()
    other.configure("", socket=str(daemon.socket))
    assert "another process is listening there" in refusal(other)
    other.configure("", socket=str(other.socket), listen=daemon.listen)
    assert "Address already in use. Check [daemon] listen" in refusal(other)
    other.close()

    assert is_alive(job) and daemon.run(1)["status"] == "running"
    assert [path.stat().st_mode & 0o777 for path in (daemon.state_dir, daemon.socket)] == [0o700, 0o660]


@pytest.mark.parametrize(
    ("config", "settings", "message"),
    [
        ("[[triggers]]\nslug = oops", {}, "triggerd.toml:2"),
        ("", {"state_dir": "triggerd.toml/state"}, "as the state folder"),
        ("", {"socket_group": "no-such-group"}, "no-such-group"),
        ("", {"env_file": "absent.env"}, "absent.env"),
        ('[api]\nlisten = "127.0.0.1:0"\ntoken_env = "UNSET"', {}, "token_env names UNSET"),
    ],
)
def test_what_stops_start_up_is_explained(daemon, config, settings, message):
    daemon.configure(config, **settings)
    assert message in refusal(daemon)


@embedded_only
def test_sigterm_lets_work_finish_and_still_stores_deliveries(daemon):
    daemon.start(HELD, shutdown_grace="2m")
    daemon.fire("held")
    daemon.process.terminate()
    wait_for(lambda: "stopping" in daemon.log)
    late = daemon.deliver("held")
    assert (late.status_code, late.json()["status"]) == (202, "queued")
    (daemon.folder / "go").touch()
    assert daemon.process.wait(60) == 0
    assert not daemon.socket.exists() and not (daemon.folder / "pid-2").exists()
    assert [run["status"] for run in daemon.start().wait_runs("held", 2)] == ["completed", "completed"]


@embedded_only
def test_a_second_signal_ends_the_grace_and_followers_do_not_hold_the_daemon(daemon):
    daemon.start(HELD, shutdown_grace="2m")
    daemon.fire("held")
    job, waiting = started_pid(daemon, 1), daemon.fire("held")["id"]
    with (
        daemon.api.stream("GET", "/api/events"),
        daemon.api.stream("GET", f"/api/runs/{waiting}/log?follow=true"),
    ):
        daemon.process.terminate()
        wait_for(lambda: "stopping" in daemon.log)
        assert daemon.stop(signal.SIGINT) == 0
    assert not is_alive(job)
    (daemon.folder / "go").touch()
    assert daemon.start().run(1)["status"] == "interrupted"


@embedded_only
def test_after_a_crash_the_running_run_is_interrupted_and_the_queued_one_carries_on(daemon):
    daemon.start(HELD)
    assert [daemon.deliver("held").json()["status"] for _ in range(2)] == ["fired", "queued"]
    survivor = started_pid(daemon, 1)
    daemon.kill()
    daemon.start()
    started_pid(daemon, 2)
    assert not is_alive(survivor)
    assert [(run["status"], run["attempt"]) for run in daemon.runs()] == [("interrupted", 1), ("running", 1)]


@embedded_only
def test_an_acknowledged_cancel_holds_across_a_crash(daemon):
    stubborn = "trap 'touch asked' TERM; touch started; while :; do sleep 0.01; done"
    daemon.start(f'[[triggers]]\nslug = "t"\ncommand = "{stubborn}"\nkill_grace = "2m"\nretries = 3')
    daemon.fire("t")
    wait_for((daemon.folder / "started").exists)
    with socket.socket(socket.AF_UNIX) as client:
        client.connect(str(daemon.socket))
        client.sendall(b"POST /api/runs/1/cancel HTTP/1.1\r\nHost: t\r\n\r\n")
        wait_for((daemon.folder / "asked").exists)
    daemon.kill()
    assert daemon.start().run(1)["status"] == "cancelled"


@embedded_only
def test_a_one_shot_that_kills_the_daemon_does_not_loop(daemon):
    daemon.start("", allow_api_commands=True)
    command = "until [ -e go ]; do sleep 0.01; done; kill -9 $PPID"
    daemon.post("/api/triggers", {"slug": "t", "at": daemon.get("/api/status")["now"], "command": command})
    (daemon.folder / "go").touch()
    assert daemon.process.wait(60) == -signal.SIGKILL
    assert [run["status"] for run in daemon.start().runs()] == ["interrupted"]
    assert daemon.trigger("t")["status"] == "finished"


def test_waiting_runs_of_every_kind_survive_a_crash(daemon):
    config = """
    [[triggers]]
    slug = "debounced"
    secret_env = "HOOK_SECRET"
    command = "true"
    debounce = "1h"

    [[triggers]]
    slug = "retried"
    command = "false"
    retries = 1
    retry_delay = "1h"
    """
    daemon.start(config)
    daemon.deliver("debounced")
    daemon.fire("retried")
    wait_for(lambda: daemon.run(2)["attempt"] == 2)
    before = daemon.runs()
    daemon.kill()
    assert daemon.start().runs() == before
    assert [(run["status"], bool(run["not_before"])) for run in before] == [("queued", True)] * 2
    assert [each["status"] for each in daemon.run(2)["attempts"]] == ["failed"]


def test_listing_and_reloading_across_slots_neither_loses_nor_doubles_one(daemon):
    config = '[[triggers]]\nslug = "t"\ncron = "* * * * * *"\ncatch_up = "all"\ncommand = "true"\nname = "{}"'
    daemon.start(config.format("first"))
    edits = iter(range(10**6))
    wait_for(
        lambda: (
            daemon.reload(config.format(next(edits)))
            and daemon.get("/api/triggers")
            and len(daemon.runs()) > 3
        )
    )
    seconds = [int(run["scheduled_at"][17:19]) for run in daemon.runs()]
    assert seconds == [(seconds[0] + step) % 60 for step in range(len(seconds))]


def test_a_reload_reports_its_changes_and_a_bad_one_costs_nothing(daemon):
    def entry(slug, more=""):
        return f'[[triggers]]\nslug = "{slug}"\npending = true\ncommand = "true"\n{more}\n'

    daemon.start("".join(map(entry, ["kept", "edited", "dropped", "spoilt", "timed"])) + HELD)
    secret = daemon.post("/api/triggers/spoilt/secret")["secret"]
    daemon.post("/api/triggers/spoilt/pause")
    daemon.fire("held")
    defaults = "keep = 1000\nretry_delay = '10s'\nnotify_after = 1"
    config = entry("kept", defaults) + entry("edited", "retries = 1") + entry("timed", "keep = '1000s'")
    config += entry("new") + entry("spoilt", "retrys = 1") + HELD
    changes = daemon.reload(config, listen="127.0.0.2:0", workers=3)
    assert [changes[key] for key in ("added", "changed", "removed")] == [
        ["new"],
        ["edited", "timed"],
        ["dropped"],
    ]
    assert (changes["needs_restart"], changes["errors"][0]["slug"]) == (["daemon.listen"], "spoilt")
    assert daemon.deliver("spoilt", secret=secret).json()["reason"] == "paused"
    assert (daemon.get("/api/status")["workers"], daemon.run(1)["status"]) == (3, "running")

    for spoil in (
        lambda: daemon.config.write_text("[[trig"),
        lambda: daemon.config.write_text(""),
        daemon.config.unlink,
    ):
        spoil()
        assert "Nothing was reloaded" in daemon.api.post("/api/reload").json()["error"]["message"]
        assert len(daemon.get("/api/triggers")["triggers"]) == 6

    daemon.process.send_signal(signal.SIGHUP)
    wait_for(lambda: daemon.log.count("not reloaded") == 4)
    daemon.configure(entry("only"))
    daemon.process.send_signal(signal.SIGHUP)
    wait_for(lambda: len(daemon.get("/api/triggers")["triggers"]) == 1)


def test_cancelling_a_parent_cancels_the_child_that_its_triggerctl_waits_for(daemon):
    daemon.start(HELD + '[[triggers]]\nslug = "parent"\ncommand = "triggerctl fire held --wait"', workers=1)
    daemon.fire("parent")
    started_pid(daemon, 2)
    daemon.post("/api/runs/1/cancel")
    assert daemon.ended(2)["summary"] == "its parent, run 1, ended cancelled"
