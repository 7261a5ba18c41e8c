"""How each connection is doing."""

import logging

from msgspec import Struct

from triggerd.engine.alarm import Clock
from triggerd.model.github import PERMISSION_FAULTS

log = logging.getLogger(__name__)

MAX_SHOWN = 5


class ConnectionHealth(Struct):
    name: str
    clock: Clock
    seen: int = 0
    matched: int = 0
    rejected: int = 0
    recovered_deliveries: int = 0
    last_event_at: float | None = None
    last_error: str | None = None
    last_error_at: float | None = None
    degraded: bool = False
    _faults: dict[str, str] = {}

    def failed(self, message: str, degraded: bool = False) -> None:
        if degraded and (not self.degraded or message != self.last_error):
            log.warning("connection %s: %s", self.name, message, extra={"connection": self.name})
        # What stops the connection matters more than a request that it turned away.
        if degraded or not self.degraded:
            self.last_error, self.last_error_at, self.degraded = message, self.clock(), degraded

    def recovered(self) -> None:
        self.degraded = False

    def note_fault(self, part: str, message: str | None) -> None:
        """For a connection that can be at fault in several ways at once. None says that this part works."""
        if message == self._faults.get(part):
            return
        self._faults.pop(part, None)
        if message:
            self._faults[part] = message
        if self._faults:
            self.failed(". ".join(list(self._faults.values())[-MAX_SHOWN:]), degraded=True)
        else:
            self.recovered()

    def forget_faults(self) -> None:
        self._faults.clear()
        self.recovered()

    def forget_missing_permissions(self) -> None:
        for part in [part for part in self._faults if part.startswith(PERMISSION_FAULTS)]:
            self.note_fault(part, None)

    def gave_up(self, message: str) -> None:
        log.warning("connection %s: %s", self.name, message, extra={"connection": self.name})
        self.failed(message)


class Connections(dict[str, ConnectionHealth]):
    def __init__(self, clock: Clock) -> None:
        self._clock = clock

    def __missing__(self, name: str) -> ConnectionHealth:
        return self.setdefault(name, ConnectionHealth(name, self._clock))
