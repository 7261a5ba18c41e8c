"""Tells `[daemon] notify` of the daemon's own troubles: once, then daily, and when they are over."""

import logging
import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import trio

from triggerd.engine.dispatching.runners import Runners
from triggerd.engine.notifications import messages
from triggerd.engine.notifications.delivery import MAX_NOTIFIER_PAUSE, NoticeSender
from triggerd.engine.notifications.notices import Notices
from triggerd.engine.notifications.policy import is_time_to_remind
from triggerd.engine.triggers.catalog import InForce
from triggerd.model.errors import SendLater, Unavailable
from triggerd.outbound.notifier import Notification, PartlySent
from triggerd.store.database import Database
from triggerd.store.queries.alerts import DAEMON, Alert
from triggerd.store.tables import Transaction

log = logging.getLogger(__name__)

PERIOD = 2.0
_MOST_ERRORS = 10
_ROOM = 2**20


class Wording(NamedTuple):
    begun: str
    effect: str
    over: str
    grace: float = 0  # how long it must last to be told
    calm: float = 60  # how long it must be gone to be over, or one that comes and goes would be a storm


_WORDS = {
    "store": Wording(
        "cannot write to its database",
        "Fires are refused and no run starts. If the disk is full, free some space; no restart is needed.",
        "writes to its database again",
    ),
    "reload": Wording("reload refused", "The config from before stays in force.", "reloaded", calm=0),
    "config": Wording(
        "config errors",
        "These entries did not load. Each keeps its last good form, if it had one since the start.",
        "config errors mended",
        calm=0,
    ),
    "connection": Wording(
        "connection {} degraded", "Its events or replies may wait.", "connection {} works again"
    ),
    "runner": Wording("no runner", "No runner takes new runs, so they wait.", "a runner is back", grace=60),
    "broker": Wording(
        "cannot use the broker",
        "Pools' runs wait, and workers that cannot reach it either end their jobs when the lease does.",
        "uses the broker again",
        grace=30,
    ),
    "pool": Wording("pool {} has no worker", "Its runs wait.", "pool {} has a worker again", grace=120),
}


def _words(topic: str) -> Wording:
    kind, _, name = topic.partition(":")
    words = _WORDS[kind]
    return words._replace(begun=words.begun.format(name), over=words.over.format(name))


class Troubles:
    """What has been told is kept in memory as well as stored, since the store may be the trouble."""

    def __init__(
        self,
        db: Database,
        in_force: InForce,
        notices: Notices,
        delivery: NoticeSender,
        runners: Runners,
        connection_fault: Callable[[str], str | None],
    ) -> None:
        self._db = db
        self._in_force = in_force
        self._notices = notices
        self._delivery = delivery
        self._runners = runners
        self._connection_fault = connection_fault
        self._told: dict[str, Alert] = {}
        self._unsaved: set[str] = set()
        self._first_seen: dict[str, float] = {}
        self._gone_since: dict[str, float] = {}
        self._looking = trio.Lock()

    async def serve(
        self,
        config_changed: Callable[[], trio.Event],
        task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
    ) -> None:
        self._told = await self._db.read(lambda tables: tables.alerts.of(DAEMON))
        async with trio.open_nursery() as self._nursery:
            task_status.started()
            while True:
                if not (self._in_force.catalog.config.daemon.notify or self._told):
                    await config_changed().wait()
                    continue
                await trio.sleep(PERIOD)
                try:
                    await self.look_once()
                except Exception:
                    log.exception("a fault in triggerd keeps its troubles from being told")

    def _present(self) -> Iterator[tuple[str, str]]:
        """Each topic, with its details."""
        catalog = self._in_force.catalog
        if error := self._db.error:
            yield "store", f"{self._db.path}: {error}"
        elif "store" in self._told and shutil.disk_usage(self._db.path.parent).free < _ROOM:
            yield "store", self._told["store"].detail  # a small write can fit on a disk that is still full
        if catalog.refused:
            yield "reload", str(catalog.refused)
        if errors := [str(problem) for problem in catalog.errors if problem is not catalog.refused]:
            more = [f"and {len(errors) - _MOST_ERRORS:,} more"] * (len(errors) > _MOST_ERRORS)
            yield "config", "\n".join(errors[:_MOST_ERRORS] + more)
        for name in catalog.config.connections:
            if fault := self._connection_fault(name):
                yield f"connection:{name}", fault
        if not self._runners.ready:
            yield "runner", ""
        if (cluster := self._runners.cluster) and (problem := cluster.broker["problem"]):
            yield "broker", f"{cluster.broker['url']}: {problem}"
            yield from ((topic, "") for topic in self._told if topic.startswith("pool:"))  # which is not over
        else:
            served = {pool for each in self._runners.workers if each.state == "ready" for pool in each.pools}
            yield from ((f"pool:{pool}", "") for pool in catalog.pools if pool not in served)

    async def look_once(self) -> None:
        async with self._looking:
            now = self._db.clock()
            present = dict(self._present()) if self._in_force.catalog.config.daemon.notify else {}
            self._first_seen = {topic: self._first_seen.get(topic, now) for topic in present}
            self._gone_since = {
                topic: self._gone_since.get(topic, now) for topic in self._told.keys() - present
            }
            for topic, detail in present.items():
                if now - self._first_seen[topic] >= _words(topic).grace:
                    await self._raise(topic, detail, now)
            with suppress(Unavailable):
                # Only a write shows that there is room again, and an idle daemon makes none.
                for topic in self._unsaved | (present.keys() & {"store"}):
                    await self._db.write(partial(self._save, self._told[topic], None))
                    self._unsaved.discard(topic)
                for topic, since in self._gone_since.items():
                    if abs(now - since) >= _words(topic).calm:
                        await self._db.write(partial(self._close, self._told[topic], since))
                        del self._told[topic]

    async def _raise(self, topic: str, detail: str, now: float) -> None:
        told, words = self._told.get(topic), _words(topic)
        is_another = told is not None and topic in ("reload", "config") and told.detail != detail
        if told and not is_another and not is_time_to_remind(told, now):
            return None
        alert = self._told[topic] = Alert(DAEMON, topic, told.since if told else now, now, detail)
        text = f"Since {self._moment(alert.since)}. {words.effect}" if told else words.effect
        message = messages.of_the_daemon("failure", words.begun, text, detail)
        if topic != "store":
            with suppress(Unavailable):
                return await self._db.write(partial(self._save, alert, message))
        self._unsaved.add(topic)
        for name in self._in_force.catalog.config.daemon.notify:
            self._nursery.start_soon(self._send_from_memory, name, alert, message)
        return None

    async def _send_from_memory(self, name: str, alert: Alert, message: Notification) -> None:
        """Past the outbox, which cannot be written. It gives up once a later message has taken its place."""
        pause = PERIOD
        while self._told.get(alert.topic) is alert:
            try:
                return await self._delivery.send_now(name, message)
            except PartlySent:
                break
            except SendLater:
                await trio.sleep(pause)
                pause = min(2 * pause, MAX_NOTIFIER_PAUSE)
        return None

    def _save(self, alert: Alert, message: Notification | None, tx: Transaction) -> None:
        tx.alerts.put(alert)
        if message:
            self._notices.tell(tx, self._in_force.for_writes.config.daemon.notify, message)

    def _close(self, alert: Alert, ended: float, tx: Transaction) -> None:
        tx.alerts.close(alert)
        config, words = self._in_force.for_writes.config, _words(alert.topic)
        kind, _, name = alert.topic.partition(":")
        if name and name not in (self._in_force.for_writes.pools if kind == "pool" else config.connections):
            return
        text = (
            f"The trouble ({words.begun}) lasted from {self._moment(alert.since)} to {self._moment(ended)}."
        )
        self._notices.tell(tx, config.daemon.notify, messages.of_the_daemon("success", words.over, text))

    def _moment(self, instant: float) -> str:
        return messages.moment(instant, self._in_force.catalog.config.daemon.timezone)
