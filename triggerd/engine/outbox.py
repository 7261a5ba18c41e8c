"""Whatever must reach another service is a row, committed with what caused it and sent until it is through."""

import logging
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

import trio

from triggerd.model.errors import SendLater, TriggerdError, Unavailable
from triggerd.store.database import Database
from triggerd.store.queries.outbox import Backlog
from triggerd.store.queries.outbox import OutboxRoute as OutboxRoute
from triggerd.store.queries.outbox import Owed as Owed
from triggerd.store.tables import Tables, Transaction

log = logging.getLogger(__name__)

MAX_OWED = 10_000  # on one route
MAX_WAIT = 3 * 86400.0  # for a token to be mended, or for a service to come back
STUCK_AFTER = 300.0
FIRST_PAUSE, MAX_PAUSE = 1.0, 60.0

# Returns once the call is made or is past hope. Raising SendLater keeps it first on its route.
Send = Callable[[Owed], Awaitable[None]]


def to_connection(name: str, kind: str) -> OutboxRoute:
    return OutboxRoute(f"connection:{name}", kind)


def to_notifier(name: str, kind: str) -> OutboxRoute:
    return OutboxRoute(f"notifier:{name}", kind)


def to_monitor(secret_name: str) -> OutboxRoute:
    return OutboxRoute(f"ping:{secret_name}", "ping")


def is_stuck(backlog: Backlog, now: float) -> bool:
    return backlog.error is not None or now - backlog.since >= STUCK_AFTER


class Outbox:
    def __init__(self, db: Database, config_changed: Callable[[], trio.Event]) -> None:
        self._db = db
        self._config_changed = config_changed
        self._added: defaultdict[OutboxRoute, trio.Event] = defaultdict(trio.Event)
        self._pauses: dict[OutboxRoute, trio.CancelScope] = {}
        self._tried: defaultdict[OutboxRoute, trio.Event] = defaultdict(trio.Event)
        self._failing: set[OutboxRoute] = set()

    async def add(self, route: OutboxRoute, data: dict[str, Any], *, in_place_of: Owed | None = None) -> None:
        def add(tx: Transaction) -> None:
            if not self.add_within(tx, route, data):
                raise Unavailable(f"{MAX_OWED:,} calls already wait for the {route.destination}.")
            if in_place_of:
                tx.outbox.done(in_place_of.id)

        await self._db.write(add)

    def add_within(self, tx: Transaction, route: OutboxRoute, data: dict[str, Any]) -> bool:
        if tx.outbox.count(route) >= MAX_OWED:
            return False
        tx.outbox.add(route, data, tx.now)
        tx.after_commit(lambda: self._added.pop(route, trio.Event()).set())
        return True

    async def deliver(
        self, route: OutboxRoute, send: Send, on_expiry: Callable[[Owed], None], max_pause: float = MAX_PAUSE
    ) -> NoReturn:
        """Send a route's calls in order. A reload ends a pause, since it may have mended the cause."""
        pause = FIRST_PAUSE
        while True:
            owed, changed = None, self._config_changed()
            try:
                owed, changed = await self._next(route), self._config_changed()
                if self._db.clock() - owed.created_at < MAX_WAIT:
                    await send(owed)
                else:
                    on_expiry(owed)
                await self.done(owed)
                pause = FIRST_PAUSE
                self._failing.discard(route)
                self._tried.pop(route, trio.Event()).set()
            except (SendLater, TriggerdError) as error:
                self._failing.add(route)
                self._tried.pop(route, trio.Event()).set()
                if owed:
                    self._db.write_soon(partial(_note_failure, owed, str(error)))
                if isinstance(error, SendLater) and error.after:
                    await trio.sleep(error.after)
                    continue
                with trio.move_on_after(pause) as self._pauses[route]:
                    await changed.wait()
                pause = min(2 * pause, max_pause)

    async def flows_until(self, route: OutboxRoute, is_enough: Callable[[Tables], bool]) -> None:
        """Waits while the route has calls and they get through, or until `is_enough`."""
        while route not in self._failing:
            tried = self._tried[route]
            if await self._db.read(lambda tables: is_enough(tables) or not tables.outbox.oldest(route)):
                return
            await tried.wait()

    def end_pause(self, route: OutboxRoute) -> None:
        if pause := self._pauses.pop(route, None):
            pause.cancel()

    async def _next(self, route: OutboxRoute) -> Owed:
        while True:
            added = self._added[route]
            if owed := await self._db.read(lambda tables: tables.outbox.oldest(route)):
                return owed
            await added.wait()

    async def done(self, *calls: Owed) -> None:
        """Trying the whole call again would make it twice, so only this step is repeated."""

        def remove(tx: Transaction) -> None:
            for owed in calls:
                tx.outbox.done(owed.id)

        while True:
            with suppress(TriggerdError):
                return await self._db.write(remove)
            await trio.sleep(5)


def _note_failure(owed: Owed, error: str, tx: Transaction) -> None:
    tx.outbox.note_failure(owed.id, error)
