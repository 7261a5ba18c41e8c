"""Cron expressions, and the wall-clock times that they select.

A wall time is the seconds since 1970 as a clock on the wall counts them, with 86,400 in every day.
"""

from bisect import bisect_left
from functools import lru_cache

from msgspec import Struct

from triggerd.model.errors import InvalidValue, did_you_mean
from triggerd.model.text import plural, quoted
from triggerd.schedule.days import Days, first_day_from
from triggerd.schedule.fields import HOUR, MINUTE, MONTH, MONTH_DAY, SECOND, WEEKDAY, parse_field
from triggerd.schedule.zones import DAY

MAX_LENGTH = 1000
MACROS = {
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
    "@monthly": "0 0 1 * *",
    "@weekly": "0 0 * * 0",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@hourly": "0 * * * *",
}


class Cron(Struct, frozen=True, eq=False):
    seconds: tuple[int, ...]
    minutes: tuple[int, ...]
    hours: tuple[int, ...]
    days: Days
    fixed_time: bool  # fires once for a time that a clock change skips or repeats

    def first_from(self, wall: int) -> int:
        """The first selected wall time that is not before `wall`."""
        today, time = divmod(wall, DAY)
        if first_day_from(self.days, today) == today and (found := self._time_from(time)) is not None:
            return today * DAY + found
        earliest = self.hours[0] * 3600 + self.minutes[0] * 60 + self.seconds[0]
        return first_day_from(self.days, today + 1) * DAY + earliest

    def _time_from(self, time: int) -> int | None:
        # Only the current hour and minute can come up empty, so each loop turns twice at most.
        for hour in self.hours[bisect_left(self.hours, time // 3600) :]:
            into_hour = time - hour * 3600
            for minute in self.minutes[bisect_left(self.minutes, into_hour // 60) :]:
                if (index := bisect_left(self.seconds, into_hour - minute * 60)) < len(self.seconds):
                    return hour * 3600 + minute * 60 + self.seconds[index]
        return None


def count_wall_times(crons: tuple[Cron, ...], start: int, end: int) -> int:
    """How many wall times from `start` up to `end` any of `crons` selects, at one step for each such day."""
    total = 0
    # Each one's next day is kept, since the search for it can cross decades.
    ahead = {cron: first_day_from(cron.days, start // DAY) for cron in crons}
    while ahead and (day := min(ahead.values())) * DAY < end:
        today = tuple([cron for cron in ahead if ahead[cron] == day])
        total += _count_in_day(today, max(start - day * DAY, 0), min(end - day * DAY, DAY))
        for cron in today:
            ahead[cron] = first_day_from(cron.days, day + 1)
    return total


@lru_cache(maxsize=256)
def _count_in_day(crons: tuple[Cron, ...], start: int, end: int) -> int:
    day = 0  # a bit for each second, so that a time which two expressions share counts once
    for cron in crons:
        minute = sum(1 << second for second in cron.seconds)
        hour = sum(minute << 60 * number for number in cron.minutes)
        day |= sum(hour << 3600 * number for number in cron.hours)
    return (day >> start).bit_count() - (day >> end).bit_count()


@lru_cache(maxsize=32768)
def parse_cron(expression: str) -> Cron:
    try:
        second, minute, hour, month_day, month, weekday = _split(expression)
        seconds = parse_field(SECOND, second)
        minutes = parse_field(MINUTE, minute)
        hours = parse_field(HOUR, hour)
        days = _parse_days(month_day, month, weekday)
    except InvalidValue as error:
        raise InvalidValue(f"{quoted(expression)} is not a cron schedule: {error}") from None
    fixed_time = not (seconds.starred or minutes.starred or hours.starred)
    return Cron(seconds.values, minutes.values, hours.values, days, fixed_time)


def _split(expression: str) -> list[str]:
    """The six fields."""
    if len(expression) > MAX_LENGTH:
        raise InvalidValue(f"it is longer than {MAX_LENGTH} characters")
    text = expression.strip()
    if text.startswith("@"):
        text = _expand(text.lower())
    fields = text.upper().replace("?", "*").split()
    if len(fields) not in (5, 6):
        raise InvalidValue(
            f"it has {plural(len(fields), 'field')}; write five (minute, hour, day, month, weekday), "
            "or six with the second first"
        )
    return fields if len(fields) == 6 else ["0", *fields]


def _expand(macro: str) -> str:
    if macro in MACROS:
        return MACROS[macro]
    if macro.startswith("@every"):
        raise InvalidValue('for a fixed period, write interval = "5m" instead of cron')
    known = [*MACROS, "@reboot"]  # which selects no time, and so is never parsed
    raise InvalidValue(f"the macros are {', '.join(known)}.{did_you_mean(macro, known)}")


@lru_cache(maxsize=4096)
def _parse_days(month_day: str, month: str, weekday: str) -> Days:
    days = Days(parse_field(MONTH_DAY, month_day), parse_field(MONTH, month), parse_field(WEEKDAY, weekday))
    if not days.ever():
        raise InvalidValue("it never matches, as none of its months has such a day (L is a month's last day)")
    return days
