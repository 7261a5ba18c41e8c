"""Which days a cron expression selects. Days are counted from 1 January 1970."""

from bisect import bisect_left
from calendar import monthrange
from datetime import date, datetime, timedelta
from functools import cache, lru_cache
from itertools import product

from msgspec import Struct

from triggerd.schedule.fields import Choice

_EPOCH = date(1970, 1, 1).toordinal()

# A month's first weekday and its length. Months of one shape select the same days.
Shape = tuple[int, int]


class Days(Struct, frozen=True, eq=False):
    month_days: Choice
    months: Choice
    weekdays: Choice

    @property
    def either(self) -> bool:
        """Whether a day needs only one of the two day fields."""
        return not (self.month_days.starred or self.weekdays.starred)

    def ever(self) -> bool:
        # Sooner or later each month begins on each weekday, and so does a leap February.
        lengths = {monthrange(year, month)[1] for year in (2000, 2001) for month in self.months.values}
        return any(_in_month(self, shape) for shape in product(range(7), lengths))


@lru_cache(maxsize=4096)
def first_day_from(days: Days, day: int) -> int:
    """The first selected day that is not before `day`. `days` must select some."""
    while True:
        today = date.fromordinal(day + _EPOCH)
        shape = monthrange(today.year, today.month)
        selected = _in_month(days, shape) if today.month in days.months.values else ()
        if (index := bisect_left(selected, today.day)) < len(selected):
            return day + selected[index] - today.day
        day += shape[1] - today.day + 1


@lru_cache(maxsize=4096)
def _in_month(days: Days, shape: Shape) -> tuple[int, ...]:
    length = shape[1]
    by_date, by_weekday = set(range(1, length + 1)), set(range(1, length + 1))
    if len(days.month_days.values) < 31:
        dates = [*map(str, days.month_days.values), *days.month_days.relative]
        dates = [f"{length}W" if term == "LW" else term for term in dates]
        present = [term for term in dates if term == "L" or int(term.rstrip("W")) <= length]
        by_date = {day for term in present for day in _walk(term, "*", shape)}
    if len(days.weekdays.values) < 7:
        weekdays = [*map(str, days.weekdays.values), *days.weekdays.relative]
        weekdays = [f"L{term[0]}" if term.endswith("L") else term for term in weekdays]
        by_weekday = {day for term in weekdays for day in _walk("*", term, shape)}
    return tuple(sorted(by_date | by_weekday if days.either else by_date & by_weekday))


@cache
def _walk(month_day: str, weekday: str, shape: Shape) -> tuple[int, ...]:
    """The days that one term selects. croniter gets one at a time: it combines them unlike cron."""
    if month_day.isdecimal():
        return (int(month_day),)
    if weekday.isdecimal():  # cron's week starts a day before the calendar's
        return tuple(range((int(weekday) - 1 - shape[0]) % 7 + 1, shape[1] + 1, 7))
    from croniter import croniter  # it takes a mebibyte, and few schedules have an L, a W or a #

    first = _month_of(shape)
    walker = croniter(f"0 0 {month_day} * {weekday}", first - timedelta(seconds=1))
    found = []
    while (day := walker.get_next(datetime)) < first + timedelta(days=shape[1]):
        found.append(day.day)
    return tuple(found)


@cache
def _month_of(shape: Shape) -> datetime:
    year, month = next(
        pair for pair in product(range(2000, 2028), range(1, 13)) if monthrange(*pair) == shape
    )
    return datetime(year, month, 1)  # noqa: DTZ001 - a calendar has no zone
