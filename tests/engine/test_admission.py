import pytest

from triggerd.engine.fires.admission import Duplicate, Enqueue, Situation, Skip, Wait, admit
from triggerd.engine.fires.fire_keys import keys_of
from triggerd.model.definitions.settings import Settings
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.fire import Fire, Payload
from triggerd.model.state import TriggerState
from triggerd.model.times import parse_time

NOW = parse_time("2027-03-01T23:30:00Z")
TODAY = "2027-03-01"
AUTOMATIC = ["cron", "interval", "once", "webhook", "slack", "post_deploy", "row"]
BY_A_RUN = ["invoke", "chain"]
BY_HAND = ["manual", "replay"]


def decide(source="webhook", keys=(), state=(), fire=(), **situation):
    trigger = Trigger(**{"slug": "t", "type": "webhook", **dict(keys)})
    payload = Payload(input={"action": "closed", "n": 7}, input_name="body")
    facts = Situation(now=NOW, state=TriggerState("t", zone=trigger.zone, **dict(state)), **situation)
    return admit(trigger, Fire(source=source, payload=payload, **dict(fire)), facts)


def verdict(decision):
    return "run" if isinstance(decision, Enqueue) else decision.reason


# The check: the trigger's keys, its state, what a fire that obeys it gets, and which sources obey it.
CHECKS = {
    "pause": ({}, {"paused": "paused"}, "paused", AUTOMATIC + BY_A_RUN),
    "disabled": ({"enabled": False}, {}, "paused", AUTOMATIC + BY_A_RUN),
    "runs a day": ({"max_runs_per_day": 2}, {"day": TODAY, "day_runs": 2}, "budget", AUTOMATIC + BY_A_RUN),
    "cost a day": (
        {"max_cost_per_day": 1.0},
        {"day": TODAY, "day_cost": 1.0},
        "budget",
        AUTOMATIC + BY_A_RUN,
    ),
    "filter": ({"filter": "body.action = 'opened'"}, {}, "filtered", AUTOMATIC),
    "debounce": ({"debounce": 30.0}, {}, "debounce", AUTOMATIC),
    "cooldown": ({"cooldown": 60.0}, {"admitted_at": NOW - 59}, "cooldown", AUTOMATIC),
    "max_runs": ({"max_runs": 3}, {"counted_runs": 3}, "max_runs", AUTOMATIC),
    "overlap": ({"overlap": "skip"}, {"running": 1}, "previous_run_active", AUTOMATIC),
}


@pytest.mark.parametrize("source", AUTOMATIC + BY_A_RUN + BY_HAND)
@pytest.mark.parametrize("check", CHECKS)
def test_each_source_obeys_or_passes_by_each_check(check, source):
    keys, state, reason, obeyed_by = CHECKS[check]
    assert verdict(decide(source, keys, state)) == (reason if source in obeyed_by else "run")


@pytest.mark.parametrize(
    ("keys", "state"),
    [
        ({"max_runs_per_day": 2}, {"day": TODAY, "day_runs": 1}),
        ({"max_runs_per_day": 2}, {"day": "2027-02-28", "day_runs": 2}),
        ({"max_runs_per_day": 2, "zone": "Europe/Berlin"}, {"day": TODAY, "day_runs": 2}),
        ({"max_cost_per_day": 1.0}, {"day": TODAY, "day_cost": 0.99}),
        ({"filter": "body.action = 'closed'"}, {}),
        ({"cooldown": 60.0}, {"admitted_at": NOW - 60}),
        ({"cooldown": 60.0}, {"admitted_at": NOW + 3600}),  # the clock was set back
        ({"max_runs": 3}, {"counted_runs": 2}),
        ({"overlap": "skip", "concurrency_limit": 2}, {"running": 1}),
        ({"overlap": "skip"}, {"waiting": 1}),  # a run that is not due holds no slot
        ({}, {"running": 50}),
    ],
)
def test_a_fire_just_inside_a_limit_runs(keys, state):
    assert decide(keys=keys, state=state) == Enqueue()


WAITS = Enqueue(at_limit=True)


@pytest.mark.parametrize("state", [{"running": 1}, {"in_line": 1}])
@pytest.mark.parametrize(
    ("overlap", "expected"),
    [
        ("queue", WAITS),
        ("latest", Enqueue(at_limit=True, supersede_waiting=True)),
        ("replace", Enqueue(at_limit=True, supersede_waiting=True, cancel_running=True)),
        ("skip", "previous_run_active"),
    ],
)
def test_overlap_decides_at_the_limit_but_only_for_fires_that_are_on_time(overlap, expected, state):
    decision = decide("cron", {"overlap": overlap}, state)
    assert (decision.reason if overlap == "skip" else decision) == expected
    assert decide("cron", {"overlap": overlap}, state, fire={"catch_up": True}) == WAITS
    for source in BY_A_RUN + BY_HAND:
        assert decide(source, {"overlap": overlap}, state) == WAITS


def test_schedules_skip_by_default_and_others_queue():
    assert verdict(decide("cron", {"type": "cron"}, {"running": 1})) == "previous_run_active"
    assert decide("webhook", {"concurrency_limit": 1}, {"running": 1}) == WAITS


def test_a_repeat_is_a_duplicate_before_anything_else():
    assert decide(state={"paused": "paused"}, duplicate_of=4) == Duplicate(4)


@pytest.mark.parametrize("source", BY_A_RUN)
def test_children_and_chains_stop_at_depth_eight(source):
    assert [verdict(decide(source, fire={"depth": depth})) for depth in (8, 9)] == ["run", "depth"]


def test_a_skip_says_which_values_it_saw():
    decision = decide(keys={"filter": "body.action = 'opened' AND body.n > 1 AND body.gone = 1"})
    assert decision == Skip(
        "filtered", 'the filter did not match; it saw body.action = "closed", body.n = 7, body.gone = null'
    )


def test_a_debounce_waits_for_quiet_but_not_past_its_maximum():
    keys = {"debounce": 30.0}
    assert decide(keys=keys) == Wait(NOW + 30, "debounce")
    assert decide(keys=keys, debounced_since=NOW - 290) == Wait(NOW + 10, "debounce")
    assert decide(keys=keys | {"debounce_max": 45.0}, debounced_since=NOW - 40) == Wait(NOW + 5, "debounce")


@pytest.mark.parametrize("check", ["overlap", "cooldown", "runs a day", "cost a day"])
def test_a_debounced_fire_meets_these_when_its_wait_ends(check):
    keys, state, reason, _ = CHECKS[check]
    keys = keys | {"debounce": 30.0}
    assert verdict(decide(keys=keys, state=state)) == "debounce"
    assert verdict(decide(keys=keys, state=state, has_waited=True)) == reason


def test_runs_in_line_count_toward_the_days_budget_unless_they_are_displaced():
    state = {"day": TODAY, "day_runs": 1, "running": 1, "in_line": 1, "promised": 1}
    assert verdict(decide(keys={"max_runs_per_day": 2}, state=state)) == "budget"
    assert (
        verdict(decide(keys={"max_runs_per_day": 2, "overlap": "latest"}, state=state, displaceable=1))
        == "run"
    )


@pytest.mark.parametrize("source", AUTOMATIC + BY_A_RUN + BY_HAND)
def test_a_full_queue_refuses_every_source(source):
    settings = Settings(max_queued=5, max_queued_bytes=1000)
    assert (
        verdict(decide(source, state={"waiting": 4, "waiting_bytes": 900}, settings=settings, size=100))
        == "run"
    )
    assert verdict(decide(source, state={"waiting": 5}, settings=settings)) == "queue_full"
    assert verdict(decide(source, state={"waiting_bytes": 901}, settings=settings, size=100)) == "queue_full"


def test_displacing_a_small_run_is_no_way_round_the_byte_limit():
    settings, state = Settings(max_queued_bytes=1000), {"waiting": 1, "in_line": 1, "waiting_bytes": 900}
    latest = {"keys": {"overlap": "latest"}, "state": state, "settings": settings, "displaceable": 1}
    assert verdict(decide(**latest, size=900, displaceable_bytes=900)) == "run"
    assert verdict(decide(**latest, size=900, displaceable_bytes=10)) == "queue_full"


@pytest.mark.parametrize(
    ("source", "keys", "delivery_id", "windows"),
    [
        ("webhook", {}, "d1", [3 * 86400]),
        ("webhook", {}, None, []),
        ("webhook", {"dedupe_key": ""}, "d1", []),
        ("webhook", {"dedupe_key": "{{ body.absent }}"}, "d1", [3 * 86400]),
        ("webhook", {"dedupe_key": "{{ body.n }}"}, "d1", [3 * 86400] * 2),
        ("webhook", {"dedupe_key": "{{ body.n }}", "dedupe_window": 5.0}, None, [5]),
        ("manual", {}, "key", [900]),
        ("manual", {"dedupe_key": "{{ body.n }}"}, None, []),
        ("manual", {"dedupe_key": "{{ body.n }}", "type": "manual"}, None, [900]),
        ("slack", {"dedupe_key": ""}, "message", [3 * 86400]),
    ],
)
def test_which_fires_have_a_dedupe_key_and_for_how_long(source, keys, delivery_id, windows):
    fire = Fire(source=source, payload=Payload(input={"n": 7}, input_name="body"), delivery_id=delivery_id)
    trigger = Trigger(**{"slug": "t", "type": "webhook", **keys})
    assert [key.window for key in keys_of(trigger, fire, NOW).dedupe] == windows
