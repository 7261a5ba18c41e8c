"""A run's life. Each transition is one guarded write, and returns the run as it now stands."""

from typing import Any, NamedTuple

from msgspec.structs import replace

from triggerd.model.fire import Fire
from triggerd.model.run import Outcome, Run
from triggerd.model.trigger import Trigger
from triggerd.store.table import Table, decode, encode

SELECT_RUN = f"SELECT {', '.join(Run.__struct_fields__)} FROM runs"
_NEXT_PLACE = "(SELECT coalesce(max(place), 0) + 1 FROM runs WHERE trigger = :trigger AND place IS NOT NULL)"
_MAX_TOKENS = 2**63 - 1


def to_run(row: tuple[Any, ...]) -> Run:
    fields: tuple[Any, ...] = (*row[:-1], decode(row[-1]))
    return Run(*fields)


class Debounce(NamedTuple):
    key: bytes
    since: float  # when the first fire of this burst came


class Runs(Table):
    def get(self, run_id: int) -> Run | None:
        row = self.db.execute(f"{SELECT_RUN} WHERE id = ?", (run_id,)).fetchone()
        return to_run(row) if row else None

    def payload(self, run_id: int) -> bytes:
        row = self.db.execute("SELECT payload FROM payloads WHERE run_id = ?", (run_id,)).fetchone()
        return bytes(row[0]) if row else b"{}"

    def size(self, run_id: int) -> int:
        return int(self.db.execute("SELECT size FROM runs WHERE id = ?", (run_id,)).fetchone()[0])

    def has_slot(self, slug: str, slot: float) -> bool:
        query = "SELECT 1 FROM runs WHERE trigger = ? AND scheduled_at = ?"
        return self.db.execute(query, (slug, slot)).fetchone() is not None

    def add(
        self,
        trigger: Trigger,
        fire: Fire,
        payload: bytes,
        now: float,
        *,
        skipped: Outcome | None = None,
        not_before: float | None = None,
        counted: bool = False,
        dedupe_key: bytes | None = None,
        debounce: Debounce | None = None,
    ) -> Run:
        """Store a fire: skipped, waiting for `not_before`, or else at the end of its trigger's line."""
        values: dict[str, Any] = {
            "trigger": trigger.slug,
            "agent": trigger.agent_name,
            "source": fire.source,
            "status": "skipped" if skipped else "queued",
            "reason": skipped and skipped.reason,
            "summary": skipped and skipped.summary,
            "parent_id": fire.parent_id,
            "actor": fire.actor,
            "scheduled_at": fire.scheduled_at,
            "created_at": now,
            "finished_at": now if skipped else None,
            "not_before": not_before,
            "due_at": None if skipped or not_before else now,
            "depth": fire.depth,
            "awaited_by": fire.parent_id if fire.awaited and not skipped else None,
        }
        output = skipped and skipped.output
        unseen = {
            "output": encode(output),
            "counted": counted,
            "waiting_since": not_before and now,
            "catch_up": fire.catch_up,
            "size": len(payload),
            "dedupe_key": dedupe_key,
            "debounce_key": debounce and debounce.key,
            "debounce_since": debounce and debounce.since,
        }
        run_id = self.db.execute(_INSERT, values | unseen).lastrowid or 0
        self.db.execute("INSERT INTO payloads VALUES (?, ?)", (run_id, payload))
        blank: dict[str, Any] = dict.fromkeys(("exit_code", "cost_usd", "tokens", "branch", "started_at"))
        return Run(id=run_id, attempt=1, output=output, **blank, **values)

    def join_line(self, run: Run, now: float, *, counted: bool) -> None:
        self._move(
            f"""UPDATE runs SET place = {_NEXT_PLACE}, due_at = :now, not_before = NULL, debounce_key = NULL,
                counted = max(counted, :counted) WHERE id = :id AND not_before IS NOT NULL""",
            {"id": run.id, "trigger": run.trigger, "now": now, "counted": counted},
        )

    def start(self, run: Run, agent: str | None, now: float) -> Run:
        self._move(
            """UPDATE runs SET status = 'running', place = NULL, agent = ?, started_at = ?, exit_code = NULL,
               summary = NULL WHERE id = ? AND place IS NOT NULL""",
            (agent, now, run.id),
        )
        return replace(run, status="running", agent=agent, started_at=now, exit_code=None, summary=None)

    def retry(self, run: Run, outcome: Outcome, now: float, delay: float) -> Run:
        not_before = now + delay
        run = replace(_with(run, outcome), status="queued", attempt=run.attempt + 1, not_before=not_before)
        self._move(
            """UPDATE runs SET status = 'queued', attempt = attempt + 1, not_before = ?, waiting_since = ?,
               exit_code = ?, summary = ?, cost_usd = ?, tokens = ?, branch = ? WHERE id = ? AND status = 'running'""",
            (not_before, now, run.exit_code, run.summary, run.cost_usd, run.tokens, run.branch, run.id),
        )
        return run

    def end(self, run: Run, outcome: Outcome, now: float) -> Run:
        before, run = (
            run.status,
            replace(_with(run, outcome), finished_at=now, not_before=None, awaited_by=None),
        )
        self._move(
            """UPDATE runs SET status = ?, reason = ?, summary = ?, output = ?, exit_code = ?, cost_usd = ?,
               tokens = ?, branch = ?, finished_at = ?, place = NULL, not_before = NULL, debounce_key = NULL,
               awaited_by = NULL WHERE id = ? AND status = ?""",
            (
                *(run.status, run.reason, run.summary, encode(run.output), run.exit_code),
                *(run.cost_usd, run.tokens, run.branch, now, run.id, before),
            ),
        )
        return run

    def mark_cancelling(self, run_id: int, why: str) -> None:
        self.db.execute("UPDATE runs SET cancelling = coalesce(cancelling, ?) WHERE id = ?", (why, run_id))

    def cancelling(self, run_id: int) -> str | None:
        why: str | None = self.db.execute("SELECT cancelling FROM runs WHERE id = ?", (run_id,)).fetchone()[0]
        return why

    def lend_to(self, run_id: int, lender_id: int) -> None:
        query = "UPDATE runs SET awaited_by = ? WHERE id = ? AND awaited_by IS NULL AND finished_at IS NULL"
        self.db.execute(query, (lender_id, run_id))

    def stop_lending(self, lender_id: int) -> None:
        self.db.execute("UPDATE runs SET awaited_by = NULL WHERE awaited_by = ?", (lender_id,))

    def restart_waits_from(self, now: float) -> None:
        """Waits that began in what is now the future, because the clock was set back, begin again."""
        self.db.execute(
            """UPDATE runs INDEXED BY runs_not_due SET not_before = not_before - waiting_since + ?1,
               waiting_since = ?1 WHERE not_before > ?1 AND waiting_since > ?1""",
            (now,),
        )

    def skip_ids_up_to(self, run_id: int) -> None:
        self.db.execute(
            """INSERT INTO sqlite_sequence SELECT 'runs', 0
               WHERE NOT EXISTS (SELECT 1 FROM sqlite_sequence WHERE name = 'runs')"""
        )
        self.db.execute("UPDATE sqlite_sequence SET seq = ?1 WHERE name = 'runs' AND seq < ?1", (run_id,))

    def _move(self, statement: str, values: Any) -> None:
        if self.db.execute(statement, values).rowcount != 1:
            raise LookupError("the run is not in the state that this transition starts from")


_COLUMNS = (
    "trigger", "agent", "source", "status", "reason", "summary", "parent_id", "actor", "scheduled_at",
    "created_at", "finished_at", "not_before", "due_at", "depth", "awaited_by", "output", "counted", "catch_up",
    "size", "dedupe_key", "debounce_key", "debounce_since", "waiting_since",
)  # fmt: skip
_INSERT = f"""INSERT INTO runs ({", ".join(_COLUMNS)}, place)
              VALUES (:{", :".join(_COLUMNS)}, iif(:due_at IS NULL, NULL, {_NEXT_PLACE}))"""


def _with(run: Run, outcome: Outcome) -> Run:
    """Cost and tokens add up over the attempts."""
    return replace(
        run,
        status=outcome.status,
        reason=outcome.reason,
        summary=outcome.summary,
        output=outcome.output,
        exit_code=outcome.exit_code,
        cost_usd=run.cost_usd if outcome.cost_usd is None else (run.cost_usd or 0) + outcome.cost_usd,
        tokens=run.tokens if outcome.tokens is None else min((run.tokens or 0) + outcome.tokens, _MAX_TOKENS),
        branch=outcome.branch or run.branch,
    )
