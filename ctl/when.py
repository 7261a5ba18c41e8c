"""Reads `--at`, as people say it."""

import math
import re
from datetime import datetime, time, timedelta, tzinfo

from triggerd.model.errors import InvalidValue
from triggerd.model.text import quoted
from triggerd.model.units import parse_duration

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_NAMED_TIMES = {"noon": "12:00", "midnight": "00:00"}
_DAY_AND_TIME = re.compile(r"(?:(?P<day>(?!at )[a-z]+) )?(?:at )?(?P<time>[0-9].*|noon|midnight)")
_TIME = re.compile(r"([0-9]{1,2})(?::([0-9]{2})(?::([0-9]{2}))?)? ?(am|pm)?")
_FORMS = 'write it like "in 2h", "17:30", "tomorrow 09:00", "friday 5pm" or "2027-03-01T09:30"'


def is_relative(text: str) -> bool:
    """Whether it means the same in every zone."""
    return text.strip().lower().startswith(("in ", "+"))


def is_iso(text: str) -> bool:
    return bool(re.match(r"\s*[0-9]{4}-?[0-9W]", text))


def resolve(text: str, now: float, zone: tzinfo) -> datetime:
    """The moment meant, on the clock of `zone`. A bare time or a weekday is the next one to come."""
    words = " ".join(text.lower().split())
    if is_relative(words):
        # Up to a whole second, so that it is never early.
        return datetime.fromtimestamp(
            math.ceil(now + parse_duration(words.removeprefix("in ").lstrip("+"))), zone
        )
    match = _DAY_AND_TIME.fullmatch(words)
    clock = _clock(match["time"]) if match else None
    if not match or clock is None:
        raise InvalidValue(f"{quoted(text)} is not a time; {_FORMS}")
    today = datetime.fromtimestamp(now, zone).date()
    for days in _days_ahead(match["day"], today.weekday(), text):
        instant = datetime.combine(today + timedelta(days), clock, zone).timestamp()
        if instant > now:
            return datetime.fromtimestamp(instant, zone)
    raise InvalidValue(f"{quoted(text)} has passed: it is {datetime.fromtimestamp(now, zone):%H:%M %Z} now")


def _clock(text: str) -> time | None:
    match = _TIME.fullmatch(_NAMED_TIMES.get(text, text))
    if not match or not (match[2] or match[4]):  # a bare "9" could be either half of the day
        return None
    hour, minute, second = (int(part or 0) for part in match.groups()[:3])
    if match[4]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (match[4] == "pm")
    return time(hour, minute, second) if hour < 24 and minute < 60 and second < 60 else None


def _days_ahead(day: str | None, weekday: int, text: str) -> list[int]:
    if day in (None, "today", "tomorrow"):
        return {None: [0, 1], "today": [0], "tomorrow": [1]}[day]
    for index, name in enumerate(_WEEKDAYS):
        if day and len(day) >= 3 and name.startswith(day):
            ahead = (index - weekday) % 7
            return [ahead, ahead + 7]
    raise InvalidValue(f"{quoted(text)} names no day that is known; {_FORMS}")
