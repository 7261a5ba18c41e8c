"""Time zones by name, and the stretches of time in which a zone's clock runs evenly."""

from bisect import bisect_right
from datetime import datetime
from functools import cache, lru_cache
from operator import attrgetter
from typing import NamedTuple
from zoneinfo import ZoneInfo

from triggerd.model.errors import InvalidValue
from triggerd.model.text import quoted

DAY = 86400
_SURVEY = 360 * DAY  # how much of a zone's history is worked out at a time


def find_zone(name: str) -> ZoneInfo:
    """The zone of that name, in any letter case."""
    wanted = name.strip().lower()
    canonical = "UTC" if wanted == "utc" else _names().get(wanted)
    if canonical is None:
        raise InvalidValue(
            f"{quoted(name)} is not a time zone; write an IANA name such as Europe/Berlin or UTC."
            + _suggestion(wanted)
        )
    return ZoneInfo(canonical)


@cache
def _names() -> dict[str, str]:
    from importlib.resources import files

    # zoneinfo.available_timezones() opens every zone's file, and also lists the host's "localtime".
    return {name.lower(): name for name in files("tzdata").joinpath("zones").read_text().split()}


def _suggestion(wanted: str) -> str:
    from difflib import get_close_matches

    known = {name.rpartition("/")[2]: zone for name, zone in _names().items()} | _names()
    close = get_close_matches(wanted[:64].replace(" ", "_"), list(known), n=1, cutoff=0.75)
    return f" Did you mean '{known[close[0]]}'?" if close else ""


class Stretch(NamedTuple):
    """From `start` up to `end`, the wall clock reads the instant plus `offset`."""

    start: int
    end: int
    offset: int
    skipped: int = 0  # the seconds that the wall clock jumped over at `start`
    repeated: bool = False  # the wall clock was set back, and shows these times a second time


_START = attrgetter("start")


def stretch_at(zone: ZoneInfo, instant: int) -> Stretch:
    stretches = _survey(zone, instant // _SURVEY)
    return stretches[bisect_right(stretches, instant, key=_START) - 1]


@lru_cache(maxsize=2048)
def _survey(zone: ZoneInfo, number: int) -> list[Stretch]:
    """zoneinfo does not list a zone's changes, so look at each day, and closer where two differ."""

    def offset_at(instant: int) -> int:
        offset = datetime.fromtimestamp(instant, zone).utcoffset()
        return int(offset.total_seconds()) if offset else 0

    # Begin early, since a repeated hour may reach in from the survey before.
    begin, end = number * _SURVEY - 2 * DAY, (number + 1) * _SURVEY
    stretches = [Stretch(begin, end, offset_at(begin))]
    for day in range(begin, end, DAY):
        old, new = stretches[-1].offset, offset_at(day + DAY)
        if new == old:
            continue
        change = day + bisect_right(range(day, day + DAY), False, key=lambda at: offset_at(at) != old)
        stretches[-1] = stretches[-1]._replace(end=change)
        if new > old:
            stretches.append(Stretch(change, end, new, skipped=new - old))
        else:
            caught_up = change + old - new
            stretches += [Stretch(change, caught_up, new, repeated=True), Stretch(caught_up, end, new)]
    return stretches
