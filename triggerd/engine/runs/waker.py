"""Wakes the runs whose wait is over."""

import logging

import trio

from triggerd.engine.activity import Activity
from triggerd.engine.fires.intake import Intake
from triggerd.model.errors import Unavailable
from triggerd.store.database import Database
from triggerd.store.tables import Transaction

log = logging.getLogger(__name__)

BATCH = 200
STORE_RETRY_SECONDS = 1


class Waker:
    def __init__(self, db: Database, activity: Activity, intake: Intake) -> None:
        self._db = db
        self._activity = activity
        self._intake = intake

    async def serve(self) -> None:
        clock_was_set_back = False
        while True:
            try:
                if clock_was_set_back:
                    await self._db.write(lambda tx: tx.runs.restart_waits_from(tx.now))
                await self.wake_due_runs_once()
            except Exception as error:
                if not isinstance(error, Unavailable):
                    log.exception("a fault in triggerd holds up the runs that wait")
                await trio.sleep(STORE_RETRY_SECONDS)
            else:
                clock_was_set_back = await self._activity.runs_due.wait() >= 1

    async def wake_due_runs_once(self) -> None:
        await self._db.write(self._wake_due_runs)

    def _wake_due_runs(self, tx: Transaction) -> None:
        tx.may_start_runs = True
        for run_id in tx.queue.come_due(tx.now, BATCH):
            if (
                run := tx.runs.get(run_id)
            ) and run.not_before is not None:  # the one before may have superseded it
                self._intake.end_wait(tx, run)
        if (next_due := tx.queue.next_due()) is not None:
            tx.after_commit(self._activity.runs_due.ring_by, next_due)
