"""Empties the outbox's routes to notifiers and monitors. A route gets its task with its first row."""

import logging
from collections import Counter, defaultdict
from functools import partial
from typing import Any

import msgspec
import trio
from msgspec import Struct

from triggerd.engine.notifications import messages
from triggerd.engine.outbox import MAX_PAUSE, Outbox, OutboxRoute, Owed, to_notifier
from triggerd.engine.triggers.catalog import InForce
from triggerd.model.errors import SendLater, TriggerdError
from triggerd.outbound.notifier import Notification, PartlySent, send_message
from triggerd.outbound.pings import ping
from triggerd.store.database import Database
from triggerd.store.tables import Transaction

log = logging.getLogger(__name__)

MESSAGE, GATHERED = "message", "interruption"  # the kinds of a notifier's routes

GATHER_SECONDS = 2.0
MAX_NOTIFIER_PAUSE = 600.0  # each try costs a process, and repeated bad logins get an account locked
PARTIAL_TRIES = 3
STALE_PING = 60.0
PROCESSES = 4


class NotifierHealth(Struct):
    """Since the daemon started."""

    sent: int = 0
    last_sent_at: float | None = None
    error: str | None = None  # of the last try


class NoticeSender:
    def __init__(self, db: Database, in_force: InForce, outbox: Outbox) -> None:
        self.health: defaultdict[str, NotifierHealth] = defaultdict(NotifierHealth)
        self._db = db
        self._in_force = in_force
        self._outbox = outbox
        self._processes = trio.CapacityLimiter(PROCESSES)
        self._partial_tries = Counter[OutboxRoute]()
        self._routes: set[OutboxRoute] = set()
        self._route_added = trio.Event()

    async def serve(self) -> None:
        for backlog in await self._db.read(lambda tables: tables.outbox.backlogs()):
            if backlog.destination.startswith(("notifier:", "ping:")):
                self._routes.add(OutboxRoute(backlog.destination, backlog.kind))
        served: set[OutboxRoute] = set()
        async with trio.open_nursery() as nursery:
            while True:
                self._route_added = trio.Event()
                for route in self._routes - served:
                    served.add(route)
                    pause = MAX_PAUSE if route.kind == "ping" else MAX_NOTIFIER_PAUSE
                    send, on_expiry = partial(self._send, route), partial(_expired, route)
                    nursery.start_soon(self._outbox.deliver, route, send, on_expiry, pause)
                await self._route_added.wait()

    def add_within(self, tx: Transaction, route: OutboxRoute, data: dict[str, Any]) -> bool:
        tx.after_commit(self._open, route)
        return self._outbox.add_within(tx, route, data)

    def _open(self, route: OutboxRoute) -> None:
        if route not in self._routes:
            self._routes.add(route)
            self._route_added.set()

    def secret(self, name: str) -> str:
        """Raises SendLater, since a reload may bring it."""
        if url := self._in_force.catalog.secrets.url(name):
            return url
        raise SendLater(f"the secret {name} is unset or empty")

    async def check(self, name: str) -> None:
        """Raises SendLater if Apprise cannot use the notifier's URL. Nothing is sent."""
        await self._hand_over(name, None)

    async def send_now(self, name: str, message: Notification) -> None:
        """One try, which needs no database."""
        health = self.health[name]
        try:
            await self._hand_over(name, message)
        except SendLater as error:
            if health.error != str(error):
                log.warning("notifier %s: %s", name, error)
            health.error = str(error)
            raise
        health.sent, health.last_sent_at = health.sent + 1, self._db.clock()
        if health.error:
            health.error = None
            log.info("notifier %s takes messages again", name)
            for kind in (MESSAGE, GATHERED):
                self._outbox.end_pause(to_notifier(name, kind))

    async def _hand_over(self, name: str, message: Notification | None) -> None:
        async with self._processes:
            catalog = self._in_force.catalog
            if (notifier := catalog.config.notifiers.get(name)) is None:
                raise SendLater(f"[notifiers.{name}] is gone, or does not load")
            await send_message(self.secret(notifier.url_env), message, catalog.hidden)

    async def _send(self, route: OutboxRoute, owed: Owed) -> None:
        try:
            await (self._ping if route.kind == "ping" else self._notify)(route, owed)
        except (SendLater, TriggerdError):
            raise
        except Exception as error:  # without its text, which may cite the URL
            raise SendLater(f"a fault in triggerd ({type(error).__name__})") from None

    async def _notify(self, route: OutboxRoute, owed: Owed) -> None:
        name, rows = route.destination.partition(":")[2], [owed]
        message = msgspec.convert(owed.data["message"], Notification)
        if route.kind == GATHERED:  # one stop of the daemon interrupts many runs, and is one piece of news
            await trio.sleep(GATHER_SECONDS)
            rows = await self._db.read(lambda tables: tables.outbox.all(route))
            if len(rows) > 1:
                message = messages.interruptions([row.data["run"] for row in rows])
        try:
            await self.send_now(name, message)
        except PartlySent:
            self._partial_tries[route] += 1
            if self._partial_tries[route] < PARTIAL_TRIES:
                raise
            log.warning("notifier %s: a message reached only some of its recipients", name)
        del self._partial_tries[route]
        if len(rows) > 1:
            await self._outbox.done(*rows)

    async def _ping(self, route: OutboxRoute, owed: Owed) -> None:
        import uuid

        name, signal = route.destination.partition(":")[2], owed.data["signal"]
        # A monitor takes a ping for the present, so one that is late and outdated would mislead it.
        if name not in self._in_force.catalog.ping_secrets or (
            self._db.clock() - owed.created_at > STALE_PING
            and (
                signal == "start" or await self._db.read(lambda t: t.outbox.has_later_ending(route, owed.id))
            )
        ):
            return
        await ping(self.secret(name), signal, str(uuid.uuid5(uuid.NAMESPACE_OID, owed.data["run"])))


def _expired(route: OutboxRoute, owed: Owed) -> None:
    what = owed.data["message"]["title"] if "message" in owed.data else "a ping"
    log.warning("%s: gave up after three days on %s", route.destination, what)
