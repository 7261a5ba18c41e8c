"""What the engine needs of a way to reach runners. Several links are live at once."""

import socket
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, Protocol

from msgspec import Struct

from triggerd.model.definitions.grant import Grant
from triggerd.model.run import Outcome
from triggerd.model.wire import RunJson
from triggerd.runner.order import Order
from triggerd.runner.reports import Report
from triggerd.runner.stop import Stop


class Assignment(Struct, frozen=True):
    """Who was given an attempt. It commits with the start, which lets the next daemon find the run."""

    link: str
    runner: str
    order_id: str  # never used twice, which a run's id and attempt can be


class Ended(Struct, frozen=True, tag=True):
    """An order's last report."""

    outcome: Outcome


class Numbered(Struct, frozen=True):
    """A report that can be sent again: the engine stores each number once."""

    number: int  # from 1, for each order
    at: float  # on the runner's clock, since it may be stored much later
    report: Report | Ended


class Recipient(Protocol):
    """The engine's side of one attempt."""

    def note(self, report: Report) -> None:
        """Store a report that nobody could send again, without waiting."""

    async def end(self, outcome: Outcome) -> None:
        """Store an outcome that no runner numbered."""

    async def store(self, reports: Sequence[Numbered]) -> None:
        """Returns once they are on disk, so that they can be acknowledged."""

    async def invoke(self, slug: str, input: Any, request: int | None = None) -> RunJson:
        """Fire a child, and return it once it has ended. The same `request` gets the same child."""

    async def connect(self, connection: socket.socket, grant: Grant) -> None:
        """Serve the control API to the run, until either side hangs up. The caller closes `connection`."""


Follow = Callable[[Stop, Recipient], Coroutine[Any, Any, None]]


def ending_as(outcome: Outcome) -> Follow:
    """For an order that no runner has."""
    return lambda stop, recipient: recipient.end(outcome)


class Link(Protocol):
    name: str
    outlives_daemon: bool  # if so, its assignments are stored, and a daemon that stops does not wait

    def send(self, assignment: Assignment, order: Order) -> Follow:
        """Called once the start is committed, in the order of `assign`.

        The result passes on a stop and the reports, and returns once the outcome is stored.
        """

    def adopt(self, assignment: Assignment, run_id: int) -> Follow:
        """The same, for what an earlier daemon assigned. That daemon may not have lived to send it."""

    async def forget(self, conversations: list[str]) -> None:
        """Returns once the files of those with these names are gone. Raises Unavailable to be asked again."""


class HostLink(Link, Protocol):
    """One to this host. It chooses the runner itself, where a worker is chosen by its free slots."""

    def has_room(self, *, awaited: bool) -> bool:
        """`awaited` is for a child whose parent is running, which a runner still takes while it stops."""

    def assign(self, *, awaited: bool) -> Assignment | None:
        """A runner for one more order. Like `has_room` it is called on the thread of a transaction.

        That may be rolled back, or refuse the run, so only `send` means that the assignment stands.
        """
