"""From starting the process until it says that it is ready, with 10,000 schedules.

On a restart triggerd reads its config again, and APScheduler declares its jobs again with
`replace_existing`. APScheduler is also timed when it trusts its store and declares nothing. It gets one
round, since that takes over a minute.
"""

import shutil
import subprocess
import sys
import time

from tests.bench import schedulers, usage
from tests.bench.report import Goal, Row, times
from tests.bench.rig import RELEASED, until_ready
from tests.bench.schedulers import DURABLE, IN_MEMORY, apscheduler


def measure(bench):
    toml = schedulers.as_toml()
    schedules = [] if bench.alone else ["--schedules", schedulers.as_list(bench)]

    def triggerd(daemon):
        shutil.rmtree(daemon.state_dir, ignore_errors=True)
        daemon.configure(toml)
        (first, first_peak), (again, peak) = _start_triggerd(daemon), _start_triggerd(daemon)
        return {"first": first, "again": again, "peak": max(first_peak, peak)}

    def durable():
        folder = bench.folder()
        database = ["--database", folder / "jobs.db"]
        first, peak = _start_peer(folder, *database, *schedules)
        again, _ = _start_peer(folder, *database, *schedules)
        return {"first": first, "again": again, "peak": peak, "trusting": _start_peer(folder, *database)[0]}

    def in_memory():
        seconds, peak = _start_peer(bench.folder(), *schedules)
        return {"first": seconds, "again": seconds, "peak": peak}

    results = bench.in_turn(triggerd, bench.versions(), rounds=5)
    if not bench.alone:
        results |= {DURABLE: durable(), IN_MEMORY: in_memory()}
    ours, rows = results["triggerd"], []
    for work, unit, name, goals in [
        ("First start with 10,000 schedules", "s", "first", (times(0.75), times(0.2))),
        ("Restart with 10,000 schedules", "s", "again", (times(0.75), times(0.2))),
        ("Peak memory with 10,000 schedules", "MiB", "peak", (Goal(100),)),
    ]:
        rows.append(Row(work, unit, ours[name], DURABLE, results.get(DURABLE, {}).get(name), *goals))
        if not bench.alone:
            goal = None if name == "peak" else times(1)
            rows.append(Row(work, unit, ours[name], RELEASED, results[RELEASED][name], goal))
            rows.append(Row(work, unit, ours[name], IN_MEMORY, results[IN_MEMORY][name]))
            if name == "again":
                rows.append(
                    Row(work, unit, ours[name], f"{DURABLE}, undeclared", results[DURABLE]["trusting"])
                )
    return rows


def _start_triggerd(daemon):
    command = [*daemon.prefix(), sys.executable, "-m", "triggerd", "--config", daemon.config]
    began, daemon.pid = time.perf_counter(), None
    with (daemon.folder / "daemon.log").open("ab") as log, until_ready(daemon.folder) as notify:
        daemon.process = subprocess.Popen(command, env=daemon.env | notify, cwd=daemon.folder, stderr=log)
    seconds = time.perf_counter() - began
    status = daemon.get("/api/status")
    daemon.pid = status["pid"]
    assert status["active_triggers"] == schedulers.COUNT, status
    peak = usage.peak_mib(daemon.pid)
    daemon.stop()
    return seconds, peak


def _start_peer(folder, *arguments):
    began = time.perf_counter()
    with apscheduler(folder, *arguments) as process:
        return time.perf_counter() - began, usage.peak_mib(process.pid)
