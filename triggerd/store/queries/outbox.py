"""Calls that triggerd owes to other services. Those of one destination and kind go in order."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from triggerd.store.queries.table import LISTED, Table, decode, encode


class OutboxRoute(NamedTuple):
    destination: str  # such as "connection:team"
    kind: str


class Owed(NamedTuple):
    id: int
    data: dict[str, Any]
    created_at: float


class Backlog(NamedTuple):
    destination: str
    kind: str
    waiting: int
    since: float
    error: str | None  # of the oldest one's last try


class OutboxRows(Table):
    def add(self, route: OutboxRoute, data: dict[str, Any], now: float) -> None:
        query = "INSERT INTO outbox (destination, kind, created_at, data) VALUES (?, ?, ?, ?)"
        self.db.execute(query, (*route, now, encode(data)))

    def oldest(self, route: OutboxRoute) -> Owed | None:
        query = (
            "SELECT id, data, created_at FROM outbox WHERE destination = ? AND kind = ? ORDER BY id LIMIT 1"
        )
        row = self.db.execute(query, route).fetchone()
        return Owed(row[0], decode(row[1]), row[2]) if row else None

    def all(self, route: OutboxRoute) -> list[Owed]:
        query = "SELECT id, data, created_at FROM outbox WHERE destination = ? AND kind = ? ORDER BY id"
        return [Owed(row[0], decode(row[1]), row[2]) for row in self.db.execute(query, route)]

    def has_later_ending(self, route: OutboxRoute, owed_id: int) -> bool:
        """Of a route of pings."""
        query = """SELECT 1 FROM outbox WHERE destination = ? AND kind = ? AND id > ?
                   AND json_extract(CAST(data AS TEXT), '$.signal') <> 'start' LIMIT 1"""
        return self.db.execute(query, (*route, owed_id)).fetchone() is not None

    def count(self, route: OutboxRoute) -> int:
        query = "SELECT count(*) FROM outbox WHERE destination = ? AND kind = ?"
        return int(self.db.execute(query, route).fetchone()[0])

    def backlogs(self) -> list[Backlog]:
        query = """SELECT destination, kind, waiting, created_at, error FROM outbox
                   JOIN (SELECT min(id) AS id, count(*) AS waiting FROM outbox GROUP BY destination, kind) USING (id)"""
        return [Backlog(*row) for row in self.db.execute(query)]

    def note_failure(self, owed_id: int, error: str) -> None:
        self.db.execute("UPDATE outbox SET error = ?2 WHERE id = ?1 AND error IS NOT ?2", (owed_id, error))

    def expire(self, before: float, except_to: Iterable[str]) -> None:
        query = f"""DELETE FROM outbox WHERE created_at < ?
                   AND destination NOT IN {LISTED}"""
        self.db.execute(query, (before, encode(list(except_to))))

    def done(self, owed_id: int) -> None:
        self.db.execute("DELETE FROM outbox WHERE id = ?", (owed_id,))
