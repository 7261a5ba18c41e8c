import os
import signal
from contextlib import suppress

import pytest

from tests.harness import is_alive
from tests.runner.rig import until
from triggerd.runner.processes import leftovers
from triggerd.runner.processes.census import Census

# One stays in the group, one leaves the session, and one is an orphan in a session of its own.
SCATTER = """
stay='echo $$ >> pids; exec sleep 999'
nohup sh -c "$stay" >/dev/null 2>&1 &
until [ -s pids ]; do sleep 0.01; done
setsid sh -c "$stay" &
(setsid sh -c "$stay" >/dev/null 2>&1 &)
until [ $(wc -l < pids) = 3 ]; do sleep 0.01; done
for pid in $(cat pids); do until grep -q sleep /proc/$pid/comm; do sleep 0.01; done; done
"""


@pytest.fixture(autouse=True)
def no_strays(rig):
    yield
    for pid in rig.pids() if (rig.folder / "pids").exists() else ():
        with suppress(OSError):
            if os.readlink(f"/proc/{pid}/cwd") == str(rig.folder):
                os.kill(pid, signal.SIGKILL)


@pytest.fixture
def short_grace(monkeypatch):
    monkeypatch.setattr(leftovers, "GRACE", 0.05)


@pytest.fixture
def long_grace(monkeypatch):
    monkeypatch.setattr(leftovers, "GRACE", 999)


@pytest.mark.parametrize("policy", [None, "kill", "wait", "keep"])
async def test_a_log_filter_gets_to_write_the_last_line(rig, long_grace, policy):
    script = 'exec > >(while read -r l; do sleep 0.05; echo "at $l"; done) 2>&1; echo FATAL; exit 1'
    outcome = await rig.run(["bash", "-c", script], leftovers=policy)
    assert (outcome.status, outcome.summary, rig.warnings) == ("failed", "at FATAL", [])


async def test_a_service_started_on_the_last_line_stays_every_time(rig, long_grace):
    for _ in range(20):
        await rig.run("setsid sleep 999 >/dev/null 2>&1 & echo $! >> pids")
    assert ([is_alive(pid) for pid in rig.pids()], rig.warnings) == ([True] * 20, [])


@pytest.mark.parametrize(
    ("keys", "alive", "noted"),
    [
        ({}, [False, True, True], "Killed 1 process that the job left running: sleep."),
        ({"leftovers": "kill"}, [False] * 3, "Killed 3 processes that the job left running: sleep (3)."),
        ({"preset": "claude"}, [False] * 3, "Killed 3 processes"),
        ({"leftovers": "keep"}, [True] * 3, None),
        ({"preset": "claude", "leftovers": "keep"}, [True] * 3, None),
    ],
)
async def test_what_is_killed_follows_the_key_and_is_noted(rig, short_grace, keys, alive, noted):
    outcome = await rig.run([rig.script("job", f"#!/bin/sh\n{SCATTER}")], **keys)
    assert (outcome.exit_code, [is_alive(pid) for pid in rig.pids()]) == (0, alive)
    assert [each[: len(noted)] for each in rig.warnings if "Killed" in each] == ([noted] if noted else [])


async def test_a_kept_service_may_go_on_printing(rig, short_grace):
    service = "until [ -e go ]; do sleep 0.01; done; head -c 200000 /dev/zero && touch printed"
    await rig.run(f"({service}) & echo $! > pids", leftovers="keep")
    (rig.folder / "go").touch()
    await until((rig.folder / "printed").exists)


async def test_waiting_takes_in_the_output_and_the_result_of_the_last_process(rig, short_grace):
    late = 'sleep 0.3; echo late; echo {\\"tokens\\": 7} > $TRIGGERD_RESULT'
    outcome = await rig.run(f"setsid sh -c '{late}' & exit 3", leftovers="wait")
    assert (outcome.exit_code, outcome.summary, outcome.tokens) == (3, "late", 7)


@pytest.mark.parametrize("limit", ["timeout", "idle_timeout"])
async def test_waiting_is_under_the_time_limits(rig, limit):
    outcome = await rig.run("sleep 999 & echo $! > pids", leftovers="wait", **{limit: 1})
    assert (outcome.status, is_alive(*rig.pids())) == ("timed_out", False)


async def test_waiting_can_be_cancelled(rig):
    after_the_first = "while kill -0 $$ 2>/dev/null; do sleep 0.01; done; touch ready; exec sleep 999"
    outcome = await rig.cancel_when_ready(f"({after_the_first}) & echo $! > pids", leftovers="wait")
    assert (outcome.status, is_alive(*rig.pids())) == ("cancelled", False)


async def test_a_later_step_does_not_kill_what_an_earlier_one_kept(rig, short_grace):
    rig.agent("serve", command="sleep 999 & echo $! > pids", leftovers="keep")
    rig.agent("test", command="sleep 999 & echo $! >> pids")
    await rig.run(steps=["serve", "test"], leftovers="kill")
    assert [is_alive(pid) for pid in rig.pids()] == [True, False]


async def test_a_job_with_no_leftovers_neither_waits_nor_scans(rig, long_grace, monkeypatch):
    monkeypatch.setattr("triggerd.runner.processes.watcher._TICK", 999)
    monkeypatch.setattr(Census, "refresh", None)
    assert (await rig.run("true | cat")).status == "completed"
