"""The request that an attempt end early."""

from collections.abc import Iterator
from contextlib import contextmanager

import trio

from triggerd.model.vocabulary import Status


class Stop:
    """Asks a job to end early. The first request decides the status that it ends with."""

    def __init__(self) -> None:
        self.requested = trio.Event()
        self.status: Status = "cancelled"
        self.summary = ""
        self._scopes: list[trio.CancelScope] = []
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
            for scope in self._scopes:
                scope.cancel()

    @contextmanager
    def cancelling(self, deadline: float) -> Iterator[trio.CancelScope]:
        """A scope that a request cancels, which spares every job a task to wait for one."""
        with trio.CancelScope(deadline=deadline) as scope:
            if self.requested.is_set():
                scope.cancel()
            self._scopes.append(scope)
            try:
                yield scope
            finally:
                self._scopes.remove(scope)
