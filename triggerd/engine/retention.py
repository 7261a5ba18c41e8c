"""Prunes history by each trigger's `keep`, a batch at a time, so that no commit is long."""

import logging
from functools import partial
from itertools import count

import trio

from triggerd.agents.logs import Logs
from triggerd.engine.activity import Activity
from triggerd.engine.catalog import InForce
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
GRACE = 2.0  # seconds for whoever awaits a run to read it, whatever `keep` says

_REAL: tuple[Status, ...] = ("completed", "cancelled", *FAILURES)


def expendable(tables: Tables, state: TriggerState, keep: Keep, now: float) -> tuple[list[int], bool]:
    """The next batch of runs to delete, and whether any that are too fresh will have to follow."""

    def oldest(statuses: tuple[Status, ...], excess: int = BATCH) -> list[tuple[int, float]]:
        return tables.history.oldest(state.slug, statuses, min(excess, BATCH)) if excess > 0 else []

    if state.purging:
        return [run_id for run_id, _ in oldest((*_REAL, "skipped"))], False
    if keep == "all":
        return [], False
    if isinstance(keep, float):
        runs = oldest((*_REAL, "skipped"))
        return [run_id for run_id, ended in runs if ended <= now - max(keep, GRACE)], False
    # Skipped runs have an allowance of their own, so that they never push out real ones.
    limit = DEFAULT_KEEP if keep == "errors" else keep
    runs = oldest(("completed", "cancelled")) if keep == "errors" else []
    runs = (runs or oldest(_REAL, state.kept - limit)) + oldest(("skipped",), state.kept_skipped - limit)
    ripe = [run_id for run_id, ended in runs if not 0 <= now - ended < GRACE]
    return ripe, len(ripe) < len(runs)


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
                    await self._expire_keys()
                await self.prune_once(sweep=tick % SWEEP_EVERY == 0)
            except Unavailable:
                continue
            except Exception:
                log.exception("pruning hit a fault in triggerd")

    async def prune_once(self, *, sweep: bool) -> None:
        grew = self._activity.history_grew
        if sweep:
            grew |= {slug for slug, t in self._in_force.catalog.triggers.items() if isinstance(t.keep, float)}
        if not grew:
            return
        slugs = list(grew)
        grew.clear()
        try:
            states = await self._db.read(lambda tables: tables.triggers.some(slugs))
            for state in states.values():
                keep = self._keep(state.slug)
                if state.purging or not isinstance(keep, int) or max(state.kept, state.kept_skipped) > keep:
                    await self.prune(state.slug)
        except Unavailable:
            grew.update(slugs)
            raise

    async def prune(self, slug: str) -> None:
        while run_ids := await self._db.write(partial(self._prune_batch, slug=slug)):
            await trio.to_thread.run_sync(self._logs.remove, run_ids)

    def _keep(self, slug: str) -> Keep:
        """The history of a trigger that is gone no longer grows, and stays until it is purged."""
        trigger = self._in_force.catalog.triggers.get(slug)
        return trigger.keep if trigger else "all"

    def _prune_batch(self, tx: Transaction, slug: str) -> list[int]:
        if (state := tx.triggers.get(slug)) is None:
            return []
        keep = self._keep(slug)
        run_ids, more_later = expendable(tx, state, keep, tx.now)
        tx.history.delete(run_ids)
        # A short age is not left to the sweep.
        if more_later or (
            isinstance(keep, float) and keep < PERIOD * SWEEP_EVERY and state.kept + state.kept_skipped
        ):
            tx.after_commit(self._activity.history_grew.add, slug)
        if state.purging and not run_ids and not state.running:
            tx.triggers.purge(slug)
        return run_ids

    async def _expire_keys(self) -> None:
        while await self._db.write(lambda tx: tx.dedupe.expire(tx.now, BATCH)) == BATCH:
            await trio.lowlevel.checkpoint()
