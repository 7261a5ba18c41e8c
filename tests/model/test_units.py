import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from triggerd.model.errors import InvalidValue
from triggerd.model.units import (
    MAX_DURATION,
    MAX_SIZE,
    format_duration,
    format_size,
    parse_duration,
    parse_rate,
    parse_size,
)

texts = st.text() | st.text("0123456789.e-/ smhdwkibg\u00b2\u0663", max_size=12)
anything = texts | st.integers() | st.floats() | st.booleans() | st.none() | st.lists(st.integers())


@pytest.mark.parametrize(
    ("written", "seconds"),
    [
        ("500ms", 0.5),
        ("300s", 300),
        ("1h30m", 5400),
        (" 1H 30 min ", 5400),
        ("1.5d", 129600),
        ("90", 90),
        (0, 0),
    ],
)
def test_a_duration_is_read(written, seconds):
    assert parse_duration(written) == seconds


@pytest.mark.parametrize("written", ["", "h", "5x", "1h30", "-5s", "1,5h", -1, True, float("nan"), "999999d"])
def test_what_is_not_a_duration_is_refused(written):
    with pytest.raises(InvalidValue, match="not a duration"):
        parse_duration(written)


@pytest.mark.parametrize(("seconds", "written"), [(0, "0s"), (5400, "1h30m"), (86401.5, "1d1s500ms")])
def test_a_duration_is_written_in_its_shortest_form(seconds, written):
    assert format_duration(seconds) == written


@given(st.integers(0, int(MAX_DURATION) * 1000))
def test_a_written_duration_reads_back_the_same(milliseconds):
    assert parse_duration(format_duration(milliseconds / 1000)) == milliseconds / 1000


@pytest.mark.parametrize(
    ("written", "size"),
    [("25MiB", 25 << 20), (" 1 gib ", 1 << 30), ("1.5k", 1536), ("2MB", 2_000_000), (512, 512)],
)
def test_a_size_is_read(written, size):
    assert parse_size(written) == size


@pytest.mark.parametrize("written", ["", "MiB", "5 parsecs", -1, True, "9" * 30])
def test_what_is_not_a_size_is_refused(written):
    with pytest.raises(InvalidValue, match="not a size"):
        parse_size(written)


def test_a_size_is_written_in_its_largest_unit():
    assert [format_size(size) for size in (512, 1536, 25 << 20)] == ["512B", "1.5KiB", "25MiB"]


@pytest.mark.parametrize(
    ("written", "rate"), [("60/m", (60, 60)), ("5 / 10s", (5, 10)), ("1/Hour", (1, 3600))]
)
def test_a_rate_is_read(written, rate):
    assert parse_rate(written) == rate


@pytest.mark.parametrize("written", ["60", "60/", "/m", "0/m", "5/0s", "1.5/m", "5/fortnight"])
def test_what_is_not_a_rate_is_refused(written):
    with pytest.raises(InvalidValue, match="not a rate"):
        parse_rate(written)


@settings(max_examples=300)
@pytest.mark.parametrize(("parse", "most"), [(parse_duration, MAX_DURATION), (parse_size, MAX_SIZE)])
@given(value=anything)
def test_any_value_gives_an_amount_in_range_or_is_refused(parse, most, value):
    try:
        amount = parse(value)
    except InvalidValue:
        return
    assert 0 <= amount <= most


@settings(max_examples=300)
@given(texts | st.builds("{}/{}".format, st.integers(0, 99), texts))
def test_any_text_gives_a_usable_rate_or_is_refused(text):
    try:
        count, period = parse_rate(text)
    except InvalidValue:
        return
    assert count > 0
    assert 0 < period <= MAX_DURATION
