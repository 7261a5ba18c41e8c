"""Which slots are due, and what becomes of those that were missed."""

from collections.abc import Iterator
from hashlib import blake2b
from itertools import islice, takewhile
from math import inf, nextafter

from msgspec import Struct

from triggerd.model.definitions.trigger import Trigger
from triggerd.schedule.schedules import Schedule

MAX_CATCH_UP = 100
ON_TIME = 5.0  # seconds late that a busy host explains, so that no policy or window drops the slot
NO_CATCH_UP_GRACE = 60.0


class Missed(Struct, frozen=True):
    count: int
    first: float
    last: float


class Due(Struct, frozen=True, kw_only=True):
    run: tuple[float, ...] = ()  # in order
    catch_up: bool = False  # `run` holds missed slots, and not just one that is on time
    missed: Missed | None = None  # all earlier than those in `run`
    cursor: float  # the newest slot dealt with


def due_time(trigger: Trigger, schedule: Schedule, slot: float) -> float:
    """The slot plus its jitter, which stays short of the next slot so that slots come due in order."""
    if not trigger.jitter:
        return slot
    gap = (schedule.next_after(slot) or inf) - slot
    spread_ms = max(round(min(trigger.jitter, gap) * 1000), 1)
    digest = blake2b(f"{trigger.slug}@{round(slot * 1000)}".encode(), digest_size=8).digest()
    return slot + int.from_bytes(digest) % spread_ms / 1000


def due_slots(trigger: Trigger, schedule: Schedule, *, after: float, now: float) -> Due:
    """Account for each slot later than `after` that is due at `now`."""

    def lateness(slot: float) -> float:
        return now - due_time(trigger, schedule, slot)

    first = schedule.next_after(after)
    if first is None or lateness(first) < 0:
        return Due(cursor=after)
    newest = _last_until(schedule, first, now)
    if lateness(newest) < 0:
        newest = _last_before(schedule, first, newest)

    worth_running = takewhile(
        lambda slot: _may_run(trigger, lateness(slot)), _newest_first(schedule, first, newest)
    )
    run = tuple(islice(worth_running, MAX_CATCH_UP if trigger.catch_up == "all" else 1))[::-1]
    missed = None
    if first not in run:
        last = _last_before(schedule, first, run[0]) if run else newest
        missed = Missed(schedule.count(after, last), first, last)
    catch_up = len(run) > 1 or any(lateness(slot) > ON_TIME for slot in run)
    return Due(run=run, catch_up=catch_up, missed=missed, cursor=newest)


def _may_run(trigger: Trigger, lateness: float) -> bool:
    if trigger.catch_up == "none":
        return lateness < NO_CATCH_UP_GRACE
    return lateness <= max(trigger.catch_up_window, ON_TIME)


def _newest_first(schedule: Schedule, first: float, slot: float) -> Iterator[float]:
    yield slot
    while slot > first:
        yield (slot := _last_before(schedule, first, slot))


def _last_before(schedule: Schedule, first: float, slot: float) -> float:
    return _last_until(schedule, first, nextafter(slot, -inf))


def _last_until(schedule: Schedule, first: float, limit: float) -> float:
    """The last slot from `first` to `limit`, by halving the time between: there may be millions."""
    found = first
    while (following := schedule.next_after(found)) is not None and following <= limit:
        middle = (following + limit) / 2
        later = schedule.next_after(middle)
        if later is not None and later <= limit:
            found = later
        else:
            found, limit = following, middle
    return found
