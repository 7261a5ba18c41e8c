"""Times and spans of time, for people."""

import time
from datetime import UTC, datetime, tzinfo

_DAY = 86400


def instant(iso: str) -> float:
    return datetime.fromisoformat(iso).timestamp()


def zone_named(name: str) -> tzinfo:
    """UTC where this host does not know the daemon's zone. Every time is shown with the zone it is in."""
    if name == "UTC":
        return UTC
    from zoneinfo import ZoneInfo

    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return UTC


def moment(iso: str, zone: tzinfo | None = None) -> datetime:
    """On the clock of `zone`, else on this host's."""
    return datetime.fromisoformat(iso).astimezone(zone)


def relative(iso: str, now: float | None = None) -> str:
    """Such as "in 5 min" or "2 h ago"."""
    ahead = instant(iso) - (time.time() if now is None else now)
    if abs(ahead) < 0.5:
        return "now" if ahead > 0 else "just now"
    return f"in {roughly(ahead)}" if ahead > 0 else f"{roughly(-ahead)} ago"


def roughly(seconds: float) -> str:
    for unit, size, below in [("s", 1, 60), ("min", 60, 100), ("h", 3600, 48), ("d", _DAY, 730)]:
        if (amount := round(seconds / size)) < below:
            return "1 h" if (amount, unit) == (60, "min") else f"{amount} {unit}"
    return f"{round(seconds / _DAY / 365.25)} years"


def clock_time(iso: str, zone: tzinfo | None = None, *, brief: bool = False) -> str:
    """Such as "02:30 CET" within a day, else "Mar 1 02:30 CET", or in brief "Mar 1 CET"."""
    then = moment(iso, zone)
    if abs(then.timestamp() - time.time()) < _DAY:
        return f"{then:%H:%M %Z}"
    return f"{then:%b} {then.day} {then:%Z}" if brief else f"{then:%b} {then.day} {then:%H:%M %Z}"


def full_time(iso: str, zone: tzinfo | None = None) -> str:
    return f"{moment(iso, zone):%a %Y-%m-%d %H:%M:%S %Z}"


def dated(iso: str | None, zone: tzinfo | None = None) -> str:
    return f"{full_time(iso, zone)} ({relative(iso)})" if iso else ""


def took(started_at: str | None, finished_at: str | None) -> str:
    """How long something ran, or has been running."""
    if not started_at:
        return ""
    seconds = max((instant(finished_at) if finished_at else time.time()) - instant(started_at), 0)
    if seconds < 0.9995:
        return f"{seconds * 1000:.0f}ms"
    if seconds < 59.95:
        return f"{seconds:.1f}s"
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes}m{seconds:02}s" if minutes < 60 else f"{minutes // 60}h{minutes % 60:02}m"
