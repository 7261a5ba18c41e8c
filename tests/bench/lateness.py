"""How late an every-second job starts beside 10,000 other schedules.

triggerd always starts a process. APScheduler is timed when it starts the same command, and also when its
job is a Python function, as is usual there. Only one scheduler runs at a time.
"""

import shutil
import tempfile
from contextlib import contextmanager
from functools import partial
from statistics import median

import tomli_w

from tests.bench import schedulers
from tests.bench.report import Goal, Row, times
from tests.bench.rig import sized
from tests.bench.schedulers import DURABLE, IN_MEMORY, apscheduler
from tests.bench.starts import Starts

SLOTS, WARM_UP = max(sized(9), 2), 1


def measure(bench):
    starts, daemon = Starts(bench), bench.daemon()
    tick = {"slug": "tick", "cron": "* * * * * *", "command": starts.command("tick")}
    daemon.configure(schedulers.as_toml() + "[[triggers]]\n" + tomli_w.dumps(tick))

    @contextmanager
    def triggerd():
        yield daemon.start()
        daemon.stop()

    def one_round(scheduler):
        with scheduler():
            starts.until_quiet(0)
            seen = [at for _, at in starts.take(WARM_UP + SLOTS)[WARM_UP:]]
        assert int(seen[-1]) - int(seen[0]) == SLOTS - 1, "a slot was missed, or over a second late"
        return median(at % 1 for at in seen) * 1000

    peers = {} if bench.alone else _peers(bench, starts)
    results = bench.in_turn(one_round, {"triggerd": triggerd} | peers, rounds=1)
    ours, work = results.pop("triggerd"), "Lateness beside 10,000 schedules"
    like = f"{DURABLE}, same command"
    return [
        Row(work, "ms", ours, like, results.pop(like, None), Goal(8), times(1)),
        *(Row(work, "ms", ours, peer, theirs) for peer, theirs in results.items()),
    ]


def _peers(bench, starts):
    folder, schedules = bench.folder(), ["--schedules", schedulers.as_list(bench)]
    database = ["--database", folder / "jobs.db"]
    # Filling its store on a disk is slow, and is not what is timed here.
    with tempfile.TemporaryDirectory(dir="/dev/shm") as in_memory:
        with apscheduler(folder, "--database", f"{in_memory}/jobs.db", *schedules):
            pass
        shutil.copytree(in_memory, folder, dirs_exist_ok=True)
    jobs = {"same command": ["--run", *starts.command("tick")], "in-process": ["--write", starts.fifo]}
    return {
        f"{store}, {job}": partial(apscheduler, folder, *store_options, *job_options)
        for store, store_options in {DURABLE: database, IN_MEMORY: schedules}.items()
        for job, job_options in jobs.items()
    }
