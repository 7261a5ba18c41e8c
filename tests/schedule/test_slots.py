import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.schedule.strategies import CLOCK_CHANGES, expression_lists
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.times import parse_time
from triggerd.schedule.schedules import schedule_of
from triggerd.schedule.slots import Due, Missed, due_slots, due_time

START = parse_time("2026-01-01T00:00:00Z")
HOUR, DAY = 3600, 86400


def scheduled(**keys):
    trigger = Trigger(**{"slug": "job"} | keys)
    return trigger, schedule_of(trigger, START)


def due_after(seconds, **keys):
    return due_slots(*scheduled(**keys), after=START, now=START + seconds)


def hours(*numbers):
    return tuple(START + number * HOUR for number in numbers)


def test_nothing_is_due_before_the_slot_or_after_the_clock_steps_back():
    assert due_after(HOUR - 0.001, cron=("@hourly",)) == Due(cursor=START)
    assert due_after(-5 * HOUR, cron=("@hourly",)) == Due(cursor=START)


@pytest.mark.parametrize("policy", ["latest", "all", "none"])
@pytest.mark.parametrize("late", [0, 0.004, 2])
def test_a_slot_that_is_a_moment_late_is_on_time_whatever_the_policy_and_window(policy, late):
    due = due_after(HOUR + late, cron=("@hourly",), catch_up=policy, catch_up_window=0)
    assert due == Due(run=hours(1), cursor=START + HOUR)


@pytest.mark.parametrize(
    ("keys", "late", "run", "missed"),
    [
        ({}, 600, hours(5), Missed(4, *hours(1, 4))),
        ({"catch_up_window": 599}, 600, (), Missed(5, *hours(1, 5))),
        ({"catch_up": "all"}, 600, hours(1, 2, 3, 4, 5), None),
        ({"catch_up": "all", "catch_up_window": 2 * HOUR}, 600, hours(4, 5), Missed(3, *hours(1, 3))),
        ({"catch_up": "none"}, 59, hours(5), Missed(4, *hours(1, 4))),
        ({"catch_up": "none"}, 60, (), Missed(5, *hours(1, 5))),
    ],
)
def test_the_policy_and_window_decide_which_missed_slots_run(keys, late, run, missed):
    due = due_after(5 * HOUR + late, cron=("@hourly",), **keys)
    assert due == Due(run=run, catch_up=bool(run), missed=missed, cursor=START + 5 * HOUR)


def test_catching_up_on_all_runs_the_newest_hundred():
    due = due_after(1000, interval=1, catch_up="all")
    assert due.run == tuple(START + second for second in range(901, 1001))
    assert due.missed == Missed(900, START + 1, START + 900)


@pytest.mark.parametrize("days", [30, 3652])
@pytest.mark.parametrize(
    "keys",
    [
        {"interval": 1},
        {"cron": ("* * * * * *",), "zone": "Europe/Berlin"},
        {"cron": ("*/2 * * * * *", "1/2 * * * * *", "*/3 * * * * *", "30 2 * * *"), "zone": "Asia/Tokyo"},
        {"cron": ("* * * * * *", "30 2 * * *", "*/5 * * * MON"), "zone": "America/New_York"},
    ],
)
def test_an_every_second_job_that_was_long_down_has_one_run_and_an_exact_count(keys, days):
    now = START + days * DAY
    due = due_after(days * DAY + 0.5, **keys)
    assert due == Due(run=(now,), missed=Missed(days * DAY - 1, START + 1, now - 1), cursor=now)


def test_an_interval_does_not_drift():
    schedule = schedule_of(Trigger(slug="job", interval=1.1), START + 0.0004)
    assert schedule.next_after(0) == START + 1.1
    assert schedule.next_after(START + 110_000_000 - 0.01) == START + 110_000_000


def test_a_one_shot_is_read_in_its_zone_and_has_one_slot():
    _, schedule = scheduled(at="2026-01-01T09:00", zone="Asia/Kolkata")
    assert schedule.next_after(START) == START + 3.5 * HOUR
    assert schedule.next_after(START + 3.5 * HOUR) is None


def test_a_one_shot_that_is_past_its_window_is_missed():
    assert due_after(2 * DAY, at="2026-01-01T01:00Z") == Due(
        missed=Missed(1, *hours(1, 1)), cursor=START + HOUR
    )


def test_jitter_is_fixed_by_slug_and_slot_and_spreads_over_its_range():
    def delays(slug):
        trigger, schedule = scheduled(slug=slug, cron=("@hourly",), jitter=600)
        return [due_time(trigger, schedule, slot) - slot for slot in hours(*range(100))]

    assert delays("one") == delays("one") != delays("other")
    assert 0 <= min(delays("one")) < 60 < 540 < max(delays("one")) < 600


def test_lateness_counts_from_the_end_of_the_jitter():
    keys = {"cron": ("@daily",), "jitter": 10 * HOUR, "catch_up": "none"}
    wait = due_time(*scheduled(**keys), START + DAY) - START
    assert wait > DAY + 60
    assert due_after(wait - 0.01, **keys) == Due(cursor=START)
    assert due_after(wait, **keys) == Due(run=(START + DAY,), cursor=START + DAY)


@settings(max_examples=150)
@given(
    when=st.fixed_dictionaries({"cron": expression_lists})
    | st.fixed_dictionaries({"interval": st.integers(60_000, 4_000_000).map(lambda ms: ms / 1000)}),
    change=st.sampled_from(CLOCK_CHANGES),
    policy=st.sampled_from(["latest", "all", "none"]),
    window=st.sampled_from([0, 600, DAY]),
    jitter=st.sampled_from([None, 30, DAY]),
    wakes=st.lists(st.floats(0, 5 * HOUR), max_size=8),
)
def test_no_slot_is_lost_or_doubled_wherever_restarts_and_clock_steps_fall(
    when, change, policy, window, jitter, wakes
):
    trigger = Trigger(
        slug="job", zone=change[0], catch_up=policy, catch_up_window=window, jitter=jitter, **when
    )
    start = cursor = change[1] - 2 * HOUR
    schedule, expected, slot = schedule_of(trigger, start), [], start
    while due_time(trigger, schedule, slot := schedule.next_after(slot)) <= start + 5 * HOUR:
        expected.append(slot)

    accounted = []
    for wake in [*wakes, 5 * HOUR]:
        due = due_slots(trigger, schedule_of(trigger, start), after=cursor, now=start + wake)
        if due.missed:
            missed = [slot for slot in expected if due.missed.first <= slot <= due.missed.last]
            assert len(missed) == due.missed.count
            accounted += missed
        assert all(due_time(trigger, schedule, slot) <= start + wake for slot in due.run)
        accounted += due.run
        cursor = due.cursor
    assert accounted == expected
