"""The syntax of one field of a cron expression."""

import re
from functools import lru_cache

from msgspec import Struct

from triggerd.model.errors import InvalidValue
from triggerd.model.text import quoted

_RANGE = re.compile(r"(?:\*|(?P<first>\w+)(?:-(?P<last>\w+))?)(?:/(?P<step>.*))?", re.ASCII)
_NUMBER = re.compile("[0-9]{1,9}")


class CronField(Struct, frozen=True, eq=False):
    name: str
    low: int
    high: int
    names: tuple[str, ...] = ()

    def value(self, text: str) -> int:
        for number, name in enumerate(self.names, self.low):
            if text in (name.upper(), name[:3].upper()):
                return number
        if _NUMBER.fullmatch(text) and self.low <= int(text) <= self.high:
            return int(text)
        names = f", or {self.names[0][:3].upper()} to {self.names[-1][:3].upper()}" if self.names else ""
        raise InvalidValue(f"the {self.name} must be {self.low} to {self.high}{names}, not {quoted(text)}")


SECOND = CronField("second", 0, 59)
MINUTE = CronField("minute", 0, 59)
HOUR = CronField("hour", 0, 23)
MONTH_DAY = CronField("day of the month", 1, 31)
MONTH = CronField("month", 1, 12, (
    "January", "February", "March", "April", "May", "June",
    "July", "August", "September", "October", "November", "December",
))  # fmt: skip
WEEKDAY = CronField(
    "day of the week", 0, 7, ("Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday")
)


class Choice(Struct, frozen=True, eq=False):
    """What one field selects."""

    values: tuple[int, ...]  # in order; Sunday is 0
    relative: tuple[str, ...]  # days that move from month to month: "L", "LW", "15W", "5#2", "5#L"
    starred: bool  # written with a leading *, which decides AND or OR, and what a clock change does


@lru_cache(maxsize=4096)
def parse_field(field: CronField, text: str) -> Choice:
    """Read a field that is in upper case, with * for ?."""
    values: set[int] = set()
    relative: dict[str, None] = {}
    for term in text.split(","):
        if moving := _relative_day(field, term):
            relative[moving] = None
        else:
            values.update(value % 7 if field is WEEKDAY else value for value in _range(field, term))
    return Choice(tuple(sorted(values)), tuple(relative), starred=text.startswith("*"))


def _relative_day(field: CronField, term: str) -> str | None:
    if field is MONTH_DAY:
        if term in ("L", "LW"):
            return term
        if match := re.fullmatch("([0-9]+)W", term):
            return f"{field.value(match[1])}W"
    if field is WEEKDAY and (match := re.fullmatch(r"(\w+)(?:L|#(.*))", term)):
        week = "L" if match[2] is None else match[2]
        if week not in ("1", "2", "3", "4", "5", "L"):
            raise InvalidValue(f"in {quoted(term)}, the week after # must be 1 to 5, or L for the last")
        return f"{field.value(match[1]) % 7}#{week}"
    return None


def _range(field: CronField, term: str) -> range:
    match = _RANGE.fullmatch(term)
    if not match:
        raise InvalidValue(f"the {field.name} cannot be {quoted(term)}; write it like *, 5, 1-5, */2 or 1,3")
    step = match["step"]
    if step is not None and not (_NUMBER.fullmatch(step) and int(step)):
        raise InvalidValue(f"in {quoted(term)}, the step after / must be a whole number from 1 up")

    top = 6 if field is WEEKDAY else field.high
    first = field.value(match["first"]) if match["first"] else field.low
    if match["last"]:
        last = 7 if first and match["last"].startswith("SUN") else 0
        last = max(last, field.value(match["last"]))
    else:
        last = first if match["first"] and not step else max(first, top)
    if last < first:
        raise InvalidValue(
            f"the range {quoted(term)} runs backwards; write {first}-{field.high},{field.low}-{last}"
        )
    return range(first, last + 1, int(step or 1))
