"""The wall clock is stepped by hours. libfaketime does that for the daemon alone, and leaves elapsed time be."""

import time
from pathlib import Path

import pytest

from tests.harness import wait_for
from tests.soak.checks import (
    amount,
    check_database,
    check_slots,
    instant,
    lines,
    repeated,
    report,
    wait_for_slot,
    wait_until_done,
)

PLACES = ("lib/*/faketime", "lib*/faketime", "local/lib/faketime")
HOUR = 3600
START = instant("2031-03-03T10:20:00Z")

CONFIG = """
[agents.default]
command = 'echo "$TRIGGERD_TRIGGER $TRIGGERD_SCHEDULED_AT" >> ran'

[[triggers]]
slug = "tick"
cron = "* * * * * *"
keep = "all"

[[triggers]]
slug = "every"
interval = "1s"
keep = "all"

[[triggers]]
slug = "hourly"
cron = "0 * * * *"
catch_up = "all"
overlap = "queue"
keep = "all"

[[triggers]]
slug = "noon"
at = 2031-03-03T12:00:00Z

[[triggers]]
slug = "hook"
type = "webhook"
secret_env = "HOOK_SECRET"
command = "true"

[[triggers]]
slug = "settled"
type = "webhook"
secret_env = "HOOK_SECRET"
command = "true"
debounce = "1h"

[[triggers]]
slug = "patient"
command = "until [ -e go ]; do sleep 0.05; done"
timeout = "30m"

[[triggers]]
slug = "hung"
command = "sleep 900"
timeout = "1s"
"""


class Clock:
    def __init__(self, daemon):
        libraries = [found for place in PLACES for found in Path("/usr").glob(f"{place}/libfaketimeMT.so.1")]
        if not libraries:
            pytest.skip("libfaketime is not installed")
        self._daemon, self._file, self._offset = daemon, daemon.folder / "faketime", 0
        self.step(round(START - time.time()))
        daemon.env |= {
            "LD_PRELOAD": str(libraries[0]),
            "FAKETIME_TIMESTAMP_FILE": str(self._file),
            "FAKETIME_NO_CACHE": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
            "FAKETIME_FORCE_MONOTONIC_FIX": "0",
            "FAKETIME_DISABLE_SHM": "1",
        }

    def now(self):
        return time.time() + self._offset

    def step(self, seconds):
        self._offset += seconds
        draft = self._file.with_suffix(".new")
        draft.write_text(f"{self._offset:+d}\n")
        draft.replace(self._file)

    def wait_until_noticed(self):
        """A schedule made at the new time has run, so the scheduler has seen that time."""
        daemon = self._daemon
        assert abs(instant(daemon.get("/api/status")["now"]) - self.now()) < HOUR / 4
        slug = daemon.post("/api/triggers", {"interval": "1s", "max_runs": 1})["trigger"]["slug"]
        assert daemon.wait_runs(slug)[0]["status"] == "completed"
        daemon.call("DELETE", f"/api/triggers/{slug}")


@pytest.fixture
def clock(daemon):
    clock = Clock(daemon)
    daemon.start(CONFIG)
    return clock


def check_schedules(daemon, clock):
    for slug in ("tick", "every"):
        wait_for_slot(daemon, slug, after=clock.now() - 1)
    wait_until_done(daemon, "hourly")
    assert not repeated(lines(daemon.folder / "ran"))
    return check_slots(daemon, "tick") + check_slots(daemon, "every") + check_slots(daemon, "hourly", HOUR)


def hours_run(daemon):
    return [line[-9:-4] for line in lines(daemon.folder / "ran") if line.startswith("hourly ")]


def test_a_step_forward_catches_up_and_ends_waits_but_times_nothing_out(daemon, clock):
    patient, debounced = daemon.fire("patient")["id"], daemon.deliver("settled").json()["run_id"]
    daemon.wait_status(patient, "running")
    clock.step(3 * HOUR)

    daemon.wait_runs("hourly", 3)
    assert hours_run(daemon) == ["11:00", "12:00", "13:00"]
    assert [run["scheduled_at"] for run in daemon.wait_runs("noon")] == ["2031-03-03T12:00:00Z"]
    daemon.wait_status(debounced, "completed")
    slots = check_schedules(daemon, clock)
    assert len(daemon.runs("tick")) < 200 < 6 * HOUR < slots
    (daemon.folder / "go").touch()
    assert daemon.ended(patient)["status"] == "completed"


def test_a_step_back_repeats_no_slot_and_holds_up_no_delivery_or_timeout(daemon, clock):
    clock.step(3 * HOUR)
    daemon.wait_runs("hourly", 3)
    first = daemon.deliver("hook", headers={"Idempotency-Key": "one"}).json()["run_id"]
    hung = daemon.fire("hung")["id"]
    clock.step(-3 * HOUR)

    daemon.wait_status(hung, "timed_out")
    daemon.wait_status(daemon.deliver("hook").json()["run_id"], "completed")
    repeat = daemon.deliver("hook", headers={"Idempotency-Key": "one"}).json()
    assert repeat == {"status": "duplicate", "run_id": first}
    clock.step(2 * HOUR)  # over 11:00 and noon a second time
    clock.wait_until_noticed()

    clock.step(2 * HOUR)
    wait_for(lambda: "14:00" in hours_run(daemon), "the first new hour")
    assert hours_run(daemon) == ["11:00", "12:00", "13:00", "14:00"]
    assert len(daemon.runs("noon")) == 1
    check_schedules(daemon, clock)


def test_random_steps_and_restarts_leave_each_slot_accounted_for_once(daemon, clock, chance):
    steps, furthest = amount(2, 30), clock.now()
    for number in range(steps):
        furthest = max(furthest, clock.now())
        clock.step((-1) ** number * chance.randrange(HOUR, 9 * HOUR))
        if number % 3 == 1:
            assert daemon.stop() == 0
            daemon.start()
        clock.wait_until_noticed()
    clock.step(max(round(furthest - clock.now()), 0) + HOUR)
    slots = check_schedules(daemon, clock)
    check_database(daemon)
    report(steps=steps, slots=slots, runs=len(lines(daemon.folder / "ran")))
