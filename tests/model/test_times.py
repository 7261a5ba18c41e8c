from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from triggerd.model.errors import InvalidValue
from triggerd.model.times import iso, iso_slot, parse_time

BERLIN = ZoneInfo("Europe/Berlin")


@pytest.mark.parametrize(
    "written",
    [
        "2027-03-01T08:30:00Z",
        " 2027-03-01t08:30z ",
        "2027-03-01T14:00+05:30",
        "2027-03-01 09:30",
        datetime(2027, 3, 1, 8, 30, tzinfo=UTC),
    ],
)
def test_a_time_is_read_in_the_zone_unless_it_has_an_offset(written):
    assert iso(parse_time(written, BERLIN)) == "2027-03-01T08:30:00.000Z"


@pytest.mark.parametrize("written", ["", "tomorrow", "01/03/2027", "2027-02-30", "1969-12-31", "9999-01-01"])
def test_what_is_not_a_usable_time_is_refused(written):
    with pytest.raises(InvalidValue):
        parse_time(written)


def test_a_slot_is_written_with_a_fraction_only_if_it_has_one():
    assert [iso_slot(60), iso_slot(60.25)] == ["1970-01-01T00:01:00Z", "1970-01-01T00:01:00.250Z"]


@given(st.integers(0, 4_000_000_000_000))
def test_a_written_time_reads_back_the_same(milliseconds):
    assert parse_time(iso(milliseconds / 1000)) == milliseconds / 1000


offsets = st.sampled_from(["", "Z", "+23:59", "-23:59", "+24:00", "+1"])


@settings(max_examples=300)
@given(st.text() | st.text("0123456789-:TWZ+. ") | st.builds("{}{}".format, st.datetimes(), offsets))
def test_any_text_gives_a_time_that_can_be_written_or_is_refused(text):
    try:
        instant = parse_time(text, BERLIN)
    except InvalidValue:
        return
    assert datetime.fromisoformat(iso(instant)).timestamp() == pytest.approx(instant, abs=0.002)
