"""Durations, sizes and rates, as people write them."""

import math
import re

from triggerd.model.errors import InvalidValue
from triggerd.model.text import quoted

MAX_DURATION = 100 * 365 * 86400.0
MAX_SIZE = 2**60
_MAX_TEXT = 64

_NUMBER = r"[0-9]+(?:\.[0-9]+)?"
_PART = re.compile(rf"({_NUMBER})\s*([a-z]+)\s*")
_SECONDS = {
    name: seconds
    for names, seconds in [
        ("ms msec millisecond milliseconds", 0.001),
        ("s sec secs second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86400),
        ("w week weeks", 604800),
    ]
    for name in names.split()
}
_BYTES = {"": 1, "b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", 1)
    for suffix, base in [("ib", 1024), ("", 1024), ("b", 1000)]
}


def parse_duration(value: object) -> float:
    """Seconds, to the millisecond, from "1h30m" or from a number."""
    seconds = _seconds(value := _citable(value))
    if seconds is None:
        raise InvalidValue(
            f'{quoted(str(value))} is not a duration; write it like "500ms", "90s", "1h30m" or "3d"'
        )
    if not 0 <= seconds <= MAX_DURATION:
        raise InvalidValue(f"{quoted(str(value))} is not a duration between zero and 100 years")
    return round(float(seconds), 3)


def _citable(value: object) -> object:
    """Python refuses to write out an integer of thousands of digits."""
    return math.inf if isinstance(value, int) and value.bit_length() > 256 else value


def _seconds(value: object) -> float | None:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    if not isinstance(value, str) or not 0 < len(text := value.strip().lower()) <= _MAX_TEXT:
        return None
    if re.fullmatch(_NUMBER, text):
        return float(text)
    parts = _PART.findall(text)
    if _PART.sub("", text) or any(unit not in _SECONDS for _, unit in parts):
        return None
    return sum(float(amount) * _SECONDS[unit] for amount, unit in parts)


def format_duration(seconds: float) -> str:
    """The shortest exact spelling, such as "1h30m"."""
    left, parts = round(seconds * 1000), []
    for unit, size in [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)]:
        amount, left = divmod(left, size)
        if amount:
            parts.append(f"{amount}{unit}")
    return "".join(parts) or "0s"


def parse_size(value: object) -> int:
    """Bytes, from "25MiB" or from a number."""
    text = str(value := _citable(value)).strip().lower()
    match = re.fullmatch(rf"({_NUMBER})\s*([a-z]*)", text) if len(text) <= _MAX_TEXT else None
    if not match or match[2] not in _BYTES or (size := float(match[1]) * _BYTES[match[2]]) > MAX_SIZE:
        raise InvalidValue(f'{quoted(str(value))} is not a size; write it like "512KiB", "25MiB" or "1GiB"')
    return int(size)


def format_size(size: float) -> str:
    for unit, scale in [("TiB", 2**40), ("GiB", 2**30), ("MiB", 2**20), ("KiB", 2**10)]:
        if size >= scale:
            return f"{size / scale:.1f}".removesuffix(".0") + unit
    return f"{size:.0f}B"


def parse_rate(value: str) -> tuple[int, float]:
    """A count and its period in seconds, from "60/m" or "5/10s"."""
    count, _, period = (part.strip() for part in value.partition("/"))
    seconds = _seconds(period if period[:1].isdigit() else f"1{period}") if period else None
    if not re.fullmatch("[0-9]{1,9}", count) or not int(count) or not seconds or seconds > MAX_DURATION:
        raise InvalidValue(f'{quoted(value)} is not a rate; write it like "60/m", "1000/h" or "5/10s"')
    return int(count), seconds
