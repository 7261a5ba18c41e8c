"""What a CLI tells of its work, in words that all of them share. A run's outcome and transcript come of these."""

from dataclasses import dataclass
from typing import Any

from triggerd.model.run import Cause
from triggerd.runner.reports import SessionNamed, Stepped


@dataclass(frozen=True, slots=True)
class Said:
    text: str
    continues: bool = False  # it is a further piece of the same message


@dataclass(frozen=True, slots=True)
class Called:
    tool: str
    input: Any


@dataclass(frozen=True, slots=True)
class Returned:
    """A tool's result."""

    text: str
    failed: bool = False


@dataclass(frozen=True, slots=True)
class Denied:
    tool: str
    input: Any


@dataclass(frozen=True, slots=True)
class Remarked:
    """A notice of the CLI's own, which changes no outcome."""

    text: str


@dataclass(frozen=True, slots=True)
class Used:
    """The totals so far."""

    fresh: int = 0  # input that came from no cache
    cached: int = 0
    output: int = 0
    tokens: int = 0  # as this CLI counts them
    cost_usd: float | None = None

    def __add__(self, other: "Used") -> "Used":
        costs = [cost for cost in (self.cost_usd, other.cost_usd) if cost is not None]
        return Used(
            self.fresh + other.fresh,
            self.cached + other.cached,
            self.output + other.output,
            self.tokens + other.tokens,
            sum(costs) if costs else None,
        )

    def since(self, earlier: "Used") -> "Used":
        """Totals that are below the earlier ones have begun again from nothing."""
        if self.tokens < earlier.tokens:
            return self
        return Used(
            max(self.fresh - earlier.fresh, 0),
            max(self.cached - earlier.cached, 0),
            max(self.output - earlier.output, 0),
            self.tokens - earlier.tokens,
            self.cost_usd and round(max(self.cost_usd - (earlier.cost_usd or 0), 0), 12),
        )

    def at(self, price: dict[str, float]) -> float:
        cached = price.get("cached", price["input"])
        return (self.fresh * price["input"] + self.cached * cached + self.output * price["output"]) / 1e6


@dataclass(frozen=True, slots=True)
class Throttled:
    """The provider turned a request away for a limit, and the CLI means to try again."""

    message: str
    wait: float | None = None


@dataclass(frozen=True, slots=True)
class Resumed:
    """The provider has begun an answer."""


@dataclass(frozen=True, slots=True)
class Failed:
    message: str
    cause: Cause | None = None


@dataclass(frozen=True, slots=True)
class Finished:
    """The answer is whole, and any earlier failure was overcome."""

    answer: str | None = None  # None: what was last said
    output: Any = None


Event = (
    Said | Called | Returned | Denied | Remarked | Used | Throttled | Resumed | Failed | Finished
    | SessionNamed | Stepped
)  # fmt: skip
