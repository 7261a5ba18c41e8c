"""Which runner has each run that can outlive the daemon, and how far its reports are stored."""

from triggerd.store.table import Table


class Assignments(Table):
    def add(self, run_id: int, link: str, runner: str, order_id: str) -> None:
        query = "INSERT OR REPLACE INTO assignments (run_id, link, runner, order_id) VALUES (?, ?, ?, ?)"
        self.db.execute(query, (run_id, link, runner, order_id))

    def all(self) -> dict[int, tuple[str, str, str]]:
        rows = self.db.execute("SELECT run_id, link, runner, order_id FROM assignments")
        return {run_id: (link, runner, order_id) for run_id, link, runner, order_id in rows}

    def advance(self, run_id: int, order_id: str, number: int) -> bool:
        """False for a report that is stored already, or whose order is over."""
        query = "UPDATE assignments SET reported = ? WHERE run_id = ? AND order_id = ? AND reported < ?"
        return bool(self.db.execute(query, (number, run_id, order_id, number)).rowcount)

    def child(self, run_id: int, request: int) -> int | None:
        query = "SELECT child_id FROM assignments WHERE run_id = ? AND request = ?"
        row = self.db.execute(query, (run_id, request)).fetchone()
        return row[0] if row else None

    def set_child(self, run_id: int, request: int, child_id: int) -> None:
        """An attempt asks for one child at a time, so only the latest is kept."""
        query = "UPDATE assignments SET request = ?, child_id = ? WHERE run_id = ?"
        self.db.execute(query, (request, child_id, run_id))

    def remove(self, run_id: int) -> None:
        self.db.execute("DELETE FROM assignments WHERE run_id = ?", (run_id,))
