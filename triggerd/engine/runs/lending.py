"""A parent lends its slots to a child only for as long as it really waits for it."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from triggerd.model.run import Run
from triggerd.store.database import Database
from triggerd.store.tables import Transaction


class Lending:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._waiters = Counter[int]()

    def lend_to_earlier(self, tx: Transaction, run_id: int, parent: Run) -> None:
        """The parent's fire was a duplicate, so it waits for the run that had the key first."""
        if (run := tx.runs.get(run_id)) and not run.ended and run.awaited_by is None:
            tx.runs.amend(run, awaited_by=parent.id)
            tx.may_start_runs = True

    @contextmanager
    def while_waiting_for(self, child: Run) -> Iterator[None]:
        """The loan ends if the last waiter is cut off, and begins again if one comes back."""
        if not (child.tied or child.awaited_by):
            yield
            return
        self._waiters[child.id] += 1
        if child.tied:
            self._db.write_soon(partial(_lend_again, child.id))
        cut_off = True
        try:
            yield
            cut_off = False
        finally:
            self._waiters[child.id] -= 1
            if not self._waiters[child.id]:
                del self._waiters[child.id]
                if cut_off:
                    self._db.write_soon(partial(_end_loan, child.id))


def _lend_again(child_id: int, tx: Transaction) -> None:
    child = tx.runs.get(child_id)
    if child and not child.ended and child.awaited_by is None:
        parent = tx.runs.get(child.parent_id or 0)
        if parent and parent.status == "running":
            tx.runs.amend(child, awaited_by=parent.id)
            tx.may_start_runs = True


def _end_loan(child_id: int, tx: Transaction) -> None:
    if (child := tx.runs.get(child_id)) and child.awaited_by:
        tx.runs.amend(child, awaited_by=None)
