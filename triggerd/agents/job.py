"""What the engine hands to an agent: one attempt of one run."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import trio

from triggerd.model.agent import Agent
from triggerd.model.config import Config
from triggerd.model.keys import Command
from triggerd.model.run import Run
from triggerd.model.vocabulary import Status


class Stop:
    """Asks a job to end early. The first request decides the status that it ends with."""

    def __init__(self) -> None:
        self.requested = trio.Event()
        self.status: Status = "cancelled"
        self.summary = ""
        self._scopes: list[trio.CancelScope] = []

    def request(self, status: Status, summary: str) -> None:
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


@dataclass(frozen=True, slots=True, kw_only=True)
class Job:
    run: Run
    agent: Agent
    config: Config  # the daemon's settings, and the agents that a workflow names
    prompt: str | None  # the template
    gate: Command | None  # None where the trigger has none, or this fire passes it by
    variables: dict[str, Any]  # all but `prompt` and `gate`, which running the job adds
    secret: Callable[[str], str | None]  # looks a secret up by name
    hidden: frozenset[str]  # names of every configured secret, to keep out of the environment
    stop: Stop
    record_prompt: Callable[[str], None]
    record_gate: Callable[[str], None]  # what a gate that passed printed, so that a retry need not ask again
    record_step: Callable[[str, dict[str, Any]], None]
    # Fires a child and returns it once it has ended. Raises TriggerdError if it is refused.
    invoke: Callable[[str, Any], Awaitable[Run]]
