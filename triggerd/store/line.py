"""Questions about unfinished runs. Each names its index: none may grow with the queue or the history."""

from typing import NamedTuple

from triggerd.model.run import Run
from triggerd.model.vocabulary import AUTOMATIC
from triggerd.store.runs import SELECT_RUN, to_run
from triggerd.store.table import Table, one_of

_AUTOMATIC = f"source IN {one_of(AUTOMATIC)}"


class Holder(NamedTuple):
    """A run, as far as limits are concerned."""

    id: int
    trigger: str
    agent: str | None
    awaited_by: int | None


class Line(Table):
    def _runs(self, clause: str, *values: object) -> list[Run]:
        return [to_run(row) for row in self.db.execute(f"{SELECT_RUN} {clause}", values)]

    def holders(self) -> list[Holder]:
        query = """SELECT id, trigger, agent, awaited_by FROM runs
                   INDEXED BY runs_by_status WHERE status = 'running'"""
        return [Holder(*row) for row in self.db.execute(query)]

    def running(self) -> list[Run]:
        return self._runs("INDEXED BY runs_by_status WHERE status = 'running'")

    def awaited(self) -> list[Run]:
        return self._runs("INDEXED BY runs_awaited WHERE awaited_by IS NOT NULL")

    def awaited_by(self, lender_id: int) -> list[Run]:
        return self._runs("INDEXED BY runs_awaited WHERE awaited_by = ?", lender_id)

    def first(self, slug: str) -> Run | None:
        clause = "INDEXED BY runs_in_line WHERE trigger = ? AND place IS NOT NULL ORDER BY place LIMIT 1"
        return next(iter(self._runs(clause, slug)), None)

    def first_by_hand(self, slug: str) -> Run | None:
        clause = """INDEXED BY runs_in_line_by_hand WHERE trigger = ? AND place IS NOT NULL
                    AND source IN ('manual', 'replay') ORDER BY place LIMIT 1"""
        return next(iter(self._runs(clause, slug)), None)

    def queued(self, slug: str, limit: int) -> list[Run]:
        return self._runs(
            "INDEXED BY runs_of_trigger WHERE trigger = ? AND status = 'queued' LIMIT ?", slug, limit
        )

    def displaceable(self, slug: str) -> list[Run]:
        """The due runs that a newer fire may take the place of."""
        clause = f"""INDEXED BY runs_in_line WHERE trigger = ? AND place IS NOT NULL
                     AND {_AUTOMATIC} AND attempt = 1 AND NOT catch_up"""
        return self._runs(clause, slug)

    def replaceable(self, slug: str) -> list[Run]:
        """The running runs that a newer fire may cancel, oldest first."""
        clause = f"""INDEXED BY runs_of_trigger WHERE trigger = ? AND status = 'running'
                     AND {_AUTOMATIC} ORDER BY id"""
        return self._runs(clause, slug)

    def debounced(self, slug: str, key: bytes) -> tuple[Run, float] | None:
        """The run that waits for quiet on `key`, and when its burst began."""
        query = "SELECT id, debounce_since FROM runs INDEXED BY runs_debounced WHERE trigger = ? AND debounce_key = ?"
        row = self.db.execute(query, (slug, key)).fetchone()
        return (self._runs("WHERE id = ?", row[0])[0], row[1]) if row else None

    def come_due(self, now: float, limit: int) -> list[Run]:
        return self._runs(
            "INDEXED BY runs_not_due WHERE not_before <= ? ORDER BY not_before LIMIT ?", now, limit
        )

    def next_due(self) -> float | None:
        query = "SELECT min(not_before) FROM runs INDEXED BY runs_not_due WHERE not_before IS NOT NULL"
        due: float | None = self.db.execute(query).fetchone()[0]
        return due
