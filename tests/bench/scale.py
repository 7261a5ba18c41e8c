"""Requests with 1,000,000 stored runs, or 50,000 waiting, beside the same with 1,000.

The daemon makes the database and one real run, which is then copied in SQL with its payload and a dedupe
key. The two daemons answer in turn, over a bare socket, so that no client's cost evens out the ratio.
"""

import sqlite3
from contextlib import closing
from functools import partial
from statistics import median

from tests.bench import load
from tests.bench.report import Row, times
from tests.bench.rig import milliseconds, sized
from triggerd.api.paging import make_token
from triggerd.store.database import FILE_NAME

FEW, STORED, WAITING = 1000, sized(1_000_000), sized(50_000)
REQUESTS = 15  # of each kind in a round
DEDUPE_ROW = "trigger_id, randomblob(16), 'id', 1, id, created_at, created_at + 30 * 86400, NULL"

CONFIG = """
[[triggers]]
slug = "quick"
command = ["true"]
keep = "all"

[[triggers]]
slug = "stuck"
command = ["sleep", "3600"]
concurrency_limit = 1
"""


def measure(bench):
    run_quick = load.request("POST", "/api/triggers/quick/execute", b'{"wait": true}')
    stored = {
        "fire and await": lambda _: run_quick,
        "list triggers": _get("/api/triggers"),
        "status": _get("/api/status"),
        "newest page": _get("/api/runs"),
        "page of failures": _get("/api/triggers/quick/runs?status=failed"),
        "two filters that nothing meets": _get("/api/runs?status=completed&source=replay"),
        "page halfway down": lambda runs: load.request(
            "GET", f"/api/runs?page_token={make_token('runs', [runs // 2])}"
        ),
    }
    waiting = {
        "join the line": lambda _: load.request("POST", "/api/triggers/stuck/execute", b"{}"),
        "fire and await another trigger": lambda _: run_quick,
        "list triggers": _get("/api/triggers"),
        "page of waiting runs": _get("/api/runs?status=queued"),
    }
    return _compare(bench, "stored", _with_history, STORED, stored) + _compare(
        bench, "waiting", _with_line, WAITING, waiting
    )


def _get(path):
    return lambda _: load.request("GET", path)


def answer_time(daemon, request, count):
    """The median over `count` requests, each made by `request()`."""
    with load.connect(daemon.socket) as sock:
        return median(milliseconds(load.ask, sock, request()) for _ in range(count))


def _compare(bench, state, build, many, requests):
    def one_round(request_for, side):
        daemon, runs = side
        return answer_time(daemon, lambda: request_for(runs), REQUESTS)

    sides, rows = {runs: (build(bench.daemon(), runs), runs) for runs in (many, FEW)}, []
    for work, request_for in requests.items():
        took = bench.in_turn(partial(one_round, request_for), sides, rounds=7)
        rows.append(
            Row(f"{many:,} {state}: {work}", "ms", took[many], f"{FEW:,}", took[FEW], times(1.5), times(1))
        )
    for daemon, _ in sides.values():
        daemon.stop()
    return rows


def _with_history(daemon, runs):
    """A run a second, of which every tenth failed."""
    model = daemon.start(CONFIG).fire("quick", wait=True, input={"ref": "main"})["id"]
    daemon.stop()
    earlier = {name: f"{name} - {runs} + n" for name in ("created_at", "due_at", "started_at", "finished_at")}
    with database(daemon) as db, db:
        copy_run(db, model, runs - 1, earlier | {"status": "iif(n % 10, 'completed', 'failed')"})
        # The schema counts a run when it ends, and these were never seen to.
        db.execute("UPDATE triggers SET kept = ?1, run_count = ?1 WHERE slug = 'quick'", (runs,))
    assert daemon.start().run(runs)["input"] == {"ref": "main"}
    return daemon


def _with_line(daemon, runs):
    daemon.start(CONFIG).fire("stuck")
    model = daemon.fire("stuck")["id"]
    daemon.stop()
    with database(daemon) as db, db:
        copy_run(db, model, runs, {"place": "place + n"})
    daemon.start().wait_status(model, "running")
    assert daemon.get("/api/status")["queued"] == runs
    return daemon


def database(daemon):
    db = sqlite3.connect(daemon.state_dir / FILE_NAME)
    db.execute("PRAGMA cache_size = -500000")
    return closing(db)


def copy_rows(db, table, copies, changes, where="1"):
    """`changes` holds SQL by column, in which `n` numbers the copies."""
    columns = [name for _, name, *_ in db.execute(f"PRAGMA table_info({table})")]
    db.execute(
        f"""INSERT INTO {table} ({", ".join(columns)})
            WITH RECURSIVE copies (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM copies WHERE n < ?),
                           model AS MATERIALIZED (SELECT * FROM {table} WHERE {where})
            SELECT {", ".join(changes.get(name, name) for name in columns)} FROM model, copies""",
        (copies,),
    )


def copy_run(db, model, copies, changes, key=DEDUPE_ROW):
    copy_rows(db, "runs", copies, {"id": "NULL", "ending": "ending + n"} | changes, f"id = {model}")
    db.execute(
        "INSERT INTO payloads (run_id, payload) SELECT id, payload FROM runs, payloads WHERE id > ?1 AND run_id = ?1",
        (model,),
    )
    if key:
        db.execute(f"INSERT INTO dedupe SELECT {key} FROM runs WHERE id > ?", (model,))
