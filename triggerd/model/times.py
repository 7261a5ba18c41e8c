"""Instants. Inside triggerd they are seconds since the epoch; outside, ISO 8601 in UTC."""

from datetime import UTC, datetime, tzinfo

from triggerd.model.errors import InvalidValue
from triggerd.model.text import quoted


def iso(instant: float) -> str:
    """Always with milliseconds, so that these sort as text."""
    return datetime.fromtimestamp(instant, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"


def iso_slot(instant: float) -> str:
    """A schedule's time, which has no fraction unless the schedule does."""
    return iso(instant).replace(".000Z", "Z")


def parse_time(value: str | datetime, zone: tzinfo = UTC) -> float:
    """Read an ISO 8601 time, in `zone` unless it has an offset."""
    try:
        moment = value if isinstance(value, datetime) else datetime.fromisoformat(value.strip().upper())
    except ValueError:
        raise InvalidValue(
            f"{quoted(str(value))} is not a date and time; write it like 2027-03-01T09:30:00Z"
        ) from None
    if not 1970 <= moment.year <= 9000:
        raise InvalidValue(f"{quoted(str(value))} is outside the years 1970 to 9000")
    return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()
