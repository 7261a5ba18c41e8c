"""When a trigger fires, in a few words."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import lru_cache
from itertools import groupby, pairwise, product

from triggerd.model.definitions.trigger import Trigger, is_reboot
from triggerd.model.text import printable, shorten
from triggerd.model.times import parse_time
from triggerd.model.units import format_duration
from triggerd.schedule.cron import Cron, parse_cron
from triggerd.schedule.days import Days
from triggerd.schedule.fields import MONTH, WEEKDAY, Choice
from triggerd.schedule.zones import find_zone

MAX_WIDTH = 48


def describe(trigger: Trigger) -> str:
    """One line for a table. Times are in the trigger's zone."""
    return shorten(printable(_describe(trigger)), MAX_WIDTH)


def name_for(trigger: Trigger) -> str:
    """The start of its prompt or description, or else when it fires."""
    for line in f"{trigger.prompt or ''}\n{trigger.description or ''}"[:4096].splitlines():
        if re.search(r"\w", re.sub(r"\{\{.*?\}\}", "", line)):
            return shorten(printable(" ".join(line.lstrip("#>*- \t").split())), MAX_WIDTH)
    return describe(trigger)


def _describe(trigger: Trigger) -> str:
    channels = ", ".join(f"#{name.removeprefix('#')}" for name in trigger.channels)
    in_channels = f" in {channels}" if channels else ""
    match trigger.type:
        case "cron":
            words = "; ".join(map(describe_cron, trigger.cron))
            # Half a sentence would mislead, where the expression itself says it all.
            return words if len(words) <= MAX_WIDTH else "; ".join(" ".join(x.split()) for x in trigger.cron)
        case "interval":
            return f"every {format_duration(trigger.interval or 0)}"
        case "once":
            zone = find_zone(trigger.zone)
            moment = datetime.fromtimestamp(parse_time(trigger.at or "", zone), zone)
            return f"once at {moment:%Y-%m-%d %H:%M:%S}".removesuffix(":00")
        case "webhook":
            return "signed webhook" if trigger.scheme == "hmac" else f"{trigger.scheme} webhook"
        case "manual":
            return "by hand"
        case "post_deploy":
            of = f" of {trigger.repository}" if trigger.repository else ""
            return f"deploy{of} to {trigger.environment}" if trigger.environment else f"deploy{of}"
        case "github":
            what = trigger.mention or ", ".join(trigger.events)
            return f"GitHub {what} in {trigger.repository}" if trigger.repository else f"GitHub {what}"
        case "row":
            return f"row in {trigger.table_name or 'any table'}"
        case "slack_message_posted":
            return f"Slack message{in_channels}"
        case "slack_agent_mentioned":
            handle = f"@{trigger.slack_handle.removeprefix('@')} " if trigger.slack_handle else ""
            return f"Slack {handle}mention{in_channels}"


@lru_cache(maxsize=32768)
def describe_cron(expression: str) -> str:
    """Worded from the values that were parsed, so that it says what will happen."""
    if is_reboot(expression):
        return "at boot"
    cron = parse_cron(expression)
    days, months = _days(cron.days), _months(cron.days.months)
    per_day = len(cron.hours) * len(cron.minutes) * len(cron.seconds)
    if per_day > (3 if _step(cron.hours, 24) else 5):
        return " ".join(filter(None, [_repeating(cron), days and f"on {days}", months]))
    times = _listed([_clock(*time) for time in product(cron.hours, cron.minutes, cron.seconds)])
    if days.startswith("the ") and not months:
        days = f"monthly on {days}"
    return " ".join(filter(None, [days or "daily", months, f"at {times}"]))


def _repeating(cron: Cron) -> str:
    seconds, minutes, hours = cron.seconds, cron.minutes, cron.hours
    span = f"{_clock(hours[0], minutes[0], 0)}-{_clock(hours[-1], minutes[-1], 0)}"
    gaps = {later - earlier for earlier, later in pairwise(hours)}
    if seconds == (0,) and len(minutes) == 1 and len(gaps) == 1:
        gap = gaps.pop()
        rate = "hourly" if gap == 1 else f"every {gap} hours"
        if not _step(hours, 24):
            return f"{rate} {span}"
        return f"{rate} at :{minutes[0]:02}" if minutes[0] else rate

    rate = _within_an_hour(seconds, minutes)
    if len(hours) == 24:
        return rate
    if gaps <= {1}:
        return f"{rate} {span}"
    return f"{rate} in hours {_listed(_runs(hours, '{:02}'.format))}"


@lru_cache(maxsize=1024)
def _within_an_hour(seconds: tuple[int, ...], minutes: tuple[int, ...]) -> str:
    if len(minutes) == 60 and (step := _step(seconds, 60)):
        return "every second" if step == 1 else f"every {step} seconds"
    if seconds == (0,) and (step := _step(minutes, 60)):
        return "every minute" if step == 1 else f"every {step} minutes"
    if seconds == (0,) and len(minutes) <= 6:
        return "hourly at " + _listed([f":{minute:02}" for minute in minutes])

    # cron-descriptor gets no more than this: it cannot tell whether the day fields are ANDed or ORed.
    import cron_descriptor  # type: ignore[import-untyped]

    fields = ["*" if len(values) == 60 else ",".join(_runs(values, str)) for values in (seconds, minutes)]
    options = cron_descriptor.Options(locale_code="en_US", use_24hour_time_format=True)
    words: str = cron_descriptor.get_description(" ".join(fields) + " * * * *", options)
    return words.lower().removesuffix(", every hour")


def _days(days: Days) -> str:
    """Empty for every day."""
    dates, weekdays = _dates(days.month_days), _weekdays(days.weekdays)
    if days.either:
        return f"{weekdays} and {dates}" if dates and weekdays else ""
    return f"{weekdays} falling on {dates}" if dates and weekdays else dates or weekdays


def _dates(choice: Choice) -> str:
    if len(choice.values) == 31:
        return ""
    if choice.values == tuple(range(1, 32, 2)) and not choice.relative:
        return "odd dates"
    last = {"L": "last day", "LW": "last weekday"}
    moving = [last.get(term) or f"weekday nearest the {_ordinal(int(term[:-1]))}" for term in choice.relative]
    return "the " + _listed(_runs(choice.values, _ordinal) + moving)


def _weekdays(choice: Choice) -> str:
    if len(choice.values) == 7:
        return ""
    from_monday = sorted(value or 7 for value in choice.values)
    if from_monday == [1, 2, 3, 4, 5]:
        names = ["weekdays"]
    elif from_monday == [6, 7]:
        names = ["weekends"]
    elif len(from_monday) == 1:
        names = [f"{WEEKDAY.names[choice.values[0]]}s"]
    else:
        names = _runs(from_monday, lambda value: WEEKDAY.names[value % 7][:3])
    for weekday, _, week in (term.partition("#") for term in choice.relative):
        names.append(f"the {'last' if week == 'L' else _ordinal(int(week))} {WEEKDAY.names[int(weekday)]}")
    return _listed(names)


def _months(choice: Choice) -> str:
    if len(choice.values) == 12:
        return ""
    return "in " + _listed(_runs(choice.values, lambda value: MONTH.names[value - 1][:3]))


def _step(values: tuple[int, ...], size: int) -> int | None:
    """The gap between `values`, if they start at zero and keep it from one round into the next."""
    step = size // len(values)
    return step if len(values) > 1 and values == tuple(range(0, size, step)) and size % step == 0 else None


def _runs(values: Sequence[int], name: Callable[[int], str]) -> list[str]:
    """Each value's name, with three or more in a row as a range."""
    names = []
    for _, pairs in groupby(enumerate(values), key=lambda pair: pair[1] - pair[0]):
        run = [name(value) for _, value in pairs]
        names += [f"{run[0]}-{run[-1]}"] if len(run) > 2 else run
    return names


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _clock(hour: int, minute: int, second: int) -> str:
    return f"{hour:02}:{minute:02}:{second:02}" if second else f"{hour:02}:{minute:02}"


def _ordinal(number: int) -> str:
    suffix = "th" if 11 <= number <= 13 else {1: "st", 2: "nd", 3: "rd"}.get(number % 10, "th")
    return f"{number}{suffix}"
