"""A cron expression, a zone and a start: its slots are those that a plain calendar gives."""

from calendar import monthrange
from datetime import UTC, datetime, timedelta

from tests.fuzz.inputs import joined, texts
from triggerd.model.errors import InvalidValue
from triggerd.model.text import printable
from triggerd.schedule.cron import MACROS, parse_cron
from triggerd.schedule.schedules import check_cron, cron_schedule
from triggerd.schedule.words import describe_cron

ZONES = ["UTC", "Europe/Berlin", "America/Santiago", "Australia/Lord_Howe", "Africa/Casablanca"]
SEEDS = [
    joined("0 9 * * 1-5", "0", "a"),
    joined("*/7 15,45 1-3 L,15W,LW jan-oct ?", "1", "zz"),
    joined("30 2 * 3,10 SUN#L,fri#2,6L", "1", ""),
    joined("0 0 29 2 */3", "2", "~~~"),
    joined("@weekly", "3", "0"),
]
WORDS = [
    *MACROS,
    "@reboot",
    "@every",
    "L",
    "LW",
    "W",
    "#5",
    "#L",
    "*/",
    "SUN",
    "FEB",
    "31",
    "29",
    "59",
    "\u0663",
]


def check(data):
    expression, zone, start = texts(data, 3)
    zone = ZONES[sum(zone.encode()) % len(ZONES)]
    now = 1_790_000_000 + int.from_bytes(start.encode()[:3], "little") * 11
    try:
        check_cron(expression, zone, now)
    except InvalidValue as error:
        assert printable(str(error)) == str(error)
        return False
    assert describe_cron(expression)
    schedule = cron_schedule((expression,), zone)
    if not schedule.crons:
        return True
    slot = schedule.next_after(now)
    assert slot > now and schedule.next_after(slot - 1) == slot
    assert (schedule.count(now, slot - 1), schedule.count(now, slot)) == (0, 1)

    cron, first = parse_cron(expression), cron_schedule((expression,), "UTC").next_after(now)
    found = datetime.fromtimestamp(first, UTC)
    assert found.second in cron.seconds and found.minute in cron.minutes and found.hour in cron.hours
    assert selects(cron.days, found)
    passed = range(1, min(int(first // 86400 - now // 86400), 62))
    assert not any(selects(cron.days, found - timedelta(days=back)) for back in passed)
    return True


def selects(days, date):
    length, weekday = monthrange(date.year, date.month)[1], date.isoweekday() % 7

    def moving_date(term):
        if term == "L":
            return length
        near = length if term == "LW" else int(term[:-1])
        workdays = (day for day in range(1, length + 1) if date.replace(day=day).weekday() < 5)
        return min(workdays, key=lambda day: abs(day - near)) if near <= length else None

    weeks = {f"{weekday}#{(date.day + 6) // 7}", f"{weekday}#L" if date.day + 7 > length else None}
    by_date = date.day in (*days.month_days.values, *map(moving_date, days.month_days.relative))
    by_weekday = weekday in days.weekdays.values or bool(weeks & set(days.weekdays.relative))
    return date.month in days.months.values and (any if days.either else all)((by_date, by_weekday))
