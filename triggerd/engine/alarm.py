"""Sleeping until a time on the wall clock."""

import math
from collections.abc import Callable

import trio

Clock = Callable[[], float]

_LAST_STRETCH = 0.003  # slept apart, since the kernel lets a sleep run over by a thousandth of its length


class Alarm:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._at = math.inf
        self._last_reading = -math.inf
        self._sleep = trio.CancelScope()

    def ring_by(self, instant: float) -> None:
        if instant < self._at:
            self._at = instant
            self._sleep.cancel()

    def ring(self) -> None:
        self.ring_by(-math.inf)

    async def wait(self) -> float:
        """Ends early if the clock is set back, and then gives by how many seconds."""
        await trio.lowlevel.checkpoint()
        while (now := self._clock()) < self._at and now > self._last_reading - 1:
            self._last_reading, left = now, self._at - now
            if left > 2 * _LAST_STRETCH:
                left -= _LAST_STRETCH
            # trio's clock stops in suspend and ignores steps, so the wall clock is read again each second.
            with trio.move_on_after(left if left == math.inf else min(left, 1)) as self._sleep:
                await trio.sleep_forever()
        set_back, self._last_reading, self._at = self._last_reading - now, now, math.inf
        return max(set_back, 0)
