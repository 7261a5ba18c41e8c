"""A trigger's future, for people to look at."""

from collections.abc import Iterator

from triggerd.model.definitions.trigger import Trigger
from triggerd.schedule.schedules import schedule_of
from triggerd.schedule.slots import due_slots, due_time

_YEAR_9000 = 221_845_392_000


def upcoming(trigger: Trigger, anchor: float, after: float, *, apart: float = 0) -> Iterator[float]:
    """The times after `after` at which it is due, but none whose slot is within `apart` of the last."""
    schedule = schedule_of(trigger, anchor)
    if trigger.jitter:  # a slot that has passed may still be waiting out its jitter
        after = due_slots(
            trigger, schedule, after=max(after - trigger.jitter, min(anchor, after)), now=after
        ).cursor
    slot = schedule.next_after(after)
    while slot is not None and slot < _YEAR_9000:
        yield due_time(trigger, schedule, slot)
        slot = schedule.next_after(slot + apart)
