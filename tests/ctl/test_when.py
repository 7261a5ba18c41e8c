from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from ctl.when import is_iso, resolve
from triggerd.model.errors import InvalidValue

BERLIN = ZoneInfo("Europe/Berlin")
# A Saturday; the clocks go forward in the night after it.
NOW = datetime(2027, 3, 27, 12, 0, tzinfo=BERLIN).timestamp()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("in 2h", "2027-03-27T14:00:00+01:00"),
        ("  In 1 hour 30 minutes ", "2027-03-27T13:30:00+01:00"),
        ("+90s", "2027-03-27T12:01:30+01:00"),
        ("in 500ms", "2027-03-27T12:00:01+01:00"),
        ("in 1d", "2027-03-28T13:00:00+02:00"),
        ("17:30", "2027-03-27T17:30:00+01:00"),
        ("at 17:30:15", "2027-03-27T17:30:15+01:00"),
        ("09:00", "2027-03-28T09:00:00+02:00"),
        ("noon", "2027-03-28T12:00:00+02:00"),
        ("today 5pm", "2027-03-27T17:00:00+01:00"),
        ("Tomorrow at 9:00", "2027-03-28T09:00:00+02:00"),
        ("tomorrow 12 am", "2027-03-28T00:00:00+01:00"),
        ("tomorrow 02:30", "2027-03-28T03:30:00+02:00"),
        ("mon 08:15", "2027-03-29T08:15:00+02:00"),
        ("saturday 13:00", "2027-03-27T13:00:00+01:00"),
        ("saturday 11:00", "2027-04-03T11:00:00+02:00"),
    ],
)
def test_a_spoken_time_is_the_next_such_moment_in_the_zone(text, expected):
    assert resolve(text, NOW, BERLIN).isoformat() == expected


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        *((text, "is not a time") for text in ["", "soon", "9", "25:00", "12:60", "13pm", "01/02/2027"]),
        ("tomorrow", "tomorrow 09:00"),
        ("someday 09:00", "names no day"),
        ("today 09:00", "has passed: it is 12:00 CET"),
        ("in a while", "is not a duration"),
    ],
)
def test_an_unclear_time_is_refused_and_not_guessed(text, complaint):
    with pytest.raises(InvalidValue, match=complaint):
        resolve(text, NOW, BERLIN)


def test_iso_times_are_left_for_the_daemon_to_read():
    assert all(map(is_iso, ["2027-03-01T09:30:00Z", " 2027-03-01 09:30", "20270301T0930"]))
    assert not any(map(is_iso, ["17:30", "1730", "in 2h"]))
