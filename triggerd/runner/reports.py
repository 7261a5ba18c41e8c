"""What a runner tells the engine while it works on an order."""

from typing import Any

from msgspec import Struct


class Prompted(Struct, frozen=True, tag=True):
    prompt: str


class GatePassed(Struct, frozen=True, tag=True):
    output: str  # kept, so that a retry need not ask again


class Stepped(Struct, frozen=True, tag=True):
    name: str
    data: dict[str, Any]


class Spent(Struct, frozen=True, tag=True):
    """The attempt's totals so far, so that hearing them twice books nothing twice."""

    cost_usd: float | None
    tokens: int | None


class Warned(Struct, frozen=True, tag=True):
    warning: str


class SessionNamed(Struct, frozen=True, tag=True):
    session_id: str  # the CLI's own id of its conversation


class Pushed(Struct, frozen=True, tag=True):
    """A branch that is to have a pull request."""

    connection: str
    remote: str  # its address
    branch: str
    commit: str
    base: str | None  # what `base` came out as


class TokenTried(Struct, frozen=True, tag=True):
    """Git had a connection's token for a fetch or a push. `refused`: no other login served either."""

    connection: str
    permission: str
    refused: bool


Report = Prompted | GatePassed | Stepped | Spent | Warned | SessionNamed | Pushed | TokenTried
