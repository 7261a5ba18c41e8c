"""Runs the model: briefly here, and at length under `make soak`."""

import os

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis.stateful import run_state_machine_as_test

from tests.engine.model import Model
from triggerd.engine.dispatching.capacity import WORKER, Capacity
from triggerd.engine.fires import intake
from triggerd.engine.fires.fire_keys import keys_of
from triggerd.engine.runs import consequences
from triggerd.engine.runs.lifecycle import Lifecycle
from triggerd.runner.reports import Spent
from triggerd.store.queries.dedupe import Dedupe
from triggerd.store.queries.queue import Queue

FULL = os.environ.get("SOAK") == "full"


def explore(examples, **options):
    checks = list(HealthCheck)
    run_state_machine_as_test(
        Model,
        settings=settings(
            max_examples=examples, stateful_step_count=40, suppress_health_check=checks, **options
        ),
    )


def test_the_promises_hold_whatever_is_done_in_whatever_order():
    explore(1000 if FULL else 60)


def forget_delivery_ids(trigger, fire, now):
    keys = keys_of(trigger, fire, now)
    return keys._replace(
        dedupe=[key for key in keys.dedupe if key.kind == "template" or not trigger.dedupe_key]
    )


def book_only_at_the_end(self, tx, run, report, record=Lifecycle.record):
    return None if isinstance(report, Spent) else record(self, tx, run, report)


def keep_delivery_ids(self, run_id, *, every_key, give_back=Dedupe.give_back):
    give_back(self, run_id, every_key=False)


def take_any_worker(self, trigger, trigger_id, awaited=False):
    return not self._full({WORKER: self._config.daemon.workers}, awaited)


# The promise, and how to take out the fix that keeps it.
FIXES = {
    "no retry goes over a newer run's work": (Lifecycle, "supersede_older", lambda *_, **__: None),
    "one run for each delivery id": (intake, "keys_of", forget_delivery_ids),
    "a trigger with no limit leaves the last worker": (Capacity, "has_worker_for", take_any_worker),
    "removal cancelled gives its key back": (Dedupe, "give_back", keep_delivery_ids),
    "cost is booked as it is known": (Lifecycle, "record", book_only_at_the_end),
    "only a job's own failures count": (consequences, "_is_the_jobs_fault", lambda *_: True),
    "a child does not start once its parent was stopped": (Queue, "tied_to", lambda *_: []),
}


@pytest.mark.skipif(not FULL, reason="it searches for a while; `make soak` runs it")
@pytest.mark.parametrize("promise", FIXES)
def test_the_model_notices_when_a_fix_is_taken_out(monkeypatch, promise):
    monkeypatch.setattr(*FIXES[promise])
    with pytest.raises(AssertionError, match=promise):
        explore(2000, phases=[Phase.generate], report_multiple_bugs=False)
