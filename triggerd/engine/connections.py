"""How each connection is doing, and the work that it has acknowledged and not yet done."""

import logging
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import trio

from triggerd.engine.alarm import Clock
from triggerd.model.errors import Unavailable
from triggerd.store.database import Database
from triggerd.store.errands import Errand as Errand
from triggerd.store.tables import Transaction

log = logging.getLogger(__name__)

MAX_ERRANDS = 10_000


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


class Errands:
    """A durable to-do list for each connection and kind of work."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self._added: defaultdict[tuple[str, str], trio.Event] = defaultdict(trio.Event)

    async def add(self, connection: str, kind: str, data: dict[str, Any]) -> None:
        def add(tx: Transaction) -> None:
            if not self.add_within(tx, connection, kind, data):
                raise Unavailable(f"{MAX_ERRANDS:,} events already wait for the connection '{connection}'.")

        await self._db.write(add)

    def add_within(self, tx: Transaction, connection: str, kind: str, data: dict[str, Any]) -> bool:
        if tx.errands.count(connection, kind) >= MAX_ERRANDS:
            return False
        tx.errands.add(connection, kind, data, tx.now)
        tx.after_commit(lambda: self._added.pop((connection, kind), trio.Event()).set())
        return True

    async def next(self, connection: str, kind: str) -> Errand:
        """The oldest, once there is one. It stays the oldest until it is done."""
        while True:
            added = self._added[connection, kind]
            if errand := await self._db.read(lambda tables: tables.errands.oldest(connection, kind)):
                return errand
            await added.wait()

    async def done(self, errand_id: int) -> None:
        await self._db.write(lambda tx: tx.errands.done(errand_id))
