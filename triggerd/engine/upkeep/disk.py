"""Keeps history's bytes in bounds: `max_history`, logs that have no run, and the database's free room."""

import time
from functools import partial
from itertools import islice

import trio

from triggerd.logs.logs import Logs
from triggerd.store.database import Database
from triggerd.store.tables import Transaction

GRACE = 2.0  # seconds for whoever awaits a run to read it, whatever `keep` says
BATCH = 200
SPARE_BYTES = 2**20  # of free room in the database, or a tenth of it, which new runs will soon fill
_SHRINK_PAGES = 500
_ROW_BYTES = 400  # that a run takes besides its text, with its index entries
_REST = 20  # times as long as adding up the logs took, before doing so again


class Disk:
    def __init__(self, db: Database, logs: Logs) -> None:
        self._db = db
        self._logs = logs
        self._unchecked = False
        self._rest_until = 0.0

    async def remove_stray_logs(self) -> None:
        """A restored database is older than the logs beside it."""
        run_ids = self._logs.run_ids()
        while some := await trio.to_thread.run_sync(lambda: list(islice(run_ids, 50 * BATCH))):
            strays = await self._db.read(lambda tables: tables.history.unknown(some))
            await trio.to_thread.run_sync(self._logs.remove, strays)

    async def tidy(self, max_history: int | None, *, changed: bool) -> None:
        self._unchecked |= changed
        if not self._unchecked or time.monotonic() < self._rest_until:
            return
        self._unchecked = max_history is not None and not await self._prune_to(max_history)
        if await self._db.write(_shrink):
            while await self._db.write(_shrink):
                pass
            await self._db.empty_wal()

    async def _prune_to(self, limit: int) -> bool:
        """Deletes the runs that ended first, whatever their triggers keep. False if some are too fresh to."""
        began = time.monotonic()
        in_logs = await trio.to_thread.run_sync(self._logs.total_size)
        self._rest_until = time.monotonic() + _REST * (time.monotonic() - began)
        while True:
            (used, _), oldest = await self._db.read(
                lambda tables: (tables.history.file_usage(), tables.history.first_ended_of_all(BATCH))
            )
            if (excess := used + in_logs - limit) <= 0 or not oldest:
                return True
            ripe = [
                (run_id, size) for run_id, ended, size in oldest if not 0 <= self._db.clock() - ended < GRACE
            ]
            if not ripe:
                return False
            run_ids, freed = await trio.to_thread.run_sync(self._remove_logs, ripe, excess)
            in_logs -= freed
            await self._db.write(partial(_delete, run_ids))

    def _remove_logs(self, runs: list[tuple[int, int]], excess: int) -> tuple[list[int], int]:
        """Of as many runs as it takes to free `excess` bytes. Gives those runs, and the size of their logs."""
        run_ids, in_logs, in_rows = [], 0, 0
        for run_id, size in runs:
            if in_logs + in_rows < excess:
                run_ids.append(run_id)
                in_logs, in_rows = in_logs + self._logs.size(run_id), in_rows + size + _ROW_BYTES
        self._logs.remove(run_ids)
        return run_ids, in_logs


def _delete(run_ids: list[int], tx: Transaction) -> None:
    tx.history.delete(run_ids)


def _shrink(tx: Transaction) -> bool:
    used, free = tx.history.file_usage()
    if free <= max(SPARE_BYTES, used // 10):
        return False
    tx.history.shrink_file(_SHRINK_PAGES)
    return tx.history.file_usage()[1] < free
