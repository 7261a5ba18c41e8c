"""Which slots have fired, as unbroken stretches. They outlive history, so no change of clock repeats a slot."""

import msgspec

from triggerd.schedule.schedules import Schedule

MAX_STRETCHES = 32  # each outage that misses a slot begins another

Stretch = tuple[float, float]  # the first slot and the last


def read_stretches(stored: bytes | None) -> list[Stretch]:
    return msgspec.json.decode(stored, type=list[Stretch]) if stored else []


def with_slot(stretches: list[Stretch], schedule: Schedule, slot: float) -> list[Stretch]:
    """The stretch that grew last is the last one."""
    if stretches and schedule.next_after(stretches[-1][1]) == slot:
        return [*stretches[:-1], (stretches[-1][0], slot)]
    return [*stretches, (slot, slot)][-MAX_STRETCHES:]


def has_fired(stretches: list[Stretch], slot: float) -> bool:
    return any(first <= slot <= last for first, last in stretches)


def past_fired(stretches: list[Stretch], schedule: Schedule, cursor: float) -> float:
    """The cursor, moved on over any slots right after it that have fired already."""
    for first, last in sorted(stretches):
        if last > cursor and (slot := schedule.next_after(cursor)) is not None and first <= slot <= last:
            cursor = last
    return cursor
