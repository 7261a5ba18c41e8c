"""Who changed each trigger through the API, and when."""

from typing import NamedTuple

from triggerd.store.queries.table import Table

MAX_CHANGES = 100  # kept for each trigger


class Change(NamedTuple):
    at: float
    change: str
    caller: str


class Changes(Table):
    def add(self, trigger_id: int, change: Change) -> None:
        self.db.execute("INSERT INTO changes VALUES (NULL, ?, ?, ?, ?)", (trigger_id, *change))
        self.db.execute(
            """DELETE FROM changes WHERE trigger_id = ?1
               AND id <= (SELECT id FROM changes WHERE trigger_id = ?1 ORDER BY id DESC LIMIT 1 OFFSET ?2)""",
            (trigger_id, MAX_CHANGES),
        )

    def of(self, trigger_id: int) -> list[Change]:
        """Newest first."""
        query = "SELECT at, change, caller FROM changes WHERE trigger_id = ? ORDER BY id DESC"
        return [Change(*row) for row in self.db.execute(query, (trigger_id,))]
