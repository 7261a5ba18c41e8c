"""What is remembered about each slug."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from triggerd.model.state import TriggerState
from triggerd.model.vocabulary import Status
from triggerd.store.table import Table, decode, encode

_SELECT = f"SELECT {', '.join(TriggerState.__struct_fields__)} FROM triggers"


class Version(NamedTuple):
    """What the store needs to know of a definition."""

    slug: str
    fingerprint: bytes
    timing: bytes
    run_limit: int | None
    lane: str


class Total(NamedTuple):
    trigger: str
    status: Status
    reason: str
    runs: int


class Previous(NamedTuple):
    """Of the last run that completed. The output may be large, so whoever needs it decodes it."""

    summary: str | None = None
    output: bytes | None = None

    def as_variables(self) -> dict[str, Any]:
        return {"summary": self.summary, "output": decode(self.output)}


class Triggers(Table):
    def get(self, slug: str) -> TriggerState | None:
        row = self.db.execute(f"{_SELECT} WHERE slug = ?", (slug,)).fetchone()
        return TriggerState(*row) if row else None

    def all(self) -> dict[str, TriggerState]:
        return {row[0]: TriggerState(*row) for row in self.db.execute(_SELECT)}

    def some(self, slugs: Iterable[str]) -> dict[str, TriggerState]:
        query = f"{_SELECT} WHERE slug IN (SELECT value FROM json_each(CAST(? AS TEXT)))"
        return {row[0]: TriggerState(*row) for row in self.db.execute(query, (encode(list(slugs)),))}

    def present(self) -> list[str]:
        return [slug for (slug,) in self.db.execute("SELECT slug FROM triggers WHERE present")]

    def retired_with_waiting_runs(self) -> list[str]:
        return [
            slug for (slug,) in self.db.execute("SELECT slug FROM triggers WHERE NOT present AND waiting")
        ]

    def with_history(self) -> list[str]:
        return [
            slug
            for (slug,) in self.db.execute("SELECT slug FROM triggers WHERE kept OR kept_skipped OR purging")
        ]

    def put(self, versions: Iterable[Version], now: float) -> None:
        """A schedule that is new, edited, back again or no longer used up counts from now."""
        self.db.executemany(
            """INSERT INTO triggers
                   (slug, fingerprint, timing, run_limit, lane, created_at, updated_at, anchor, cursor)
               VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?6, ?6, ?6)
               ON CONFLICT (slug) DO UPDATE SET
                   anchor = iif(present AND timing = ?3, anchor, ?6),
                   cursor = iif(present AND timing = ?3 AND (counted_runs >= run_limit) IS NOT 1, cursor, ?6),
                   present = 1, purging = 0, fingerprint = ?2, timing = ?3, run_limit = ?4, lane = ?5,
                   updated_at = ?6
               WHERE NOT present OR fingerprint <> ?2""",
            ((*version, now) for version in versions),
        )

    def retire(self, slug: str, now: float) -> None:
        self.db.execute("UPDATE triggers SET present = 0, updated_at = ? WHERE slug = ?", (now, slug))

    def start_afresh(self, slug: str, now: float) -> None:
        """For a new trigger that takes over the slug, and the history, of a removed one."""
        self.db.execute(
            """UPDATE triggers SET created_at = ?, paused = NULL, counted_runs = 0, failures_in_row = 0,
               admitted_at = NULL WHERE slug = ?""",
            (now, slug),
        )

    def reset_count(self, slug: str) -> None:
        self.db.execute("UPDATE triggers SET counted_runs = 0 WHERE slug = ?", (slug,))

    def mark_purging(self, slug: str) -> None:
        self.db.execute("UPDATE triggers SET purging = 1 WHERE slug = ?", (slug,))

    def purge(self, slug: str) -> None:
        self.db.execute("DELETE FROM triggers WHERE slug = ?", (slug,))
        self.db.execute("DELETE FROM totals WHERE trigger = ?", (slug,))
        self.db.execute("DELETE FROM last_completed WHERE trigger = ?", (slug,))

    def move_cursor(self, slug: str, cursor: float, last_slot: float | None) -> None:
        self.db.execute(
            "UPDATE triggers SET cursor = ?, last_slot = ? WHERE slug = ?", (cursor, last_slot, slug)
        )

    def pause(self, slug: str, why: str) -> bool:
        query = "UPDATE triggers SET paused = ? WHERE slug = ? AND paused IS NULL"
        return self.db.execute(query, (why, slug)).rowcount > 0

    def resume(self, slug: str) -> bool:
        query = "UPDATE triggers SET paused = NULL, failures_in_row = 0 WHERE slug = ? AND paused IS NOT NULL"
        return self.db.execute(query, (slug,)).rowcount > 0

    def in_turn(self, after: tuple[int, str], closed_lanes: Iterable[str], limit: int) -> list[TriggerState]:
        """Triggers with a run that may be able to start, the one that was served longest ago first."""
        query = f"""{_SELECT} INDEXED BY triggers_in_turn WHERE in_line > 0 AND (turn, slug) > (?, ?)
                    AND lane NOT IN (SELECT value FROM json_each(CAST(? AS TEXT)))
                    AND (paused IS NULL OR EXISTS (
                        SELECT 1 FROM runs INDEXED BY runs_in_line_by_hand
                        WHERE trigger = slug AND place IS NOT NULL AND source IN ('manual', 'replay')))
                    ORDER BY turn, slug LIMIT ?"""
        return [
            TriggerState(*row) for row in self.db.execute(query, (*after, encode(list(closed_lanes)), limit))
        ]

    def last_turn(self) -> int:
        return int(self.db.execute("SELECT coalesce(max(turn), 0) FROM triggers").fetchone()[0])

    def charge(self, slug: str, day: str, *, runs: int = 0, cost: float = 0, turn: int = 0) -> None:
        self.db.execute(
            """UPDATE triggers SET day_runs = iif(day = ?2, day_runs, 0) + ?3,
               day_cost = iif(day = ?2, day_cost, 0) + ?4, day = ?2, turn = max(turn, ?5) WHERE slug = ?1""",
            (slug, day, runs, cost, turn),
        )

    def previous(self, slug: str) -> Previous:
        query = "SELECT summary, output FROM last_completed WHERE trigger = ?"
        return Previous(*self.db.execute(query, (slug,)).fetchone() or ())

    def totals(self) -> list[Total]:
        return [Total(*row) for row in self.db.execute("SELECT trigger, status, reason, count FROM totals")]
