"""The dashboard's timeline of ten triggers with 200,000 runs, beside the same with 20,000.

Either the day that it shows holds all the runs, or it holds 20,000 on both sides and the rest are older.
"""

from functools import partial

from tests.bench import load
from tests.bench.report import Row, times
from tests.bench.rig import sized
from tests.bench.scale import answer_time, copy_run, database

FEW, MANY, LANES = sized(20_000), sized(200_000), 10
SLUGS = [f"lane-{number}" for number in range(LANES)]
CONFIG = "".join(f'[[triggers]]\nslug = "{slug}"\ncommand = ["true"]\nkeep = "all"\n' for slug in SLUGS)
PATH = f"/api/timeline?triggers={','.join(SLUGS)}"
DAY = 23 * 3600


def measure(bench):
    daemons = {
        "few": _with_runs(bench.daemon(), FEW, DAY / FEW),
        "all in its day": _with_runs(bench.daemon(), MANY, DAY / MANY),
        "a tenth in its day": _with_runs(bench.daemon(), MANY, DAY / FEW),
    }
    took = bench.in_turn(partial(answer_time, request=lambda: load.request("GET", PATH), count=3), daemons, 7)
    few = took.pop("few")
    return [
        Row(f"Timeline of {MANY:,} runs, {spread}", "ms", many, f"{FEW:,}", few, times(2))
        for spread, many in took.items()
    ]


def _with_runs(daemon, runs, gap):
    """One in 97 failed."""
    model = daemon.start(CONFIG).fire(SLUGS[0], wait=True)["id"]
    daemon.stop()
    slug = f"'lane-' || (n % {LANES})"
    changes = {name: f"{name} - {gap} * ({runs} - n)" for name in ("created_at", "started_at", "finished_at")}
    changes |= {"trigger": slug, "trigger_id": f"(SELECT id FROM triggers WHERE slug = {slug})"}
    with database(daemon) as db, db:
        copy_run(db, model, runs - 1, changes | {"status": "iif(n % 97, 'completed', 'failed')"}, key=None)
    lanes = daemon.start().get(PATH)["lanes"]
    assert sum(mark["count"] for lane in lanes for mark in lane["marks"]) >= min(runs, DAY / gap - 1)
    return daemon
