"""`rate_limit`: a whole period's count may come at once, and the allowance then refills evenly."""

import math

from triggerd.model.errors import RateLimited
from triggerd.model.units import parse_rate


class RateLimits:
    def __init__(self) -> None:
        self._full_at: dict[tuple[str, str], float] = {}  # when each allowance will be whole again

    def spend(self, endpoint: str, rate: str, now: float) -> None:
        """Count one request, or refuse it. `now` is on a monotonic clock."""
        count, period = parse_rate(rate)
        key, gap = (endpoint, rate), period / count
        if key not in self._full_at:
            self._full_at = {other: at for other, at in self._full_at.items() if at > now}
        full_at = max(self._full_at.get(key, now), now)
        wait = (full_at - now) - (period - gap)
        if wait > gap / 1000:  # anything less is rounding
            seconds = math.ceil(wait)
            raise RateLimited(f"over the rate limit of {rate}; send it again in {seconds}s", seconds)
        self._full_at[key] = full_at + gap

    def forget(self, endpoint: str) -> None:
        self._full_at = {key: at for key, at in self._full_at.items() if key[0] != endpoint}
