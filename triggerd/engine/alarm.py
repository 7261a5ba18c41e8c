"""Sleeping until a time on the wall clock."""

import math
from collections.abc import Callable

import trio

Clock = Callable[[], float]


class Alarm:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._at = math.inf
        self._sleep = trio.CancelScope()

    def ring_by(self, instant: float) -> None:
        if instant < self._at:
            self._at = instant
            self._sleep.cancel()

    def ring(self) -> None:
        self.ring_by(-math.inf)

    async def wait(self) -> None:
        await trio.lowlevel.checkpoint()
        while (left := self._at - self._clock()) > 0:
            # trio's clock stops in suspend and ignores steps, so the wall clock is read again each second.
            with trio.move_on_after(left if left == math.inf else min(left, 1)) as self._sleep:
                await trio.sleep_forever()
        self._at = math.inf
