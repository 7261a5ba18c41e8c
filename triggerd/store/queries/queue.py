"""Questions about unfinished runs. Each names its index: none may grow with the queue or the history.

A trigger's line is its queued runs that are due, in the order in which they will start. One that is `behind`
another of its conversation keeps its place, and is passed over.
"""

from typing import NamedTuple

from triggerd.model.run import Run
from triggerd.model.state import TriggerState
from triggerd.model.vocabulary import AUTOMATIC, UNFINISHED
from triggerd.store.queries.runs import SELECT_RUN, to_run
from triggerd.store.queries.table import Table, one_of

_AUTOMATIC = f"source IN {one_of(AUTOMATIC)}"
_DISPLACEABLE = f"place IS NOT NULL AND {_AUTOMATIC} AND starts = 0 AND NOT catch_up"
_OF_TRIGGER = "INDEXED BY runs_of_trigger WHERE trigger = ? AND trigger_id = ?"
_OF_CONVERSATION = "INDEXED BY runs_open_in_conversation WHERE conversation_id = ? AND finished_at IS NULL"


class Holder(NamedTuple):
    """A run, as far as limits are concerned."""

    id: int
    trigger_id: int
    agent: str | None
    awaited_by: int | None
    worker: str | None = None


class Queue(Table):
    def _runs(self, clause: str, *values: object) -> list[Run]:
        return [to_run(row) for row in self.db.execute(f"{SELECT_RUN} {clause}", values)]

    def holders(self) -> list[Holder]:
        query = """SELECT id, trigger_id, agent, awaited_by, worker FROM runs
                   INDEXED BY runs_by_status WHERE status = 'running' AND NOT gate_only"""
        return [Holder(*row) for row in self.db.execute(query)]

    def running_by_pool(self) -> dict[str, int]:
        query = """SELECT pool, count(*) FROM runs INDEXED BY runs_by_status
                   WHERE status = 'running' AND pool IS NOT NULL GROUP BY pool"""
        return dict(self.db.execute(query))

    def running(self) -> list[Run]:
        return self._runs("INDEXED BY runs_by_status WHERE status = 'running'")

    def awaited(self) -> list[Run]:
        return self._runs("INDEXED BY runs_awaited WHERE awaited_by IS NOT NULL")

    def tied_to(self, parent_id: int) -> list[Run]:
        clause = "INDEXED BY runs_of_parent WHERE parent_id = ? AND tied AND finished_at IS NULL"
        return self._runs(clause, parent_id)

    def first(self, trigger_id: int) -> Run | None:
        clause = """INDEXED BY runs_free_to_start WHERE trigger_id = ? AND place IS NOT NULL AND NOT behind
                    ORDER BY place LIMIT 1"""
        return next(iter(self._runs(clause, trigger_id)), None)

    def first_by_hand(self, trigger_id: int) -> Run | None:
        clause = """INDEXED BY runs_in_line_by_hand WHERE trigger_id = ? AND place IS NOT NULL AND NOT behind
                    AND source IN ('manual', 'replay') ORDER BY place LIMIT 1"""
        return next(iter(self._runs(clause, trigger_id)), None)

    def queued(self, state: TriggerState, limit: int) -> list[Run]:
        return self._runs(f"{_OF_TRIGGER} AND status = 'queued' LIMIT ?", state.slug, state.id, limit)

    def automatic(self, state: TriggerState) -> list[Run]:
        """Those from schedules and events, waiting or running, oldest first."""
        clause = f"{_OF_TRIGGER} AND status IN {one_of(UNFINISHED)} AND {_AUTOMATIC} ORDER BY id"
        return self._runs(clause, state.slug, state.id)

    def displaceable(self, trigger_id: int) -> list[Run]:
        """The due runs that a newer fire may take the place of at once."""
        return self._runs(f"INDEXED BY runs_in_line WHERE trigger_id = ? AND {_DISPLACEABLE}", trigger_id)

    def first_in(self, conversation_id: int) -> Run | None:
        """The run whose turn it is, or else the oldest. One that joined late may be older than the first."""
        return next(
            iter(self._runs(f"{_OF_CONVERSATION} ORDER BY behind, id LIMIT 1", conversation_id)), None
        )

    def automatic_in(self, conversation_id: int | None) -> list[Run]:
        return self._runs(f"{_OF_CONVERSATION} AND {_AUTOMATIC} ORDER BY id", conversation_id)

    def displaceable_in(self, conversation_id: int | None) -> list[Run]:
        return self._runs(f"{_OF_CONVERSATION} AND {_DISPLACEABLE}", conversation_id)

    def replacing(self) -> list[Run]:
        """The runs that have yet to cancel a running one, oldest first."""
        return self._runs("INDEXED BY runs_replacing WHERE replaces ORDER BY id")

    def with_debounce_key(self, trigger_id: int, key: bytes) -> list[Run]:
        return self._runs(
            "INDEXED BY runs_debounced WHERE trigger_id = ? AND debounce_key = ?", trigger_id, key
        )

    def debounced(self, trigger_id: int, key: bytes) -> tuple[Run, float] | None:
        """The run that waits for quiet on `key`, and when its burst began."""
        query = """SELECT id, debounce_since FROM runs INDEXED BY runs_debounced
                   WHERE trigger_id = ? AND debounce_key = ? AND waiting_for = 'debounce'"""
        row = self.db.execute(query, (trigger_id, key)).fetchone()
        return (self._runs("WHERE id = ?", row[0])[0], row[1]) if row else None

    def awaiting_approval(self, after_id: int, limit: int) -> list[Run]:
        clause = (
            "INDEXED BY runs_awaiting_approval WHERE waiting_for = 'approval' AND id > ? ORDER BY id LIMIT ?"
        )
        return self._runs(clause, after_id, limit)

    def approvals_by_trigger(self) -> dict[int, int]:
        query = """SELECT trigger_id, count(*) FROM runs INDEXED BY runs_awaiting_approval
                   WHERE waiting_for = 'approval' GROUP BY trigger_id"""
        return dict(self.db.execute(query))

    def approved_in_line(self) -> list[Run]:
        return self._runs("INDEXED BY runs_approved WHERE approved_version IS NOT NULL AND place IS NOT NULL")

    def limited_agents(self) -> dict[str, float]:
        """The agents that a provider's limit holds, and until when. It does while one of their runs waits for it."""
        query = """SELECT limited_agent, max(max(not_before, coalesce(limit_resets_at, 0)))
                   FROM runs INDEXED BY runs_limited WHERE waiting_for = 'rate_limit' GROUP BY limited_agent"""
        return dict(self.db.execute(query))

    def share_limit(self, run: Run) -> None:
        """The runs in line for this one's agent have waited for its provider too."""
        self.db.execute(
            """UPDATE runs INDEXED BY runs_in_line SET limited_since = max(due_at, ?)
               WHERE place IS NOT NULL AND agent IN (?, ?) AND limited_since IS NULL""",
            (run.limited_since, run.agent, run.limited_agent),
        )

    def come_due(self, now: float, limit: int) -> list[int]:
        query = (
            "SELECT id FROM runs INDEXED BY runs_not_due WHERE not_before <= ? ORDER BY not_before LIMIT ?"
        )
        return [run_id for (run_id,) in self.db.execute(query, (now, limit))]

    def next_due(self) -> float | None:
        query = "SELECT min(not_before) FROM runs INDEXED BY runs_not_due WHERE not_before IS NOT NULL"
        due: float | None = self.db.execute(query).fetchone()[0]
        return due
