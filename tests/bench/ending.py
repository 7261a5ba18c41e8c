"""Ending 500 running jobs beside ending 50: on a clean stop, and by the next daemon after a SIGKILL.

Each job is a shell and its child. The stop is timed from SIGTERM to the daemon's exit, with no shutdown_grace,
and the recovery from the next daemon's launch until it answers.
"""

import os
import signal
from contextlib import suppress

from tests.bench.report import Goal, Row, times
from tests.bench.rig import milliseconds, sized
from tests.harness import is_alive, wait_for

FEW, MANY = sized(50), sized(500)
CONFIG = """
[[triggers]]
slug = "hold"
command = "trap 'echo >> warned; exit' TERM; sleep 300 & echo $$ $! >> pids; wait"
"""


def measure(bench):
    missed = dict.fromkeys(("survivors", "unwarned"), 0)

    def end(jobs, crash):
        daemon = bench.daemon().start(CONFIG, workers=jobs, shutdown_grace=0)
        listed, warned = daemon.folder / "pids", daemon.folder / "warned"
        listed.touch()
        warned.touch()
        for _ in range(jobs):
            daemon.fire("hold")
        pids = wait_for(lambda: len(found := listed.read_text().split()) == 2 * jobs and found)
        if crash:
            daemon.stop(signal.SIGKILL)
        took = milliseconds(daemon.start if crash else daemon.stop)
        for pid in filter(is_alive, pids):
            missed["survivors"] += 1
            with suppress(ProcessLookupError):
                os.kill(int(pid), signal.SIGKILL)
        missed["unwarned"] += jobs - len(warned.read_text())
        daemon.close()
        return took

    figures = bench.in_turn(
        lambda jobs: {"stop": end(jobs, crash=False), "crash": end(jobs, crash=True)},
        {FEW: FEW, MANY: MANY},
        rounds=3,
    )
    works = {"stop": f"Clean stop under {MANY} jobs", "crash": f"Ready after a SIGKILL under {MANY} jobs"}
    return [
        *(
            Row(work, "ms", figures[MANY][name], f"{FEW} jobs", figures[FEW][name], times(3), times(2))
            for name, work in works.items()
        ),
        Row("Processes that survived either", "in all rounds", missed["survivors"], target=Goal(0)),
        Row("Jobs that got no SIGTERM", "in all rounds", missed["unwarned"], target=Goal(0)),
    ]
