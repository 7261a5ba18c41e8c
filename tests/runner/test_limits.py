"""Limits as they are enforced by watching. Those under a cgroup are tried in tests/systemd."""

import errno
import os
import subprocess
import sys

import pytest
import trio

from tests.harness import is_alive
from tests.runner.rig import Rig, until
from triggerd.model.run import NoResources
from triggerd.runner.processes import cgroups, supervisor, watcher
from triggerd.runner.processes.census import Census
from triggerd.runner.processes.limits import HostLimits

MIB = 2**20


def holding(mebibytes, then="time.sleep(999)"):
    return f"{sys.executable} -Sc 'import os, time; held = b\"x\" * ({mebibytes} << 20); {then}'"


def on_host(folder, monkeypatch, memory=2**40, tasks=10_000):
    monkeypatch.setattr(supervisor, "find_host_limits", lambda: HostLimits(memory, tasks))
    return Rig(folder)


async def test_memory_counts_over_the_whole_tree(rig):
    outcome = await rig.run(
        f"trap '' TERM; for i in 1 2 3; do setsid {holding(20)} & echo $! >> pids; done; wait",
        max_memory=55 * MIB,
        kill_grace=999,
    )
    assert (outcome.status, outcome.summary) == ("failed", "killed for using more than max_memory (55MiB)")
    assert outcome.peak_memory > 55 * MIB
    assert not any(map(is_alive, rig.pids()))


async def test_shared_memory_counts_once(rig):
    forks = "os.fork(); os.fork(); time.sleep(0.6)"
    outcome = await rig.run(holding(30, forks), max_memory=80 * MIB, leftovers="wait")
    assert outcome.status == "completed"
    assert 25 * MIB < outcome.peak_memory < 80 * MIB


async def test_a_child_that_has_yet_to_exec_does_not_double_its_parent(rig):
    os.mkfifo(rig.folder / "held")  # opening it holds the child up between vfork and exec
    spawn = 'os.posix_spawn("/bin/true", ["true"], {}, file_actions=[(os.POSIX_SPAWN_OPEN, 3, "held", 0, 0)])'
    command = f"{holding(40, spawn)} & sleep 1; : > held; wait"
    assert (await rig.run(command, max_memory=70 * MIB)).status == "completed"


async def test_too_many_processes_end_a_job_and_exactly_enough_do_not(rig):
    command = "for i in 1 2 3 4; do sleep {} & done; wait"
    assert (await rig.run(command.format(0.3), max_processes=5)).status == "completed"
    outcome = await rig.run(command.format(999), max_processes=4)
    assert outcome.summary == "killed for starting more than max_processes (4, threads included)"


async def test_a_workflow_hands_its_limits_to_its_steps(rig):
    rig.agent("many", command="sleep 999 & sleep 999 & wait")
    assert "max_processes (2," in (await rig.run(steps=["many"], max_processes=2)).summary


async def test_a_gate_is_under_the_limits_too(rig):
    outcome = await rig.run("true", gate="sleep 999 & sleep 999 & wait", max_processes=2)
    assert (outcome.status, "max_processes (2," in outcome.summary) == ("failed", True)


async def test_with_no_key_a_job_gets_half_of_the_hosts_processes(folder, monkeypatch):
    rig, storm = on_host(folder, monkeypatch, tasks=20), "for i in $(seq 12); do sleep {} & done; wait"
    assert "more than 10 processes" in (await rig.run(storm.format(999))).summary
    assert (await rig.run(storm.format(0.3), max_processes=15)).status == "completed"


async def test_a_host_out_of_memory_loses_its_largest_job_and_no_other(folder, monkeypatch):
    rig, outcomes = on_host(folder, monkeypatch, memory=160 * MIB), {}

    async def run(name, command):
        outcomes[name] = await rig.run(command)

    def score(pid):
        with open(f"/proc/{pid}/oom_score_adj") as file:
            return int(file.read())

    async with trio.open_nursery() as nursery:
        nursery.start_soon(run, "modest", "echo $$ > modest; until [ -e go ]; do sleep 0.05; done")
        nursery.start_soon(run, "greedy", f"for i in 1 2 3; do {holding(20)} & done; echo $$ > greedy; wait")
        files = [folder / "modest", folder / "greedy"]
        await until(lambda: all(file.exists() and file.read_text() for file in files))
        modest, greedy = (int(file.read_text()) for file in files)
        await until(lambda: score(greedy) >= min(score(modest) + 300, 1000))
        assert score(modest) >= min(score(os.getpid()) + 200, 1000)
        monkeypatch.setattr(watcher, "_vitals", lambda: watcher._Vitals(0, MIB, 0))
        await until(lambda: "greedy" in outcomes)
        (folder / "go").touch()
    assert "as the largest job" in outcomes["greedy"].summary
    assert outcomes["modest"].status == "completed"


async def test_max_cpu_says_that_it_needs_a_cgroup(rig):
    assert (await rig.run("true", max_cpu=0.5)).status == "completed"
    assert rig.warnings == [supervisor.NO_CPU_LIMIT]


async def test_usage_is_the_jobs_own(rig):
    small = await rig.run("true")
    assert 0 < small.peak_memory < 8 * MIB
    assert small.cpu_seconds < 0.1
    rig.agent("burn", command=holding(40, "any(time.process_time() > 0.3 for _ in iter(int, 1))"))
    twice = await rig.run(steps=["burn", "burn"])
    assert 30 * MIB < twice.peak_memory < 70 * MIB
    assert 0.6 <= twice.cpu_seconds < 1.2


async def test_a_cancelled_job_keeps_the_usage_of_children_that_were_not_waited_for(rig):
    burn = 'any(time.process_time() > 0.2 for _ in iter(int, 1)); open("ready", "w"); time.sleep(999)'
    outcome = await rig.cancel_when_ready(f"{holding(1, burn)} & wait")
    assert outcome.cpu_seconds >= 0.15


def refuse_starts(monkeypatch, number, refused):
    """`refused` holds the numbers, from 1, of the starts that fail."""
    real, calls = subprocess.Popen, []

    def popen(*arguments, **options):
        calls.append(arguments)
        if len(calls) in refused:
            raise OSError(number, os.strerror(number))
        return real(*arguments, **options)

    monkeypatch.setattr(subprocess, "Popen", popen)


@pytest.mark.parametrize("number", [errno.EAGAIN, errno.ENOMEM, errno.EMFILE, errno.ENFILE])
@pytest.mark.parametrize(
    "keys", [{"command": "true"}, {"command": "true", "gate": "true"}, {"handler": "a:b"}]
)
async def test_a_start_that_finds_no_resources_goes_back_to_the_queue(rig, monkeypatch, number, keys):
    await rig.run("true")
    descriptors = len(os.listdir("/proc/self/fd"))
    refuse_starts(monkeypatch, number, {1})
    assert (await rig.run(**keys)).cause == NoResources()
    assert len(os.listdir("/proc/self/fd")) <= descriptors


async def test_a_later_step_waits_for_resources_so_that_the_first_does_not_run_twice(rig, monkeypatch):
    refuse_starts(monkeypatch, errno.EAGAIN, {2, 3})
    rig.agent("step", command="echo ran")
    outcome = await rig.run(steps=["step", "step"])
    assert (outcome.status, outcome.cause, await rig.log()) == ("completed", None, b"ran\nran\n")


async def test_jobs_that_end_together_share_their_scans_and_all_get_sigterm(rig, monkeypatch):
    scan, scans, stops = Census._scan, [], []
    monkeypatch.setattr(watcher, "_TICK", 999)
    monkeypatch.setattr(Census, "_scan", lambda self: scans.append(1) or scan(self))
    command = "trap 'echo >> warned; exit' TERM; sleep 999 & echo >> ready; wait"

    async def run():
        order = rig.order(command, kill_grace=999)
        stops.append(rig.stop)
        await rig.carry_out(order)

    async with trio.open_nursery() as nursery:
        for _ in range(60):
            nursery.start_soon(run)
        await until(lambda: (ready := rig.folder / "ready").exists() and len(ready.read_text()) == 60)
        for stop in stops:
            stop.request("interrupted", "stopping")
    assert len((rig.folder / "warned").read_text()) == 60
    assert len(scans) < 90  # each job looks three times


@pytest.mark.parametrize("marked", [False, True])
def test_a_cgroup_that_is_only_writable_or_is_shared_is_left_alone(folder, monkeypatch, marked):
    (unit := folder / "cron.service").mkdir()
    (unit / "cgroup.controllers").write_text("cpu memory pids")
    monkeypatch.delenv("INVOCATION_ID", raising=False)
    monkeypatch.setattr(cgroups, "CGROUP_ROOT", str(folder))
    monkeypatch.setattr(cgroups, "own_cgroups", lambda: {"": "/cron.service"})
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as other:
        (unit / "cgroup.procs").write_text(f"{os.getpid()}\n{other.pid if marked else ''}")
        if marked:
            monkeypatch.setattr(os, "getxattr", lambda *_: b"1")
        assert cgroups.claim_cgroups(HostLimits(2**30, 1000)) is None
    assert sorted(os.listdir(unit)) == ["cgroup.controllers", "cgroup.procs"]
