"""What people have been told is wrong, and have not yet been told is over."""

from collections.abc import Iterable
from typing import NamedTuple

from triggerd.store.queries.table import LISTED, Table, encode

DAEMON = 0  # in the place of a trigger's id


class Alert(NamedTuple):
    trigger_id: int
    topic: str
    since: float
    told_at: float
    detail: str = ""


class Alerts(Table):
    def of(self, trigger_id: int) -> dict[str, Alert]:
        rows = self.db.execute("SELECT * FROM alerts WHERE trigger_id = ?", (trigger_id,))
        return {row[1]: Alert(*row) for row in rows}

    def of_triggers(self, also: Iterable[int]) -> list[Alert]:
        """Of those that are not over, since failed one-shots pile up, and `also` of these."""
        query = f"""SELECT * FROM alerts WHERE trigger_id IN {LISTED}
                   OR (SELECT over_since IS NULL FROM triggers WHERE id = trigger_id)"""
        return [Alert(*row) for row in self.db.execute(query, (encode(list(also)),))]

    def put(self, alert: Alert) -> None:
        self.db.execute("INSERT OR REPLACE INTO alerts VALUES (?, ?, ?, ?, ?)", alert)

    def close(self, alert: Alert) -> None:
        self.db.execute("DELETE FROM alerts WHERE trigger_id = ? AND topic = ?", alert[:2])
