"""The request that an attempt end early."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import trio

from triggerd.model.vocabulary import Status


class Stop:
    """Asks a job to end early. The first request decides the status that it ends with."""

    def __init__(self) -> None:
        self.requested = trio.Event()
        self.status: Status = "cancelled"
        self.summary = ""
        self._listeners: list[Callable[[], None]] = []
        self._interruption: Stop | None = None

    @property
    def interruption(self) -> "Stop":
        """For what goes on after a cancel: it hears only a request for `interrupted`, first or not."""
        self._interruption = self._interruption or Stop()
        return self._interruption

    def request(self, status: Status, summary: str) -> None:
        if status == "interrupted":
            self.interruption._request(status, summary)
        self._request(status, summary)

    def _request(self, status: Status, summary: str) -> None:
        if not self.requested.is_set():
            self.status, self.summary = status, summary
            self.requested.set()
            for listener in self._listeners:
                listener()

    def when_requested(self, listener: Callable[[], None]) -> None:
        """This spares every job a task to wait for a request."""
        self._listeners.append(listener)
        if self.requested.is_set():
            listener()

    @contextmanager
    def cancelling(self, deadline: float) -> Iterator[trio.CancelScope]:
        """A scope that a request cancels."""
        with trio.CancelScope(deadline=deadline) as scope:
            self.when_requested(scope.cancel)
            try:
                yield scope
            finally:
                self._listeners.remove(scope.cancel)
