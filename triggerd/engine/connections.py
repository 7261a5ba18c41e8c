"""How each connection is doing."""

import logging
from dataclasses import dataclass

from triggerd.engine.alarm import Clock

log = logging.getLogger(__name__)


@dataclass(slots=True)
class ConnectionHealth:
    name: str
    clock: Clock
    seen: int = 0
    matched: int = 0
    rejected: int = 0
    last_event_at: float | None = None
    last_error: str | None = None
    last_error_at: float | None = None
    degraded: bool = False

    def failed(self, message: str, degraded: bool = False) -> None:
        if degraded and (not self.degraded or message != self.last_error):
            log.warning("connection %s: %s", self.name, message, extra={"connection": self.name})
        # What stops the connection matters more than a request that it turned away.
        if degraded or not self.degraded:
            self.last_error, self.last_error_at, self.degraded = message, self.clock(), degraded

    def recovered(self) -> None:
        self.degraded = False


class Connections(dict[str, ConnectionHealth]):
    def __init__(self, clock: Clock) -> None:
        self._clock = clock

    def __missing__(self, name: str) -> ConnectionHealth:
        return self.setdefault(name, ConnectionHealth(name, self._clock))
