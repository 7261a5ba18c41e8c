import os
import shutil
import signal
import subprocess
from types import SimpleNamespace

import pytest
import trio

from tests.harness import is_alive
from tests.runner.rig import Rig, until
from triggerd.runner.processes.census import Census, ProcessFamily
from triggerd.runner.processes.ledger import Ledger
from triggerd.runner.processes.procfs import Identity, identify
from triggerd.runner.processes.supervisor import Processes
from triggerd.runner.processes.tree import Tree

# Each gets away in its own manner, and all ignore SIGTERM.
ESCAPEES = """
trap '' TERM
stay='echo $$ >> pids; exec sleep 999'
sh -c "$stay" &
setsid sh -c "$stay" &
(setsid sh -c "$stay" &)
env -i setsid sh -c "$stay" &
(env -i bash -c "set -m; sh -c '$stay' &" &)
echo $$ >> pids
until [ $(wc -l < pids) = 6 ]; do sleep 0.01; done
touch ready
wait
"""


@pytest.fixture
def bystander():
    process = subprocess.Popen(["sleep", "999"], start_new_session=True)
    yield process
    process.kill()
    process.wait()


async def test_cancelling_ends_every_descendant_and_nothing_else(rig, bystander):
    outcome = await rig.cancel_when_ready(ESCAPEES, kill_grace=0.1)
    assert (outcome.status, outcome.summary) == ("cancelled", "cancelled by hand")
    assert [is_alive(pid) for pid in rig.pids()] == [False] * 6
    assert bystander.poll() is None


async def test_cancelling_the_task_itself_also_ends_the_tree(rig):
    async with trio.open_nursery() as nursery:
        nursery.start_soon(rig.carry_out, rig.order(ESCAPEES, kill_grace=0))
        await until((rig.folder / "ready").exists)
        nursery.cancel_scope.cancel()
    assert not any(is_alive(pid) for pid in rig.pids())


@pytest.mark.parametrize("in_cgroup", [True, False])
async def test_only_its_cgroup_reaches_a_process_that_went_through_sudo(bystander, monkeypatch, in_cgroup):
    kill = os.kill

    def refuse(*_):
        raise PermissionError

    cgroup = SimpleNamespace(
        pids=lambda: [bystander.pid] * in_cgroup,
        kill=lambda: in_cgroup and kill(bystander.pid, signal.SIGKILL),
    )
    census, family = Census(b"MARK"), ProcessFamily("mark", identify(bystander.pid), cgroup)
    census.add(family)
    with monkeypatch.context() as patch:
        patch.setattr(os, "kill", refuse)
        patch.setattr(os, "killpg", refuse)
        await Tree(census, family).end(grace=0.05)
    assert is_alive(bystander.pid) != in_cgroup


async def test_a_job_may_clean_up_at_length_within_its_grace(rig):
    cleanup = 'head -c 500000 /dev/zero; echo bye; echo {\\"cost_usd\\": 2} > $TRIGGERD_RESULT; exit'
    outcome = await rig.cancel_when_ready(
        f"trap '{cleanup}' TERM; touch ready; while :; do sleep 0.01; done", kill_grace=999
    )
    assert (outcome.status, outcome.cost_usd) == ("cancelled", 2)
    assert (await rig.log()).endswith(b"\0bye\n")


@pytest.mark.parametrize("command", ["sleep 999", "yes", "exec >&- 2>&-; sleep 999", "kill -STOP $$"])
async def test_a_timeout_ends_a_job_whatever_it_does(rig, command):
    outcome = await rig.run(command, timeout=0.1, kill_grace=999)
    assert (outcome.status, outcome.summary) == ("timed_out", "timed out after 100ms")


async def test_output_puts_the_idle_timeout_off(rig):
    outcome = await rig.run("for i in $(seq 15); do echo $i; sleep 0.1; done; sleep 999", idle_timeout=1.2)
    assert (outcome.status, outcome.summary) == ("timed_out", "no output for 1s200ms")
    assert b"15\n" in await rig.log()


async def test_a_job_stopped_before_it_starts_never_runs(rig):
    order = rig.order("touch ran")
    rig.stop.request("interrupted", "the daemon is stopping")
    assert (await rig.carry_out(order)).status == "interrupted"
    assert not (rig.folder / "ran").exists()


async def test_exit_ends_the_group_but_a_detached_service_stays_even_through_recovery(rig):
    outcome = await rig.run(
        "sleep 999 & echo $! > pids; setsid sh -c 'echo $$ >> pids; exec sleep 999' & "
        "until [ $(wc -l < pids) = 2 ]; do sleep 0.01; done"
    )
    in_group, detached = rig.pids()
    try:
        assert outcome.status == "completed"
        await until(lambda: not is_alive(in_group))
        await Rig(rig.folder).runner.recover()
        assert is_alive(detached)
    finally:
        os.kill(detached, signal.SIGKILL)


@pytest.mark.parametrize(("ticks_off", "survives"), [(0, False), (1, True)])
async def test_recovery_goes_by_pid_and_start_time_together(rig, bystander, ticks_off, survives):
    state = rig.folder / "state"
    ledger = Ledger(state / "processes", Processes(state).owner)
    ledger.identify(
        ledger.add("1.a"), "1.a", Identity(bystander.pid, identify(bystander.pid).started + ticks_off)
    )
    await rig.runner.recover()
    assert is_alive(bystander.pid) == survives


async def test_recovery_finds_a_job_by_its_marker_before_its_pid_is_written(rig):
    state = rig.folder / "state"
    owner = Processes(state).owner
    Ledger(state / "processes", owner).add("1.a")
    jobs = [
        subprocess.Popen(["sleep", "999"], env={f"TRIGGERD_JOB_{owner.upper()}": mark})
        for mark in ("1.a", "11.a")
    ]
    try:
        await rig.runner.recover()
        assert [is_alive(job.pid) for job in jobs] == [False, True]
    finally:
        for job in jobs:
            job.kill()
            job.wait()


async def test_a_copy_of_the_state_folder_leaves_the_originals_jobs_alone(rig):
    async with trio.open_nursery() as nursery:
        nursery.start_soon(rig.carry_out, rig.order("echo $$ > pids; touch ready; sleep 999"))
        await until((rig.folder / "ready").exists)
        (pid,) = rig.pids()
        assert f" {pid} {identify(pid).started} " in (rig.folder / "state/processes").read_text()
        shutil.copytree(rig.folder / "state", rig.folder / "copy/state")
        await Rig(rig.folder / "copy").runner.recover()
        assert is_alive(pid)
        nursery.cancel_scope.cancel()
