"""Listing runs, and pruning them."""

import heapq
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any, NamedTuple

from triggerd.model.run import Run
from triggerd.model.vocabulary import Source, Status
from triggerd.store.runs import SELECT_RUN, to_run
from triggerd.store.table import Table

MAX_PAGE_BYTES = 8 * 2**20  # of summaries and outputs; a page that reaches it ends early
MAX_MARKED_RUNS = 20_000


class Mark(NamedTuple):
    run_id: int
    status: Status
    runs: int
    start: float
    end: float | None


class History(Table):
    def page(
        self,
        *,
        size: int,
        before_id: int | None = None,
        slug: str | None = None,
        statuses: Collection[Status] = (),
        source: Source | None = None,
        since: float | None = None,
        parent_id: int | None = None,
    ) -> tuple[list[Run], bool]:
        """Runs, newest first, and whether there are more."""
        tests: dict[str, Any] = {
            "id <": before_id,
            "trigger =": slug,
            "source =": source,
            "parent_id =": parent_id,
        }
        if since is not None:
            tests |= {"created_at >=": since, "id >=": self._first_id_since(since)}
        # One walk down an index for each status; SQLite would sort everything that an IN list matches.
        walks = [self._walk(tests | {"status =": status}) for status in statuses] or [self._walk(tests)]
        runs: list[Run] = []
        weight = 0
        for row in heapq.merge(*walks, key=lambda row: -row[0]):
            if len(runs) == size or weight > MAX_PAGE_BYTES:
                return runs, True
            runs.append(to_run(row))
            weight += len(row[-1] or b"") + len(runs[-1].summary or "")
        return runs, False

    def _walk(self, tests: dict[str, Any]) -> Iterator[tuple[Any, ...]]:
        tests = {test: value for test, value in tests.items() if value is not None}
        indexes = [
            ({"parent_id ="}, "runs_of_parent"),
            ({"trigger =", "status ="}, "runs_of_trigger_by_status"),
            ({"trigger =", "source ="}, "runs_of_trigger_by_source"),
            ({"trigger ="}, "runs_of_trigger"),
            ({"status ="}, "runs_by_status"),
            ({"source ="}, "runs_by_source"),
        ]
        index = next(
            (f"INDEXED BY {name}" for needs, name in indexes if needs <= tests.keys()), "NOT INDEXED"
        )
        where = " AND ".join(f"{test} ?" for test in tests) or "1"
        return self.db.execute(f"{SELECT_RUN} {index} WHERE {where} ORDER BY id DESC", list(tests.values()))

    def _first_id_since(self, since: float) -> int:
        """A lower bound on ids, which ends the walk early. Where many runs match, the page fills first."""
        query = """SELECT min(id), count(*) FROM
                   (SELECT id FROM runs INDEXED BY runs_by_time WHERE created_at >= ? ORDER BY created_at LIMIT 5000)"""
        first, count = self.db.execute(query, (since,)).fetchone()
        return 0 if count == 5000 else first or 2**63 - 1

    def children(self, run_id: int, limit: int) -> list[Run]:
        query = f"{SELECT_RUN} WHERE parent_id = ? ORDER BY id LIMIT ?"
        return [to_run(row) for row in self.db.execute(query, (run_id, limit))]

    def marks(self, slug: str, since: float, bucket: float) -> list[Mark]:
        query = """SELECT max(id), status, count(*), min(began), iif(count(finished_at), max(finished_at), NULL)
                   FROM (SELECT id, status, coalesce(started_at, created_at) AS began, finished_at
                         FROM runs INDEXED BY runs_of_trigger WHERE trigger = ?1 ORDER BY id DESC LIMIT ?4)
                   WHERE coalesce(finished_at, ?2) >= ?2
                   GROUP BY CAST(began / ?3 AS INTEGER), status ORDER BY 4"""
        return [Mark(*row) for row in self.db.execute(query, (slug, since, bucket, MAX_MARKED_RUNS))]

    def oldest(self, slug: str, statuses: Collection[Status], limit: int) -> list[tuple[int, float]]:
        """The ids and ending times of the oldest runs with one of these statuses."""
        query = """SELECT id, finished_at FROM runs INDEXED BY runs_of_trigger_by_status
                   WHERE trigger = ? AND status = ? ORDER BY id"""
        return list(islice(heapq.merge(*(self.db.execute(query, (slug, each)) for each in statuses)), limit))

    def delete(self, run_ids: Collection[int]) -> None:
        query = "DELETE FROM runs WHERE id = ? AND finished_at IS NOT NULL"
        self.db.executemany(query, [(run_id,) for run_id in run_ids])
