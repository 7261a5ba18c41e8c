"""Work that a connection has acknowledged and not yet done."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from triggerd.store.table import Table, decode, encode


class Errand(NamedTuple):
    id: int
    data: dict[str, Any]
    created_at: float


class Errands(Table):
    def add(self, connection: str, kind: str, data: dict[str, Any], now: float) -> None:
        query = "INSERT INTO errands (connection, kind, created_at, data) VALUES (?, ?, ?, ?)"
        self.db.execute(query, (connection, kind, now, encode(data)))

    def oldest(self, connection: str, kind: str) -> Errand | None:
        query = (
            "SELECT id, data, created_at FROM errands WHERE connection = ? AND kind = ? ORDER BY id LIMIT 1"
        )
        row = self.db.execute(query, (connection, kind)).fetchone()
        return Errand(row[0], decode(row[1]), row[2]) if row else None

    def count(self, connection: str, kind: str) -> int:
        query = "SELECT count(*) FROM errands WHERE connection = ? AND kind = ?"
        return int(self.db.execute(query, (connection, kind)).fetchone()[0])

    def expire(self, before: float, except_of: Iterable[str]) -> None:
        query = """DELETE FROM errands WHERE created_at < ?
                   AND connection NOT IN (SELECT value FROM json_each(CAST(? AS TEXT)))"""
        self.db.execute(query, (before, encode(list(except_of))))

    def done(self, errand_id: int) -> None:
        self.db.execute("DELETE FROM errands WHERE id = ?", (errand_id,))
