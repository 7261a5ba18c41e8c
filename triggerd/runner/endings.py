"""The ways in which a piece of work ends."""

import math
import signal

import trio
from msgspec import Struct

from triggerd.model.units import format_duration
from triggerd.model.vocabulary import Status
from triggerd.runner.stop import Stop


class Exited(Struct, frozen=True):
    returncode: int  # negative for a signal

    @property
    def code(self) -> int:
        """As a shell would report it."""
        return self.returncode if self.returncode >= 0 else 128 - self.returncode

    def __str__(self) -> str:
        if self.returncode >= 0:
            return f"exited with code {self.returncode}"
        return f"killed by signal {-self.returncode} ({signal.strsignal(-self.returncode)})"


class Stopped(Struct, frozen=True):
    """Ended by triggerd: on request, or at a time limit."""

    status: Status
    summary: str

    def __str__(self) -> str:
        return self.summary


Ending = Exited | Stopped


class Limit(Struct, frozen=True):
    """A running time limit, on trio's clock."""

    deadline: float = math.inf
    seconds: float = math.inf

    def within(self, seconds: float | None) -> "Limit":
        """This limit or `seconds` from now, whichever comes first."""
        if not seconds or (deadline := trio.current_time() + seconds) >= self.deadline:
            return self
        return Limit(deadline, seconds)


NO_LIMIT = Limit()


def reason_to_stop(stop: Stop, limit: Limit) -> Stopped | None:
    if stop.requested.is_set():
        return Stopped(stop.status, stop.summary)
    if trio.current_time() >= limit.deadline:
        return Stopped("timed_out", f"timed out after {format_duration(limit.seconds)}")
    return None
