"""Which runner has each run that can outlive the daemon, and how far its reports are stored."""

from typing import NamedTuple

from triggerd.store.queries.table import Table


class Abandoned(NamedTuple):
    """An order that a worker was given up on, and what is stored of it so far."""

    run_id: int
    order_id: str
    attempt: int
    reported: int
    cost_usd: float | None
    tokens: int | None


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

    def abandon(self, run_id: int) -> None:
        """Before `remove`, where the worker may yet be heard from."""
        self.db.execute(
            """INSERT OR IGNORE INTO abandoned SELECT id, order_id, attempt, reported, start_cost, start_tokens
               FROM assignments JOIN runs ON id = run_id WHERE run_id = ?""",
            (run_id,),
        )

    def abandoned(self, run_id: int, order_id: str) -> Abandoned | None:
        query = f"SELECT {', '.join(Abandoned._fields)} FROM abandoned WHERE run_id = ? AND order_id = ?"
        row = self.db.execute(query, (run_id, order_id)).fetchone()
        return Abandoned(*row) if row else None

    def update_abandoned(self, abandoned: Abandoned) -> None:
        self.db.execute("INSERT OR REPLACE INTO abandoned VALUES (?, ?, ?, ?, ?, ?)", abandoned)

    def identity(self) -> str:
        """Of this database, and of its backups."""
        return str(self.db.execute("SELECT id FROM identity").fetchone()[0])
