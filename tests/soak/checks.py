"""What the soak tests share. They take their short form unless SOAK=full, and SOAK_SEED varies them."""

import itertools
import os
import sqlite3
from collections import Counter
from contextlib import closing, suppress
from datetime import datetime
from pathlib import Path

from tests.harness import is_alive, wait_for
from triggerd.store.database import FILE_NAME

FULL = os.environ.get("SOAK") == "full"
SEED = int(os.environ.get("SOAK_SEED", "1"))

TICK = """
[[triggers]]
slug = "tick"
cron = "* * * * * *"
command = "true"
keep = "all"
"""


def amount(short, full):
    return full if FULL else short


def report(**figures):
    shown = {name: round(value, 2) if isinstance(value, float) else value for name, value in figures.items()}
    print("\n  " + "; ".join(f"{name.replace('_', ' ')}: {value}" for name, value in shown.items()))


def instant(text):
    return datetime.fromisoformat(text).timestamp()


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


def repeated(items):
    return [item for item, count in Counter(items).items() if count > 1]


def query(daemon, sql):
    with closing(sqlite3.connect(f"{(daemon.state_dir / FILE_NAME).as_uri()}?mode=ro", uri=True)) as db:
        return db.execute(sql).fetchall()


def processes_in(folder):
    """A daemon and its jobs all work in the test's own folder, whoever their parent is by now."""
    found = []
    for link in Path("/proc").glob("[0-9]*/cwd"):
        with suppress(OSError):
            if link.readlink() == folder and is_alive(pid := int(link.parent.name)):
                found.append(pid)
    return found


def wait_until_done(daemon, *slugs):
    def unfinished(slug):
        return daemon.get(f"/api/triggers/{slug}/runs", status="queued,running", page_size=1)["runs"]

    wait_for(lambda: not any(map(unfinished, slugs)), f"the runs of {slugs} to end", amount(90, 600))


def wait_for_slot(daemon, slug, after):
    """Until a slot later than `after` has run."""

    def has_run():
        newest = daemon.get(f"/api/triggers/{slug}/runs", status="completed", page_size=1)["runs"]
        return newest and instant(newest[0]["scheduled_at"]) > after

    wait_for(has_run, f"{slug} to run a further slot", 60)


def check_slots(daemon, slug, period=1):
    """Each slot, from the trigger's first to its newest, is in exactly one record. Returns how many there are."""
    spans = []
    for run in daemon.runs(slug):
        if run["reason"] == "missed":
            first, last = instant(run["output"]["first"]), instant(run["output"]["last"])
            assert run["output"]["missed"] == round((last - first) / period) + 1, run
        else:
            first = last = instant(run["scheduled_at"])
        spans.append((first, last))
    spans.sort()
    assert 0 <= spans[0][0] - instant(daemon.trigger(slug)["created_at"]) <= period + 0.002
    for (_, last), (first, _) in itertools.pairwise(spans):
        assert round(first - last, 2) == period, f"{slug}: the slot after {last} is {first}"
    return round((spans[-1][1] - spans[0][0]) / period) + 1


def check_database(daemon):
    """It is whole, and the counts that it keeps agree with its rows."""
    assert query(daemon, "PRAGMA integrity_check") == [("ok",)]
    counted = """SELECT triggers.id, count(*) FILTER (WHERE status = 'queued'),
                 count(*) FILTER (WHERE status = 'running'), count(finished_at)
                 FROM triggers LEFT JOIN runs ON trigger_id = triggers.id GROUP BY triggers.id"""
    assert not query(
        daemon, f"SELECT id, waiting, running, kept + kept_skipped FROM triggers EXCEPT {counted}"
    )
    assert not query(
        daemon, "SELECT run_id FROM assignments EXCEPT SELECT id FROM runs WHERE status = 'running'"
    )
    assert not query(daemon, "SELECT id FROM runs EXCEPT SELECT run_id FROM payloads")
