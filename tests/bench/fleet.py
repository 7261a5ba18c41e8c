"""Whether the daemon stays punctual with 50 workers that hold 1,000 sleeping jobs.

An every-second job on the daemon's own host is timed before the workers join, and once they are full. To stand
for other machines, the workers get only spare CPU time, and each sees only its own processes.
"""

import os
import subprocess
import time
from statistics import median

import tomli_w

from tests.bench import usage
from tests.bench.cluster import cluster_with
from tests.bench.report import Goal, Row
from tests.bench.rig import MissingPeer
from tests.bench.starts import Starts

WORKERS, JOBS, SLOTS = 50, 1000, 10  # the slots span two beats of each worker

APART = [
    *("chrt", "--idle", "0"),
    "unshare",
    *["--map-root-user"] * bool(os.geteuid()),
    "--pid",
    "--mount-proc",
    "--kill-child",
    *("sh", "-c", 'mount -t tmpfs tmpfs /dev/shm && exec "$@"', "sh"),
]


def measure(bench):
    if subprocess.run([*APART, "true"], capture_output=True).returncode:
        raise MissingPeer("allow `unshare --pid`")
    starts, sleepers = Starts(bench), Starts(bench)
    asleep = ["/bin/sh", "-c", f"echo asleep > {sleepers.fifo}; exec sleep 900"]
    triggers = [
        {"slug": "tick", "cron": "* * * * * *", "command": starts.command("tick")},
        {"slug": "job", "secret_env": "HOOK_SECRET", "agent": "sleeper"},
    ]
    agents = {"sleeper": {"command": asleep, "pool": "big"}}
    cluster = cluster_with(bench, tomli_w.dumps({"agents": agents, "triggers": triggers}))
    daemon = cluster.daemon

    def watch():
        starts.until_quiet(0)
        starts.take(1)
        began, cpu = time.monotonic(), usage.cpu_seconds(daemon.pid)
        seen = [at for _, at in starts.take(SLOTS)]
        late = [(at - int(seen[0]) - number) * 1000 for number, at in enumerate(seen)]
        return {
            "median": median(late),
            "worst": max(late),
            "cpu": (usage.cpu_seconds(daemon.pid) - cpu) / (time.monotonic() - began) * 100,
            "memory": usage.resident_mib(daemon.pid),
        }

    def start_a_hundred():
        cpu = usage.cpu_seconds(daemon.pid)
        for _ in range(100):
            daemon.fire("job")
        sleepers.take(100)
        return (usage.cpu_seconds(daemon.pid) - cpu) / 100 * 1000

    before = watch()
    for number in range(WORKERS):
        worker = cluster.add_worker(f"w{number}", start=False, slots=JOBS // WORKERS)
        worker.command[:0] = APART
        worker.start()
        cluster.wait_state(f"w{max(number - 2, 0)}", "ready")
    for name in cluster.workers:
        cluster.wait_state(name, "ready")
    costs = [start_a_hundred() for _ in range(JOBS // 100)]
    full = watch()
    [pool] = cluster.overview()["pools"]
    assert (pool["workers"], pool["running"]) == (WORKERS, JOBS), pool

    def row(work, unit, name, **goals):
        return Row(f"50 workers, 1,000 jobs: {work}", unit, full[name], "none", before[name], **goals)

    return [
        row("a schedule's median lateness", "ms", "median", aim=Goal(8)),
        row("its worst lateness", "ms", "worst", target=Goal(100)),
        row("the daemon's CPU", "% of a core", "cpu"),
        row("the daemon's memory", "MiB", "memory"),
        Row(
            "50 workers: the daemon's CPU for a lone start, of the last 100",
            "ms",
            costs[-1],
            "the first 100",
            costs[0],
        ),
    ]
