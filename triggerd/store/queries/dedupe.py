"""Keys that were seen, and the run that each led to."""

from typing import Literal, NamedTuple

from triggerd.model.vocabulary import Status
from triggerd.store.queries.table import Table


class DedupeKey(NamedTuple):
    digest: bytes
    kind: Literal["id", "template"]  # so that one event's id is never taken for another's dedupe_key
    window: float
    # A repeat of a delivery is the same event, even if it was skipped. A key of the user's own can come
    # again on another event, which must not be lost to a first one that never ran.
    covers_skips: bool


class Seen(NamedTuple):
    run_id: int
    created_at: float
    pruned_status: Status | None


class Dedupe(Table):
    def find(self, trigger_id: int, keys: list[DedupeKey], now: float) -> Seen | None:
        query = """SELECT run_id, created_at, pruned_status FROM dedupe
                   WHERE trigger_id = ? AND key = ? AND kind IN (?, 'either') AND expires_at > ?"""
        for key in keys:
            if row := self.db.execute(query, (trigger_id, key.digest, key.kind, now)).fetchone():
                return Seen(*row)
        return None

    def remember(self, trigger_id: int, key: DedupeKey, run_id: int, now: float) -> None:
        self.db.execute(
            "INSERT OR REPLACE INTO dedupe VALUES (?, ?, ?, ?, ?, ?, ?, NULL)",
            (trigger_id, key.digest, key.kind, key.covers_skips, run_id, now, now + key.window),
        )

    def give_back(self, run_id: int, *, every_key: bool) -> None:
        self.db.execute(
            "DELETE FROM dedupe WHERE run_id = ? AND (? OR NOT covers_skips)", (run_id, every_key)
        )

    def restart_windows_from(self, now: float) -> None:
        """Windows that began in what is now the future, because the clock was set back, begin again."""
        self.db.execute(
            "UPDATE dedupe SET expires_at = expires_at - created_at + ?1, created_at = ?1 WHERE created_at > ?1",
            (now,),
        )

    def forget(self, keys: list[tuple[str, bytes]]) -> None:
        """Each is a trigger's slug and the digest of a delivery id."""
        self.db.executemany(
            """DELETE FROM dedupe
               WHERE trigger_id IN (SELECT id FROM triggers WHERE slug = ?) AND key = ? AND kind = 'id'""",
            keys,
        )

    def expire(self, now: float, limit: int) -> int:
        return self.db.execute(
            """DELETE FROM dedupe WHERE (trigger_id, key, kind) IN
               (SELECT trigger_id, key, kind FROM dedupe WHERE expires_at <= ? LIMIT ?)""",
            (now, limit),
        ).rowcount
