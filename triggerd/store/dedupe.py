"""Keys that were seen, and the run that each led to."""

from typing import NamedTuple

from triggerd.model.vocabulary import Status
from triggerd.store.table import Table


class Seen(NamedTuple):
    run_id: int
    created_at: float
    pruned_status: Status | None


class Dedupe(Table):
    def find(self, slug: str, key: bytes, now: float) -> Seen | None:
        row = self.db.execute(
            "SELECT run_id, created_at, pruned_status FROM dedupe WHERE trigger = ? AND key = ? AND expires_at > ?",
            (slug, key, now),
        ).fetchone()
        return Seen(*row) if row else None

    def remember(self, slug: str, key: bytes, run_id: int, now: float, window: float) -> None:
        query = "INSERT OR REPLACE INTO dedupe VALUES (?, ?, ?, ?, ?, NULL)"
        self.db.execute(query, (slug, key, run_id, now, now + window))

    def expire(self, now: float, limit: int) -> int:
        return self.db.execute(
            """DELETE FROM dedupe WHERE (trigger, key) IN
               (SELECT trigger, key FROM dedupe WHERE expires_at <= ? LIMIT ?)""",
            (now, limit),
        ).rowcount

    def purge(self, slug: str) -> None:
        self.db.execute("DELETE FROM dedupe WHERE trigger = ?", (slug,))
