import json
from calendar import monthrange
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.schedule.strategies import CLOCK_CHANGES, expression_lists, slots_by_watching_the_clock
from triggerd.model.errors import InvalidValue
from triggerd.model.times import iso_slot, parse_time
from triggerd.schedule.cron import parse_cron
from triggerd.schedule.days import first_day_from
from triggerd.schedule.schedules import cron_schedule
from triggerd.schedule.words import describe_cron
from triggerd.schedule.zones import find_zone


def cases(name):
    return [json.loads(line) for line in (Path(__file__).parent / name).read_text().splitlines()]


def upcoming(*expressions, zone="UTC", after="2026-01-01T00:00:00Z", count=5):
    schedule, instant = cron_schedule(expressions, zone), parse_time(after)
    return [iso_slot(instant := schedule.next_after(instant)) for _ in range(count)]


@pytest.mark.parametrize("case", cases("cron.jsonl"), ids=lambda case: f"{case['expr']} {case['tz']}")
def test_slots_are_those_that_other_crons_agree_on(case):
    assert upcoming(case["expr"], zone=case["tz"], after=case["after"]) == case["next"]
    schedule = cron_schedule((case["expr"],), case["tz"])
    assert schedule.count(parse_time(case["after"]), parse_time(case["next"][-1])) == 5


@pytest.mark.parametrize("case", cases("cron-invalid.jsonl"), ids=lambda case: case["why"])
def test_a_bad_expression_is_refused(case):
    with pytest.raises(InvalidValue, match="is not a cron schedule"):
        parse_cron(case["expr"])


@pytest.mark.parametrize(
    ("expression", "advice"),
    [
        ("0 22-2 * * *", "write 22-23,0-2"),
        ("0 0 * * FRI-MON", "write 5-7,0-1"),
        ("0 0 31W 2,4 *", "never matches"),
        ("0 0 */31 * 1#2", "never matches"),
        ("0 0 * * L", "day of the week must be 0 to 7"),
        ("0 0 32W * *", "must be 1 to 31"),
        ("1,,2 * * * *", "write it like"),
        ("0 9 * * 1\u20135", "write it like"),
        ("\u0663 * * * *", "the minute cannot be"),
        ("@dayly", "Did you mean '@daily'"),
        ("@rebot", "@reboot"),
        ("@every 5m", "interval"),
        ("1," * 600 + "1 * * * *", "longer than 1000"),
    ],
    ids=lambda text: text[:20],
)
def test_a_refusal_says_what_to_write(expression, advice):
    with pytest.raises(InvalidValue, match=advice):
        parse_cron(expression)


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("5/15 * * * *", "5,20,35,50 * * * *"),
        ("0 0 * * SAT-SUN", "0 0 * * 0,6"),
        ("0 0 * * SUN-SUN", "0 0 * * 0"),
        ("0 0 * * MON/2", "0 0 * * 1,3,5"),
        ("0 0 * march Friday", "0 0 * 3 5"),
        ("0 0 * * friL", "0 0 * * 5#L"),
        ("\t0  9\u00a0* * *\r\n", "0 9 * * *"),
        (" @Yearly ", "0 0 1 1 *"),
        ("0 0 30 2 1", "0 0 * 2 1"),
    ],
)
def test_other_spellings_give_the_same_slots(written, plain):
    assert upcoming(written) == upcoming(plain)


def test_an_instant_that_two_expressions_share_is_one_slot():
    times = [slot[11:16] for slot in upcoming("*/20 * * * *", "*/30 * * * *")]
    assert times == ["00:20", "00:30", "00:40", "01:00", "01:20"]


def test_a_slot_decades_away_is_found():
    assert upcoming("0 0 * 2 1#5", zone="Europe/London", count=2) == [
        "2044-02-29T00:00:00Z",
        "2072-02-29T00:00:00Z",
    ]


def test_counting_does_not_search_for_a_far_slot_anew_on_each_day():
    schedule, start = cron_schedule(("0 0 * 2 1#5",), "UTC"), parse_time("2026-01-01T00:00:00Z")
    first_day_from.cache_clear()
    assert schedule.count(start, parse_time("2045-01-01T00:00:00Z")) == 1
    assert first_day_from.cache_info().misses < 100


def test_a_job_that_only_ever_falls_in_a_skipped_hour_has_no_slot():
    assert cron_schedule(("* 2 * 3 0L",), "Europe/Berlin").next_after(parse_time("2026-01-01")) is None


def test_days_that_move_with_the_month_are_right_in_every_shape_of_month():
    def days_of(expression, first, length):
        start = datetime(first.year, first.month, 1, tzinfo=UTC).timestamp() - 1
        schedule, days, slot = cron_schedule((expression,), "UTC"), [], start
        while (slot := schedule.next_after(slot)) <= start + length * 86400:
            days.append(datetime.fromtimestamp(slot, UTC).day)
        return days

    months = {
        monthrange(year, month): date(year, month, 1) for year in range(2026, 2054) for month in (1, 2, 4)
    }
    assert len(months) == 28
    for (_, length), first in months.items():
        month = [first + timedelta(days) for days in range(length)]
        working = [day.day for day in month if day.weekday() < 5]
        sundays = [day.day for day in month if day.weekday() == 6]
        assert days_of("0 0 L * *", first, length) == [length]
        assert days_of("0 0 LW * *", first, length) == working[-1:]
        assert days_of("0 0 * * 0L", first, length) == sundays[-1:]
        assert days_of("0 0 * * 7#5", first, length) == sundays[4:]
        for wanted in (1, 15, 29, 30, 31):
            nearest = [min(working, key=lambda day: abs(day - wanted))] if wanted <= length else []
            assert days_of(f"0 0 {wanted}W * *", first, length) == nearest


@settings(max_examples=200)
@given(expression_lists, st.sampled_from(CLOCK_CHANGES), st.floats(-9000, 4000), st.floats(0, 30000))
def test_slots_and_their_count_across_a_clock_change_equal_brute_force(expressions, change, lead, length):
    zone, start = change[0], change[1] + lead
    schedule, slots, slot = cron_schedule(expressions, zone), [], start
    while (slot := schedule.next_after(slot)) <= start + length:
        slots.append(slot)
    assert slots == slots_by_watching_the_clock(expressions, zone, start, start + length)
    assert schedule.count(start, start + length) == len(slots)


TERMS = "* ? */2 */0 1 5 07 12 29 31 60 1-5 5-1 2-20/3 5/15 L LW 15W 5L 5#2 5#5 # - / MON sat-sun feb \u00e9"
fields = st.lists(st.sampled_from(TERMS.split()), min_size=1, max_size=2).map(",".join)
clock_fields = st.sampled_from(["*", "0", "*/7", "1-5", "3,9,20", "5/15"])
almost_cron = st.tuples(st.sampled_from(["", "*", "30"]), clock_fields, clock_fields, fields, fields, fields)


@settings(max_examples=300)
@given(
    st.text() | st.text("0123456789*?,-/#LW@ ") | almost_cron.map(" ".join),
    st.sampled_from(CLOCK_CHANGES),
    st.floats(0, 4e9),
)
def test_any_text_is_refused_or_gives_a_strictly_later_slot(text, change, instant):
    try:
        schedule = cron_schedule((text,), change[0])
    except InvalidValue:
        return
    slot = schedule.next_after(instant)
    assert slot > instant
    assert schedule.next_after(slot) > slot
    assert schedule.count(instant, slot) == 1
    assert describe_cron(text)


def test_zone_names_ignore_case_and_outer_spaces():
    assert find_zone(" america/new_york\n").key == "America/New_York"
    assert find_zone("utc").key == "UTC"


@pytest.mark.parametrize(
    ("name", "meant"), [("Europe/Berln", "Europe/Berlin"), ("new york", "America/New_York")]
)
def test_an_unknown_zone_suggests_the_nearest(name, meant):
    with pytest.raises(InvalidValue, match=f"Did you mean '{meant}'"):
        find_zone(name)


@pytest.mark.parametrize("name", ["", "Europe", "localtime", "../UTC", "tzdata.zi", "+02:00", "\0"])
def test_what_is_not_a_zone_is_refused(name):
    with pytest.raises(InvalidValue, match="not a time zone"):
        find_zone(name)
