"""The three kinds of schedule. Each is an ordered series of instants, its slots."""

from math import floor
from typing import Protocol
from zoneinfo import ZoneInfo

from msgspec import Struct

from triggerd.model.definitions.trigger import Trigger, is_reboot
from triggerd.model.errors import InvalidValue
from triggerd.model.text import quoted
from triggerd.model.times import parse_time
from triggerd.schedule.cron import Cron, count_wall_times, parse_cron
from triggerd.schedule.zones import DAY, Stretch, find_zone, stretch_at

# The rarest day, 29 February on a given weekday, comes round within 40 years. A search gets this far
# only for a job whose every time is skipped by a clock change.
_HORIZON = 41 * 366 * DAY


class Schedule(Protocol):
    def next_after(self, instant: float) -> float | None:
        """The first slot that is later than `instant`."""

    def count(self, after: float, until: float) -> int:
        """How many slots are later than `after` and not later than `until`."""


def schedule_of(trigger: Trigger, anchor: float) -> Schedule:
    """`anchor` is when the trigger was first seen, which an interval counts from."""
    if trigger.cron:
        return cron_schedule(trigger.cron, trigger.zone)
    if trigger.interval:
        return IntervalSchedule(round(anchor * 1000), round(trigger.interval * 1000))
    if trigger.at:
        return OnceSchedule(round(parse_time(trigger.at, find_zone(trigger.zone)), 3))
    raise ValueError(f"{trigger.slug} has no schedule")


def cron_schedule(expressions: tuple[str, ...], zone: str) -> Schedule:
    return CronSchedule(
        tuple([parse_cron(text) for text in expressions if not is_reboot(text)]), find_zone(zone)
    )


def check_cron(expression: str, zone: str, now: float) -> None:
    """Raises InvalidValue if it is malformed, or if the zone's clocks never show one of its times."""
    if is_reboot(expression):
        return
    cron = parse_cron(expression)
    at_risk = not cron.fixed_time and len(cron.hours) <= 2  # no yearly clock change skips more
    if at_risk and cron_schedule((expression,), zone).next_after(now) is None:
        raise InvalidValue(
            f"{quoted(expression)} never fires in {zone}, where the clocks jump over all of its times; "
            "choose another hour, or give a fixed minute to fire at the jump"
        )


class OnceSchedule(Struct, frozen=True):
    at: float

    def next_after(self, instant: float) -> float | None:
        return self.at if instant < self.at else None

    def count(self, after: float, until: float) -> int:
        return int(after < self.at <= until)


class IntervalSchedule(Struct, frozen=True):
    """Kept in whole milliseconds, so that no rounding error adds up."""

    anchor_ms: int
    period_ms: int

    def next_after(self, instant: float) -> float | None:
        return self._slot(self._slots_until(instant) + 1)

    def count(self, after: float, until: float) -> int:
        return max(self._slots_until(until) - self._slots_until(after), 0)

    def _slot(self, number: int) -> float:
        return (self.anchor_ms + number * self.period_ms) / 1000

    def _slots_until(self, instant: float) -> int:
        number = (round(instant * 1000) - self.anchor_ms) // self.period_ms
        return max(number - (self._slot(number) > instant), 0)


class CronSchedule(Struct, frozen=True):
    """Wall times become instants one stretch at a time, so clock changes are only met at the seams."""

    crons: tuple[Cron, ...]
    zone: ZoneInfo

    def next_after(self, instant: float) -> float | None:
        start = floor(instant) + 1
        while self.crons and start < instant + _HORIZON:
            stretch = stretch_at(self.zone, start)
            if start == stretch.start and self._jumped_over_a_time(stretch):
                return float(start)
            walls = [cron.first_from(start + stretch.offset) for cron in self._firing_in(stretch)]
            if walls and (slot := min(walls) - stretch.offset) < stretch.end:
                return float(slot)
            start = stretch.end
        return None

    def count(self, after: float, until: float) -> int:
        total, start, end = 0, floor(after) + 1, floor(until) + 1
        while start < end:
            stretch = stretch_at(self.zone, start)
            if start == stretch.start and self._jumped_over_a_time(stretch):
                total, start = total + 1, start + 1
            stop = min(end, stretch.end)
            total += count_wall_times(self._firing_in(stretch), start + stretch.offset, stop + stretch.offset)
            start = stop
        return total

    def _firing_in(self, stretch: Stretch) -> tuple[Cron, ...]:
        return tuple(cron for cron in self.crons if not cron.fixed_time) if stretch.repeated else self.crons

    def _jumped_over_a_time(self, stretch: Stretch) -> bool:
        landed = stretch.start + stretch.offset
        return bool(stretch.skipped) and any(
            cron.fixed_time and cron.first_from(landed - stretch.skipped) < landed for cron in self.crons
        )
