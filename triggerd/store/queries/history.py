"""Listing runs, and pruning them."""

import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple, get_args

from triggerd.model.run import Run
from triggerd.model.vocabulary import Source, Status
from triggerd.store.queries.runs import SELECT_RUN, to_run
from triggerd.store.queries.table import LISTED, Table, encode, one_of

MAX_PAGE_BYTES = 8 * 2**20  # of summaries and outputs; a page that reaches it ends early
MAX_MARKED_RUNS = 20_000  # that have not ended, in one lane
_BYTES = """size + coalesce(length(summary), 0) + coalesce(length(output), 0)
            + (SELECT coalesce(sum(length(value)), 0) FROM notes WHERE run_id = runs.id)"""


class Mark(NamedTuple):
    run_id: int
    status: Status
    runs: int
    start: float
    end: float | None


def _ids(
    order: str,
    limit: int,
    tests: dict[str, Any],
    statuses: Collection[Status] = (),
    sources: Collection[Source] = (),
    purged: Collection[int] = (),
) -> tuple[str, list[Any]]:
    """A query for the first ids that pass the tests, and its values.

    It lists every status and source that is wanted, even all of them. SQLite then reads at most `limit`
    entries of the index for each pair, and two indexes serve every filter at any size of history.
    """
    tests = {test: value for test, value in tests.items() if value is not None}
    clauses = [f"{test} ?" for test in tests]
    if statuses or sources or "trigger =" in tests:
        clauses += [f"status IN {one_of(statuses or get_args(Status))}"]
        clauses += [f"source IN {one_of(sources or get_args(Source))}"]
        index = "INDEXED BY runs_of_trigger" if "trigger =" in tests else "INDEXED BY runs_by_status"
    else:
        index = "NOT INDEXED"
    if purged:
        clauses += [f"trigger_id NOT IN ({', '.join(map(str, purged))})"]
    if "parent_id =" in tests:
        index = "INDEXED BY runs_of_parent"
    if "conversation_id =" in tests:
        index = "INDEXED BY runs_of_conversation"
    where = " AND ".join(clauses) or "1"
    return f"SELECT id FROM runs {index} WHERE {where} ORDER BY id {order} LIMIT ?", [*tests.values(), limit]


class History(Table):
    def page(
        self,
        *,
        size: int,
        before_id: int | None = None,
        slug: str | None = None,
        statuses: Collection[Status] = (),
        sources: Collection[Source] = (),
        since: float | None = None,
        parent_id: int | None = None,
        conversation_id: int | None = None,
    ) -> tuple[list[Run], bool]:
        """Runs, newest first, and whether there are more."""
        tests: dict[str, Any] = {"id <": before_id, "trigger =": slug, "parent_id =": parent_id}
        tests["conversation_id ="] = conversation_id
        if since is not None:
            tests |= {"created_at >=": since, "id >=": self._first_id_since(since)}
        ids, values = _ids("DESC", size + 1, tests, statuses, sources, self._purged(slug))
        runs: list[Run] = []
        weight = 0
        for row in self.db.execute(f"{SELECT_RUN} WHERE id IN ({ids}) ORDER BY id DESC", values):
            if len(runs) == size or weight > MAX_PAGE_BYTES:
                return runs, True
            runs.append(to_run(row))
            weight += len(row[-1] or b"") + len(runs[-1].summary or "")
        return runs, False

    def _purged(self, slug: str | None) -> list[int]:
        """Triggers that had the slug, and whose last runs are yet to end or to be deleted."""
        query = "SELECT id FROM triggers WHERE slug = ? AND purging"
        return [trigger_id for (trigger_id,) in self.db.execute(query, (slug,))]

    def _first_id_since(self, since: float) -> int:
        """A lower bound on ids, which ends the walk early. Where many runs match, the page fills first."""
        query = """SELECT min(id), count(*) FROM
                   (SELECT id FROM runs INDEXED BY runs_by_time WHERE created_at >= ? ORDER BY created_at LIMIT 5000)"""
        first, count = self.db.execute(query, (since,)).fetchone()
        return 0 if count == 5000 else first or 2**63 - 1

    def children(self, run_id: int, limit: int) -> list[Run]:
        query = f"{SELECT_RUN} WHERE parent_id = ? ORDER BY id LIMIT ?"
        return [to_run(row) for row in self.db.execute(query, (run_id, limit))]

    def marks(self, slug: str, since: float, until: float, bucket: float) -> list[Mark]:
        """Runs of one status share a mark if they ended in one bucket, or have not ended and began in one."""
        query = "SELECT id FROM triggers WHERE slug = ? AND NOT purging"
        marks = [
            mark
            for (trigger_id,) in self.db.execute(query, (slug,)).fetchall()
            for status in get_args(Status)
            for mark in self._marks_of_ended(trigger_id, status, since, until, bucket)
        ]
        ids, values = _ids(
            "DESC", MAX_MARKED_RUNS, {"trigger =": slug}, ("queued", "running"), purged=self._purged(slug)
        )
        query = f"""SELECT max(id), status, count(*), min(coalesce(started_at, created_at)), NULL
                    FROM runs WHERE id IN ({ids})
                    GROUP BY CAST(coalesce(started_at, created_at) / ? AS INTEGER), status"""
        marks += [Mark(*row) for row in self.db.execute(query, [*values, bucket])]
        return sorted(marks, key=lambda mark: mark.start)

    def _marks_of_ended(
        self, trigger_id: int, status: Status, since: float, until: float, bucket: float
    ) -> Iterator[Mark]:
        """A query for each bucket that has runs: GROUP BY would sort them all."""
        runs = "runs INDEXED BY runs_on_timeline WHERE trigger_id = ?1 AND status = ?2 AND finished_at >="
        first_from = f"SELECT min(finished_at) FROM {runs} ?3"
        in_bucket = f"{runs} ?4 AND finished_at < ?3"
        query = f"""SELECT ({first_from}), id, runs, start, finished_at
                    FROM (SELECT count(*) AS runs, min(coalesce(started_at, created_at)) AS start FROM {in_bucket}),
                         (SELECT id, finished_at FROM {in_bucket} ORDER BY finished_at DESC LIMIT 1)"""
        [first] = self.db.execute(first_from, (trigger_id, status, since)).fetchone()
        while first is not None and first <= until:
            edge = max((first // bucket + 1) * bucket, math.nextafter(first, math.inf))
            first, run_id, *figures = self.db.execute(query, (trigger_id, status, edge, first)).fetchone()
            yield Mark(run_id, status, *figures)

    def first_ended(
        self, trigger_id: int, statuses: Collection[Status], limit: int
    ) -> list[tuple[int, float]]:
        """The ids and ending times of the runs with one of these statuses that ended first."""
        query = f"""SELECT id, finished_at FROM runs WHERE id IN (
                        SELECT id FROM runs INDEXED BY runs_by_ending WHERE trigger_id = ? AND ending IS NOT NULL
                        AND status IN {one_of(statuses)} ORDER BY ending LIMIT ?)"""
        return self.db.execute(query, (trigger_id, limit)).fetchall()

    def first_ended_of_all(self, limit: int) -> list[tuple[int, float, int]]:
        """The same over all triggers, with the bytes that each takes here. Only the oldest are looked at."""
        query = f"""SELECT id, finished_at, {_BYTES} FROM runs WHERE id IN (SELECT id FROM (
                       SELECT id, finished_at FROM runs WHERE finished_at IS NOT NULL ORDER BY id LIMIT ?1 * 10
                   ) ORDER BY finished_at, id LIMIT ?1) ORDER BY finished_at, id"""
        return self.db.execute(query, (limit,)).fetchall()

    def bytes_by_trigger(self) -> dict[str, int]:
        """This reads all of history, so it is only for `doctor`."""
        return dict(self.db.execute(f"SELECT trigger, sum({_BYTES}) FROM runs GROUP BY trigger"))

    def triggers_of(self, run_ids: Collection[int]) -> list[tuple[int, str]]:
        query = f"SELECT id, trigger FROM runs WHERE id IN {LISTED}"
        return self.db.execute(query, (encode(list(run_ids)),)).fetchall()

    def unknown(self, run_ids: Collection[int]) -> list[int]:
        query = "SELECT value FROM json_each(CAST(? AS TEXT)) WHERE value NOT IN (SELECT id FROM runs)"
        return [run_id for (run_id,) in self.db.execute(query, (encode(list(run_ids)),))]

    def file_usage(self) -> tuple[int, int]:
        """The bytes of the database that are in use, and those that are free."""
        pages, free, size = (
            self.db.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
        return (pages - free) * size, free * size

    def shrink_file(self, pages: int) -> None:
        for _ in range(pages):  # Python takes this statement one step, which frees one page
            self.db.execute("PRAGMA incremental_vacuum(1)")

    def delete(self, run_ids: Collection[int]) -> None:
        query = "DELETE FROM runs WHERE id = ? AND finished_at IS NOT NULL"
        self.db.executemany(query, [(run_id,) for run_id in run_ids])
