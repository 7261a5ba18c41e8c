"""What a run leaves on its way, and memos, which belong to no run."""

from typing import Any, Literal, NamedTuple

from triggerd.model.run import Run
from triggerd.model.text import printable
from triggerd.store.queries.table import Table, decode, decode_output, encode

Kind = Literal[
    "prompt",
    "static_input",
    "gate",
    "step",
    "attempt",
    "unpushed",
    "github",
    "pushed",
    "occurred_at",
    "stranger",
    "previous",
]


class Note(NamedTuple):
    attempt: int
    at: float
    value: Any


class Notes(Table):
    def add(self, run: Run, kind: Kind, value: Any, now: float, attempt: int | None = None) -> None:
        query = "INSERT INTO notes (run_id, attempt, kind, at, value) VALUES (?, ?, ?, ?, ?)"
        self.db.execute(query, (run.id, attempt or run.attempt, kind, now, encode(value)))

    def replace(self, run: Run, kind: Kind, value: Any, now: float) -> None:
        self.db.execute("DELETE FROM notes WHERE run_id = ? AND kind = ?", (run.id, kind))
        self.add(run, kind, value, now)

    def of(self, run_id: int, kind: Kind) -> list[Note]:
        query = "SELECT attempt, at, value FROM notes WHERE run_id = ? AND kind = ? ORDER BY id"
        return [
            Note(attempt, at, decode(value)) for attempt, at, value in self.db.execute(query, (run_id, kind))
        ]

    def latest(self, run_id: int, kind: Kind) -> Any:
        query = "SELECT value FROM notes WHERE run_id = ? AND kind = ? ORDER BY id DESC LIMIT 1"
        row = self.db.execute(query, (run_id, kind)).fetchone()
        return (decode_output if kind == "previous" else decode)(row[0]) if row else None


class Memos(Table):
    def get(self, key: str) -> Any:
        row = self.db.execute("SELECT value FROM memos WHERE key = ?", (printable(key),)).fetchone()
        return decode(row[0]) if row else None

    def put(self, key: str, value: Any, expires_at: float | None) -> None:
        query = "INSERT OR REPLACE INTO memos VALUES (?, ?, ?)"
        self.db.execute(query, (printable(key), encode(value), expires_at))

    def amend(self, key: str, value: Any) -> None:
        self.db.execute("UPDATE memos SET value = ? WHERE key = ?", (encode(value), printable(key)))

    def expire(self, now: float, limit: int) -> int:
        query = "DELETE FROM memos WHERE key IN (SELECT key FROM memos WHERE expires_at <= ? LIMIT ?)"
        return self.db.execute(query, (now, limit)).rowcount
