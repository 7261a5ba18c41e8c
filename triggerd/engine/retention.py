"""Prunes history by each trigger's `keep`, a batch at a time, so that no commit is long."""

import logging
from functools import partial
from itertools import count
from typing import NamedTuple

import trio

from triggerd.engine.activity import Activity
from triggerd.engine.catalog import InForce
from triggerd.logs.logs import Logs
from triggerd.model.errors import Unavailable
from triggerd.model.state import TriggerState
from triggerd.model.trigger import DEFAULT_KEEP, Keep
from triggerd.model.vocabulary import FAILURES, Status
from triggerd.store.database import Database
from triggerd.store.tables import Tables, Transaction

log = logging.getLogger(__name__)

BATCH = 200
PERIOD = 2.0
SWEEP_EVERY = 30  # periods; a sweep finds what only the passing of time has made old
BUSY_EVERY = 10  # periods, while every worker is busy
ERRAND_PATIENCE = 7 * 86400
GRACE = 2.0  # seconds for whoever awaits a run to read it, whatever `keep` says

_TRIGGERS_A_READ = 100
_REAL: tuple[Status, ...] = ("completed", "cancelled", *FAILURES)


class Batch(NamedTuple):
    run_ids: list[int]
    look_again: bool = False  # more will be old enough before the next sweep
    purging: bool = False


def expendable(tables: Tables, state: TriggerState, keep: Keep, now: float) -> Batch:
    """The next runs to delete."""

    def oldest(statuses: tuple[Status, ...], excess: int = BATCH) -> list[tuple[int, float]]:
        return tables.history.oldest(state.slug, statuses, min(excess, BATCH)) if excess > 0 else []

    if state.purging:
        return Batch([run_id for run_id, _ in oldest((*_REAL, "skipped"))], purging=True)
    if keep == "all":
        return Batch([])
    if isinstance(keep, float):
        runs = oldest((*_REAL, "skipped"))
        left = [max(keep, GRACE) - (now - ended) for _, ended in runs]
        ripe = [run_id for (run_id, _), seconds in zip(runs, left, strict=True) if seconds <= 0]
        return Batch(ripe, any(0 < seconds < PERIOD * SWEEP_EVERY for seconds in left))
    # Skipped runs have an allowance of their own, so that they never push out real ones.
    limit = DEFAULT_KEEP if keep == "errors" else keep
    runs = oldest(("completed", "cancelled")) if keep == "errors" else []
    runs = (runs or oldest(_REAL, state.kept - limit)) + oldest(("skipped",), state.kept_skipped - limit)
    ripe = [run_id for run_id, ended in runs if not 0 <= now - ended < GRACE]
    return Batch(ripe, len(ripe) < len(runs))


def _delete(slug: str, run_ids: list[int], tx: Transaction) -> None:
    tx.history.delete(run_ids)
    state = tx.triggers.get(slug)
    if state and state.purging and not (state.kept or state.kept_skipped or state.running or state.waiting):
        tx.triggers.purge(slug)


class Retention:
    def __init__(self, db: Database, in_force: InForce, activity: Activity, logs: Logs) -> None:
        self._db = db
        self._in_force = in_force
        self._activity = activity
        self._logs = logs

    async def serve(self) -> None:
        swept_catalog = None
        for tick in count():
            await trio.sleep(PERIOD)
            try:
                if (catalog := self._in_force.catalog).config is not swept_catalog:  # `keep` may have shrunk
                    self._activity.history_grew |= set(
                        await self._db.read(lambda t: t.triggers.with_history())
                    )
                    swept_catalog = catalog.config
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
        grew = self._activity.history_grew
        if sweep:
            grew |= {slug for slug, t in self._in_force.catalog.triggers.items() if isinstance(t.keep, float)}
        slugs = list(grew)
        grew.clear()
        try:
            await self.prune(slugs)
        except Unavailable:
            grew.update(slugs)
            raise

    async def prune(self, slugs: list[str]) -> None:
        while slugs:
            some, slugs = slugs[:_TRIGGERS_A_READ], slugs[_TRIGGERS_A_READ:]
            for slug, batch in (await self._db.read(partial(self._plan, some))).items():
                if batch.look_again:
                    self._activity.history_grew.add(slug)
                if batch.run_ids or batch.purging:
                    # Logs first: after a crash between the two, the rows lead back here and nothing is left over.
                    await trio.to_thread.run_sync(self._logs.remove, batch.run_ids)
                    await self._db.write(partial(_delete, slug, batch.run_ids))
                if batch.run_ids:
                    slugs.append(slug)

    def _plan(self, slugs: list[str], tables: Tables) -> dict[str, Batch]:
        # The history of a trigger that is gone no longer grows, and stays until it is purged.
        triggers, now = self._in_force.catalog.triggers, self._db.clock()
        return {
            slug: expendable(tables, state, triggers[slug].keep if slug in triggers else "all", now)
            for slug, state in tables.triggers.some(slugs).items()
        }

    async def expire_once(self) -> None:
        # A connection that is taken out by mistake has a week to come back for what it acknowledged.
        connections = self._in_force.catalog.config.connections
        await self._db.write(lambda tx: tx.errands.expire(tx.now - ERRAND_PATIENCE, except_of=connections))
        while await self._db.write(lambda tx: tx.dedupe.expire(tx.now, BATCH)) == BATCH:
            await trio.lowlevel.checkpoint()
