"""The writes behind a run's transitions. Each is guarded, and returns the run as it now stands."""

import io
from functools import cache
from typing import Any, NamedTuple

from msgspec.structs import replace

from triggerd.model.fire import Fire
from triggerd.model.run import Outcome, ProviderLimit, Run
from triggerd.model.state import TriggerState
from triggerd.model.vocabulary import WaitingFor
from triggerd.store.queries.table import Table, decode, decode_output, encode
from triggerd.store.queries.uploads import EncodedPayload, Upload

SELECT_RUN = f"SELECT {', '.join(Run.__struct_fields__)} FROM runs"
# In each statement here, ?1 is the trigger's id. Values are bound by position, which costs half of what a name does.
_IN_LINE = "FROM runs INDEXED BY runs_in_line WHERE trigger_id = ?1 AND place IS NOT NULL"
_LAST_PLACE = f"(SELECT coalesce(max(place), 0) + 1 {_IN_LINE})"
_FIRST_PLACE = f"(SELECT coalesce(min(place), 0) - 1 {_IN_LINE})"
_NEXT_ENDING = "(SELECT last_ending + 1 FROM triggers WHERE id = ?1)"


def to_run(row: tuple[Any, ...]) -> Run:
    fields: tuple[Any, ...] = (*row[:-2], tuple(decode(row[-2]) or ()), decode_output(row[-1]))
    return Run(*fields)


class Debounce(NamedTuple):
    key: bytes
    since: float  # when the first fire of this burst came


class Runs(Table):
    def get(self, run_id: int) -> Run | None:
        row = self.db.execute(f"{SELECT_RUN} WHERE id = ?", (run_id,)).fetchone()
        return to_run(row) if row else None

    def payload(self, run_id: int) -> bytes:
        row = self.db.execute("SELECT payload, upload FROM payloads WHERE run_id = ?", (run_id,)).fetchone()
        if row is None or row[1] is None:
            return bytes(row[0]) if row else b"{}"
        whole = io.BytesIO()
        for [part] in self.db.execute("SELECT data FROM payload_parts WHERE upload = ? ORDER BY id", row[1:]):
            whole.write(part)
        return whole.getvalue()

    def has_slot(self, slug: str, slot: float) -> bool:
        query = "SELECT 1 FROM runs WHERE trigger = ? AND scheduled_at = ?"
        return self.db.execute(query, (slug, slot)).fetchone() is not None

    def add(
        self,
        state: TriggerState,
        agent: str | None,
        fire: Fire,
        payload: EncodedPayload,
        now: float,
        *,
        skipped: Outcome | None = None,
        wait: tuple[WaitingFor, float] | None = None,
        counted: bool = False,
        replaces: bool = False,
        debounce: Debounce | None = None,
    ) -> Run:
        """Store a fire: skipped, waiting until some time, or else at the end of its trigger's line."""
        waiting_for, not_before = wait or (None, None)
        tied = fire.awaited and not skipped
        values: dict[str, Any] = {
            "trigger_id": state.id,
            "trigger": state.slug,
            "agent": agent,
            "source": fire.source,
            "status": "skipped" if skipped else "queued",
            "reason": skipped and skipped.reason,
            "summary": skipped and skipped.summary,
            "parent_id": fire.parent_id,
            "actor": fire.actor,
            "caller": fire.caller,
            "scheduled_at": fire.scheduled_at,
            "created_at": now,
            "finished_at": now if skipped else None,
            "not_before": not_before,
            "waiting_for": waiting_for,
            "due_at": None if skipped or wait else now,
            "depth": fire.depth,
            "awaited_by": fire.parent_id if tied else None,
            "tied": tied,
            "counted": counted,
            "needs_approval": fire.needs_approval or waiting_for == "approval",
            "replaces": replaces,
            "size": len(payload),
            "debounce_key": debounce and debounce.key,
        }
        output = skipped and skipped.output
        unseen = {
            "output": encode(output),
            "waiting_since": wait and now,
            "catch_up": fire.catch_up,
            "debounce_since": debounce and debounce.since,
        }
        given = {
            name: value
            for name, value in (values | unseen).items()
            if value is not None and value is not False
        }
        run_id = self.db.execute(_insert(*given), [*given.values()]).lastrowid or 0
        stored = (b"", payload.id) if isinstance(payload, Upload) else (payload, None)
        self.db.execute("INSERT INTO payloads VALUES (?, ?, ?)", (run_id, *stored))
        return Run(id=run_id, output=output, **values)

    def join_line(self, run: Run, now: float, *, first: bool, counted: bool, replaces: bool) -> Run:
        return self._move(
            run,
            f"place = {_FIRST_PLACE if first else _LAST_PLACE}",
            status="queued",
            due_at=now,
            not_before=None,
            waiting_for=None,
            gate_only=False,
            counted=run.counted or counted,
            replaces=run.replaces or replaces,
        )

    def start(self, run: Run, agent: str | None, now: float, *, gate_only: bool = False) -> Run:
        return self._move(
            run,
            "place = NULL",
            status="running",
            starts=run.starts + 1,
            agent=agent,
            started_at=now,
            exit_code=None,
            summary=None,
            start_cost=None,
            start_tokens=None,
            gate_only=gate_only,
            replaces=run.replaces and gate_only,
        )

    def wait(self, run: Run, outcome: Outcome, now: float, **waiting: Any) -> Run:
        """A run that was running waits again. `waiting` holds the fields that say for what."""
        return self._move(
            run,
            "waiting_since = ?, limit_resets_at = ?",
            (now, outcome.cause.until if isinstance(outcome.cause, ProviderLimit) else None),
            status="queued",
            exit_code=outcome.exit_code,
            summary=outcome.summary,
            branch=outcome.branch or run.branch,
            gate_only=False,
            **waiting,
        )

    def ask_approval(self, run: Run, now: float, until: float, summary: str | None) -> Run:
        return self._move(
            run,
            "place = NULL, waiting_since = ?",
            (now,),
            waiting_for="approval",
            not_before=until,
            summary=summary,
            needs_approval=True,
            approved_version=None,
            decided_by=None,
            decided_at=None,
            replaces=False,
        )

    def end(self, run: Run, outcome: Outcome, now: float, *, attempt: int, counted: bool) -> Run:
        ended = self._move(
            run,
            f"place = NULL, ending = {_NEXT_ENDING}, output = ?",
            (encode(outcome.output),),
            status=outcome.status,
            reason=outcome.reason,
            summary=outcome.summary,
            exit_code=outcome.exit_code,
            branch=outcome.branch or run.branch,
            attempt=attempt,
            counted=counted,
            finished_at=now,
            not_before=None,
            waiting_for=None,
            debounce_key=None,
            awaited_by=None,
            replaces=False,
        )
        return replace(ended, output=outcome.output)

    def amend(self, run: Run, **changes: Any) -> Run:
        """Change fields that are no part of its status."""
        columns = changes | ({"warnings": encode(changes["warnings"])} if "warnings" in changes else {})
        self.db.execute(f"UPDATE runs SET {_assignments(*changes)} WHERE id = ?", (*columns.values(), run.id))
        return replace(run, **changes)

    def set_caller(self, run_ids: list[int], caller: str, since: float) -> None:
        """A repeat is answered with an earlier run, which stays whose it was."""
        query = "UPDATE runs SET caller = ? WHERE id = ? AND caller IS NULL AND created_at >= ?"
        self.db.executemany(query, [(caller, run_id, since) for run_id in run_ids])

    def stop_lending(self, lender_id: int) -> None:
        # Few runs lend, and to look costs a fraction of an UPDATE that finds nothing.
        if self.db.execute("SELECT 1 FROM runs WHERE awaited_by = ? LIMIT 1", (lender_id,)).fetchone():
            self.db.execute("UPDATE runs SET awaited_by = NULL WHERE awaited_by = ?", (lender_id,))

    def suspend_loans(self) -> None:
        """No wait outlives a daemon. A parent that comes back to wait for its child lends again."""
        self.db.execute(
            "UPDATE runs INDEXED BY runs_awaited SET awaited_by = NULL WHERE awaited_by IS NOT NULL AND tied"
        )

    def restart_waits_from(self, now: float) -> None:
        """Waits that began in what is now the future, because the clock was set back, begin again."""
        self.db.execute(
            """UPDATE runs INDEXED BY runs_not_due SET not_before = not_before - waiting_since + ?1,
               limited_since = limited_since - waiting_since + ?1, debounce_since = min(debounce_since, ?1),
               waiting_since = ?1 WHERE not_before > ?1 AND waiting_since > ?1""",
            (now,),
        )

    def free_missed_slots(self, slug: str, after: float) -> None:
        """The record of a gap stands on the gap's last slot, which did not run and may come again."""
        query = (
            "UPDATE runs SET scheduled_at = NULL WHERE trigger = ? AND scheduled_at > ? AND reason = 'missed'"
        )
        self.db.execute(query, (slug, after))

    def skip_ids_up_to(self, run_id: int) -> None:
        self.db.execute(
            """INSERT INTO sqlite_sequence SELECT 'runs', 0
               WHERE NOT EXISTS (SELECT 1 FROM sqlite_sequence WHERE name = 'runs')"""
        )
        self.db.execute("UPDATE sqlite_sequence SET seq = ?1 WHERE name = 'runs' AND seq < ?1", (run_id,))

    def _move(self, run: Run, unseen: str, values: tuple[Any, ...] = (), /, **changes: Any) -> Run:
        """`changes` are to fields of a Run, and `unseen` sets the columns that it lacks."""
        bound = (run.trigger_id, *changes.values(), *values, run.id, run.status, run.starts)
        if self.db.execute(_guarded_update(unseen, *changes), bound).rowcount != 1:
            raise LookupError("the run is not in the state that this transition starts from")
        return replace(run, **changes)


@cache
def _assignments(*names: str) -> str:
    return ", ".join(f"{name} = ?" for name in names)


@cache
def _guarded_update(unseen: str, *names: str) -> str:
    assignments = ", ".join(f"{name} = ?{number}" for number, name in enumerate(names, 2))
    return f"UPDATE runs SET {assignments}, {unseen} WHERE id = ? AND status = ? AND starts = ?"


@cache
def _insert(*names: str) -> str:
    """The columns that are left out are NULL or 0."""
    place = _LAST_PLACE if "due_at" in names else "NULL"
    ending = _NEXT_ENDING if "finished_at" in names else "NULL"
    return (
        f"INSERT INTO runs ({', '.join(names)}, place, ending) VALUES ({'?, ' * len(names)}{place}, {ending})"
    )
