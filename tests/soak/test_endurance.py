"""Run after run with retention on: what the daemon holds stops growing."""

import time
from pathlib import Path

from tests.bench import load, usage
from tests.harness import wait_for
from tests.soak.checks import FULL, amount, check_database, processes_in, query, report, wait_until_done
from triggerd.store.database import FILE_NAME

ROUNDS, RUNS = amount(3, 20), amount(120, 5000)
BODY = amount(2**16, 2**10)  # the short form has few runs, so each has to weigh more
KEEP = 20
WAL = f"{FILE_NAME}-wal"

# One run in ten fails, and one delivery in ten more is filtered: each leaves different things behind.
CONFIG = f"""
[[triggers]]
slug = "hook"
type = "webhook"
secret_env = "HOOK_SECRET"
command = ["sh", "-c", 'echo "$TRIGGERD_INPUT"; [ $(($0 % 10)) != 0 ]', "{{{{ body.n }}}}"]
prompt = "Delivery {{{{ body.n }}}}"
filter = "body.n NOT LIKE '-%'"
dedupe_window = "1s"
keep = {KEEP}
"""


def count(daemon, table):
    return query(daemon, f"SELECT count(*) FROM {table}")[0][0]


def one_round(daemon, first):
    numbers = [*range(first, first + RUNS), *range(-first - RUNS // 10, -first)]
    requests = ((number, load.delivery("hook", number, BODY)) for number in numbers)
    for number, answer in load.flood(daemon.listen, requests, connections=16):
        assert answer.status == (202 if number >= 0 else 200), answer
    wait_until_done(daemon, "hook")
    wait_for(lambda: count(daemon, "runs") <= 2 * KEEP, "history to be pruned", 60)
    wait_for(lambda: len(list((daemon.state_dir / "logs").iterdir())) == KEEP, "logs to be pruned")


def holdings(daemon):
    pid, tables = daemon.process.pid, query(daemon, "SELECT name FROM sqlite_master WHERE type = 'table'")
    files = [path for path in daemon.state_dir.rglob("*") if path.name != WAL]
    return {
        "memory_MiB": usage.resident_mib(pid),
        "descriptors": usage.descriptors(pid),
        "disk_MiB": sum(path.stat().st_blocks for path in files) / 2048,
        "wal_MiB": (daemon.state_dir / WAL).stat().st_size / 2**20,
        "rows": sum(count(daemon, table) for (table,) in tables if table != "dedupe"),
        "dedupe_keys": count(daemon, "dedupe"),
    }


def test_memory_descriptors_and_disk_stay_flat(daemon):
    daemon.start(CONFIG)
    began, samples = time.monotonic(), []
    for number in range(ROUNDS):
        one_round(daemon, number * RUNS)
        samples.append(holdings(daemon))
    # Peaks are compared, since dedupe keys pile up for a minute and then go all at once.
    halves = samples[: ROUNDS // 2], samples[ROUNDS // 2 :]
    early, late = ({name: max(sample[name] for sample in half) for name in samples[0]} for half in halves)
    report(runs=ROUNDS * RUNS, seconds=time.monotonic() - began)
    report(**{name: f"{early[name]:.5g} in the first half, then {late[name]:.5g}" for name in early})

    health = daemon.get("/api/triggers/health")
    assert (health["total_executions"], health["total_failures"]) == (ROUNDS * RUNS, ROUNDS * RUNS // 10)
    assert late["memory_MiB"] < early["memory_MiB"] + amount(10, 4)
    assert late["descriptors"] <= early["descriptors"] + 6  # the store's readers are opened as needed
    assert late["disk_MiB"] < early["disk_MiB"] + amount(9, 6)
    assert late["wal_MiB"] < 16
    assert late["rows"] <= early["rows"] + KEEP
    assert processes_in(daemon.folder) == [daemon.process.pid]
    assert not Path(daemon.runs("hook", status="completed")[-1]["summary"]).parent.exists()

    if FULL:
        assert late["dedupe_keys"] < 0.75 * ROUNDS * RUNS
    daemon.stop()
    daemon.start()  # keys are swept soon after a start, which spares the wait for the next sweep
    wait_for(lambda: count(daemon, "dedupe") == 0, "dedupe keys to expire", 90)
    check_database(daemon)


def test_a_kill_in_the_middle_of_pruning_leaves_no_log_behind(daemon):
    config, runs = '[[triggers]]\nslug = "job"\ncommand = "echo done"\nkeep = {}\n', 50
    daemon.start(config.format('"all"'))
    for _ in range(runs):
        daemon.fire("job")
    wait_until_done(daemon, "job")
    daemon.reload(config.format('"1s"'))
    deadline = time.monotonic() + 60
    while count(daemon, "runs") == runs:  # no pause: the logs go within a millisecond of their runs
        assert time.monotonic() < deadline, "nothing was pruned"
    daemon.kill()

    daemon.start()
    wait_for(lambda: count(daemon, "runs") == 0, "history to be pruned")
    wait_for(lambda: not any((daemon.state_dir / "logs").iterdir()), "the logs of pruned runs to go", 15)
