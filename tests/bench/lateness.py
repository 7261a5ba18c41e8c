"""How late an every-second job starts beside 10,000 other schedules.

triggerd always starts a process. APScheduler is timed when it starts the same command, and also when its
job is a Python function, as is usual there. Only one scheduler runs at a time.
"""

from contextlib import contextmanager
from functools import partial
from statistics import median

import tomli_w

from tests.bench import schedulers
from tests.bench.report import Goal, Row, times
from tests.bench.schedulers import DURABLE, IN_MEMORY, apscheduler
from tests.bench.starts import Starts

SLOTS, WARM_UP = 10, 2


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
    results = bench.in_turn(one_round, {"triggerd": triggerd} | peers, rounds=3)
    ours, work = results.pop("triggerd"), "Lateness beside 10,000 schedules"
    like = f"{DURABLE}, same command"
    return [
        Row(work, "ms", ours, like, results.pop(like, None), Goal(8), times(1)),
        *(Row(work, "ms", ours, peer, theirs) for peer, theirs in results.items()),
    ]


def _peers(bench, starts):
    folder, schedules = bench.folder(), ["--schedules", schedulers.as_list(bench)]
    database = ["--database", folder / "jobs.db"]
    with apscheduler(folder, *database, *schedules):
        pass  # filling its store is slow, and is not what is timed here
    jobs = {"same command": ["--run", *starts.command("tick")], "in-process": ["--write", starts.fifo]}
    return {
        f"{store}, {job}": partial(apscheduler, folder, *store_options, *job_options)
        for store, store_options in {DURABLE: database, IN_MEMORY: schedules}.items()
        for job, job_options in jobs.items()
    }
