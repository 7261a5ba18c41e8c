"""Prunes history by each trigger's `keep`, a batch at a time, so that no commit is long."""

import logging
from functools import partial
from itertools import count
from typing import NamedTuple

import trio

from triggerd.engine.activity import Activity
from triggerd.engine.outbox import to_connection, to_monitor, to_notifier
from triggerd.engine.scheduler import CORRECTION
from triggerd.engine.triggers.catalog import InForce
from triggerd.engine.triggers.over import mark_those_over, newly_over
from triggerd.engine.upkeep.disk import GRACE, Disk
from triggerd.logs.logs import Logs
from triggerd.model.definitions.trigger import DEFAULT_KEEP, Keep, Trigger
from triggerd.model.errors import Unavailable
from triggerd.model.state import TriggerState
from triggerd.model.vocabulary import FAILURES, Status
from triggerd.store.database import Database
from triggerd.store.tables import Tables, Transaction

log = logging.getLogger(__name__)

BATCH = 200
PERIOD = 2.0
SWEEP_EVERY = 30  # periods; a sweep finds what only the passing of time has made old
BUSY_EVERY = 10  # periods, while every worker is busy
OUTBOX_PATIENCE = 7 * 86400

_TRIGGERS_A_READ = 100
_REAL: tuple[Status, ...] = ("completed", "cancelled", *FAILURES)


class Expendable(NamedTuple):
    run_ids: list[int]
    look_again: bool = False  # more will be old enough before the next sweep
    purging: bool = False


def expendable(tables: Tables, state: TriggerState, keep: Keep, now: float) -> Expendable:
    """The next runs to delete."""

    def oldest(statuses: tuple[Status, ...], excess: int = BATCH) -> list[tuple[int, float]]:
        return tables.history.first_ended(state.id, statuses, min(excess, BATCH)) if excess > 0 else []

    if state.purging:
        return Expendable([run_id for run_id, _ in oldest((*_REAL, "skipped"))], purging=True)
    if keep == "all":
        return Expendable([])
    if isinstance(keep, float):
        runs = oldest((*_REAL, "skipped"))
        # What ended by a clock that was far ahead ages from the correction, or it would block all behind it.
        ends = [ended if ended <= now + CORRECTION else state.corrected_at or ended for _, ended in runs]
        left = [max(keep, GRACE) - (now - ended) for ended in ends]
        ripe = [run_id for (run_id, _), seconds in zip(runs, left, strict=True) if seconds <= 0]
        return Expendable(ripe, any(0 < seconds < PERIOD * SWEEP_EVERY for seconds in left))
    # Skipped runs have an allowance of their own, so that they never push out real ones.
    limit = DEFAULT_KEEP if keep == "errors" else keep
    runs = oldest(("completed", "cancelled")) if keep == "errors" else []
    runs = (runs or oldest(_REAL, state.kept - limit)) + oldest(("skipped",), state.kept_skipped - limit)
    ripe = [run_id for run_id, ended in runs if not 0 <= now - ended < GRACE]
    return Expendable(ripe, len(ripe) < len(runs))


def _keeps_by_age(trigger: Trigger) -> bool:
    return isinstance(trigger.keep, float)


def _delete(trigger_id: int, run_ids: list[int], tx: Transaction) -> None:
    tx.history.delete(run_ids)
    for state in tx.triggers.by_ids([trigger_id]):
        if state.purging and not (state.kept or state.kept_skipped or state.running or state.waiting):
            tx.triggers.purge(trigger_id)


class Retention:
    def __init__(self, db: Database, in_force: InForce, activity: Activity, logs: Logs) -> None:
        self._db = db
        self._in_force = in_force
        self._activity = activity
        self._logs = logs
        self.disk = Disk(db, logs)

    async def serve(self) -> None:
        swept_catalog, has_strays = None, True
        for tick in count():
            await trio.sleep(PERIOD)
            try:
                if (catalog := self._in_force.catalog).config is not swept_catalog:  # `keep` may have shrunk
                    self._activity.history_grew |= set(
                        await self._db.read(lambda t: t.triggers.with_history())
                    )
                    swept_catalog = catalog.config
                if has_strays:
                    await self.disk.remove_stray_logs()
                    has_strays = False
                if tick % SWEEP_EVERY == 0:
                    await self.expire_once()
                # History can wait for a burst to pass, though not for ever.
                if tick % BUSY_EVERY == 0 or len(self._activity.running) < catalog.config.daemon.workers:
                    await self.prune_once(sweep=tick % SWEEP_EVERY == 0)
            except Unavailable:
                continue
            except Exception:
                log.exception("pruning hit a fault in triggerd")

    async def prune_once(self, *, sweep: bool) -> None:
        grew, catalog = self._activity.history_grew, self._in_force.catalog
        if sweep:
            aging = catalog.where(_keeps_by_age)
            grew |= {state.id for state in (await self._db.read(lambda t: t.triggers.some(aging))).values()}
        trigger_ids = list(grew)
        grew.clear()
        try:
            await self._mark_over(trigger_ids)
            await self.prune(trigger_ids)
            await self.disk.tidy(catalog.config.daemon.max_history, changed=bool(trigger_ids))
        except Unavailable:
            grew.update(trigger_ids)
            raise

    async def _mark_over(self, trigger_ids: list[int]) -> None:
        def find(some: list[int], tables: Tables) -> list[int]:
            return newly_over(self._in_force.catalog, tables.triggers.by_ids(some))

        def mark(some: list[int], tx: Transaction) -> None:
            mark_those_over(tx, self._in_force.for_writes, tx.triggers.by_ids(some))

        for start in range(0, len(trigger_ids), BATCH):
            if found := await self._db.read(partial(find, trigger_ids[start : start + BATCH])):
                await self._db.write(partial(mark, found))

    async def prune(self, trigger_ids: list[int]) -> None:
        while trigger_ids:
            some, trigger_ids = trigger_ids[:_TRIGGERS_A_READ], trigger_ids[_TRIGGERS_A_READ:]
            for trigger_id, batch in (await self._db.read(partial(self._plan, some))).items():
                if batch.look_again:
                    self._activity.history_grew.add(trigger_id)
                if batch.run_ids or batch.purging:
                    # Logs first: after a crash between the two, the rows lead back here and nothing is left over.
                    await trio.to_thread.run_sync(self._logs.remove, batch.run_ids)
                    await self._db.write(partial(_delete, trigger_id, batch.run_ids))
                if batch.purging:
                    self._activity.conversations_due.ring()
                if batch.run_ids:
                    trigger_ids.append(trigger_id)

    def _plan(self, trigger_ids: list[int], tables: Tables) -> dict[int, Expendable]:
        def keep(state: TriggerState) -> Keep:
            """The history of a trigger that is gone no longer grows, and stays until it is purged."""
            trigger = self._in_force.catalog.triggers.get(state.slug) if state.present else None
            return trigger.keep if trigger else "all"

        now = self._db.clock()
        return {
            state.id: expendable(tables, state, keep(state), now)
            for state in tables.triggers.by_ids(trigger_ids)
        }

    async def expire_once(self) -> None:
        # A connection that is taken out by mistake has a week to come back for what it acknowledged.
        catalog = self._in_force.catalog
        routes = [to_connection(name, "") for name in catalog.config.connections]
        routes += [to_notifier(name, "") for name in catalog.config.notifiers]
        known = [route.destination for route in (*routes, *map(to_monitor, catalog.ping_secrets))]
        await self._db.write(lambda tx: tx.outbox.expire(tx.now - OUTBOX_PATIENCE, except_to=known))
        while await self._db.write(lambda tx: tx.memos.expire(tx.now, BATCH)) == BATCH:
            await trio.lowlevel.checkpoint()
        while await self._db.write(lambda tx: tx.dedupe.expire(tx.now, BATCH)) == BATCH:
            await trio.lowlevel.checkpoint()
