"""Requests with 10,000 finished one-shots, beside the same with 1,000.

The daemon makes and runs one one-shot, which is then copied in SQL with its run. None of these requests
reaches a runner.
"""

import time
from itertools import count

from tests.bench import load, usage
from tests.bench.cli import triggerctl
from tests.bench.report import Row, times
from tests.bench.rig import milliseconds, sized
from tests.bench.scale import answer_time, copy_rows, copy_run, database
from triggerd.model.times import iso

FEW, MANY = sized(1000), sized(10_000)
CONFIG = '[agents.default]\ncommand = ["true"]\n'
CREATES = 10


def measure(bench):
    daemons = {number: _with_finished(bench.daemon(), number) for number in (MANY, FEW)}
    ctl, numbers = triggerctl(bench), count()

    def get(path, requests=5):
        return lambda daemon: answer_time(daemon, lambda: load.request("GET", path), requests)

    def one_shot():
        keys = b'{"at": "2099-01-01T00:00:00Z", "prompt": "Look again at %d"}' % next(numbers)
        return load.request("POST", "/api/triggers", keys)

    def create(daemon):
        took = answer_time(daemon, one_shot, CREATES)
        for trigger in daemon.get("/api/triggers", filter="status = 'active'", max_finished=0)["triggers"]:
            daemon.call("DELETE", f"/api/triggers/{trigger['slug']}", purge="true")
        return took

    def restart(daemon):
        daemon.stop()
        return milliseconds(daemon.start)

    def row(work, take, target=None, unit="ms", rounds=7):
        took = bench.in_turn(take, daemons, rounds)
        return Row(f"{MANY:,} finished: {work}", unit, took[MANY], f"{FEW:,}", took[FEW], target)

    return [
        row("/metrics", get("/metrics", 1), times(1.5)),
        row("triggerctl list", lambda daemon: milliseconds(ctl, daemon, "list"), times(1.5)),
        row("first page of triggers", get("/api/triggers"), times(1.5)),
        row("create", create, times(1.5)),
        row("status", get("/api/status")),
        row("peak memory so far", lambda daemon: usage.peak_mib(daemon.pid), unit="MiB", rounds=1),
        row("a filter that nothing meets", get("/api/triggers?filter=running", 1), rounds=3),
        row("doctor", get("/api/doctor", 1), rounds=1),
        row("reload", lambda daemon: milliseconds(daemon.post, "/api/reload"), rounds=1),
        row("restart", restart, rounds=1),
    ]


def _with_finished(daemon, number):
    daemon.start(CONFIG).post(
        "/api/triggers", {"slug": "once", "at": iso(time.time()), "prompt": "Look again"}
    )
    [run] = daemon.wait_runs("once")
    daemon.stop()
    slug, more = "'once-' || n", number - 1
    with database(daemon) as db, db:
        copy_run(db, run["id"], more, {"trigger": slug, "trigger_id": "trigger_id + n"})
        copy_rows(db, "triggers", more, {"id": "id + n", "slug": slug})
        copy_rows(db, "totals", more, {"trigger_id": "trigger_id + n"})
        copy_rows(db, "definitions", more, {"slug": slug, "keys": f"json_set(keys, '$.slug', {slug})"})
    assert daemon.start().trigger(f"once-{more}")["status"] == "finished"
    usage.until_idle(daemon.pid)  # it looks once at each trigger's history
    return daemon
