"""Sees each program from its start to the end of all that it started.

Every job comes through here, so the ordinary path uses no thread, no further task and no scan of /proc.
"""

import hashlib
import itertools
import os
from contextlib import ExitStack
from pathlib import Path

import trio

from triggerd.model.values import SMALL
from triggerd.runner.endings import Ending, Exited, Stopped, reason_to_stop
from triggerd.runner.processes.census import Census, ProcessFamily
from triggerd.runner.processes.cgroups import claim_cgroups, find_cgroup, recorded_in
from triggerd.runner.processes.hardening import hardening_hint
from triggerd.runner.processes.ledger import Ledger
from triggerd.runner.processes.leftovers import settle_leftovers
from triggerd.runner.processes.limits import find_host_limits
from triggerd.runner.processes.procfs import Identity, current_tick, identify, own_tag
from triggerd.runner.processes.spawning import Child, Program, is_shortage, reset_inherited_signals, write_all
from triggerd.runner.processes.tree import Tree
from triggerd.runner.processes.watcher import WatchedJob, Watcher
from triggerd.runner.stop import Stop

NO_CPU_LIMIT = "max_cpu is not enforced, since no cgroup with the cpu controller is delegated to triggerd."
_SURVIVORS_GRACE = 1.0

_serials = itertools.count(1)


class Processes:
    def __init__(self, home: Path) -> None:
        folder, boot_id = home.stat(), Path("/proc/sys/kernel/random/boot_id").read_text()
        self.owner = hashlib.sha256(f"{boot_id} {folder.st_dev} {folder.st_ino}".encode()).hexdigest()[:16]
        # Each home has a variable of its own, so a daemon that is a job hands on both marks.
        self._variable = f"TRIGGERD_JOB_{self.owner.upper()}".encode()
        self._ledger = Ledger(home / "processes", self.owner)
        self._home, host = home, find_host_limits()
        self._cgroups = claim_cgroups(host)
        self._earlier_cgroups = recorded_in(home)
        if self._cgroups:
            self._cgroups.record_in(home)
        self._census = Census(self._variable)
        self._watcher = Watcher(self._census, host)
        reset_inherited_signals()

    async def run(self, program: Program, stop: Stop) -> Ending:
        delay = 0.05
        while not (stopped := reason_to_stop(stop, program.limit)):
            with ExitStack() as stack:
                try:
                    child, watch = await self._start(program, stack)
                except (OSError, RuntimeError) as error:
                    if not (program.waits_for_resources and is_shortage(error)):
                        raise
                else:
                    return await self._supervise(child, watch, stop)
            with stop.cancelling(program.limit.deadline):
                await trio.sleep(delay := min(delay * 2, 2.0))
        return stopped

    async def end_survivors(self) -> None:
        """End what the dead runner that had this home left running."""
        async with trio.open_nursery() as nursery:
            for mark, leader in self._ledger.entries():
                cgroup = find_cgroup(self._earlier_cgroups, mark)
                nursery.start_soon(self._end_survivor, ProcessFamily(mark, leader, cgroup, inherited=True))
        self._ledger.clear()
        if self._cgroups:
            self._cgroups.release_abandoned()

    async def kill_all(self) -> None:
        """From another process than their runner, which may still be alive and so keeps its ledger."""
        async with trio.open_nursery() as nursery:
            for mark, leader in self._ledger.entries():
                cgroup = find_cgroup(recorded_in(self._home), mark)
                nursery.start_soon(self._end_survivor, ProcessFamily(mark, leader, cgroup, inherited=True), 0)

    async def _end_survivor(self, family: ProcessFamily, grace: float = _SURVIVORS_GRACE) -> None:
        self._census.add(family)
        try:
            await Tree(self._census, family).end(grace)
        finally:
            self._census.remove(family)

    async def _start(self, program: Program, stack: ExitStack) -> tuple[Child, WatchedJob]:
        stdin = os.memfd_create("stdin")  # and not a pipe: nobody has to wait for the job to read it
        try:
            if len(program.stdin) > SMALL:
                await trio.to_thread.run_sync(write_all, stdin, program.stdin)
            else:
                write_all(stdin, program.stdin)
            return self._spawn(program, stdin, stack)
        finally:
            os.close(stdin)

    def _spawn(self, program: Program, stdin: int, stack: ExitStack) -> tuple[Child, WatchedJob]:
        mark = f"{program.run_id}.{next(_serials)}.{own_tag()}"
        program.env[self._variable] = mark.encode()
        line = self._ledger.add(mark)
        stack.callback(self._ledger.remove, line)
        cgroup = None
        if self._cgroups:
            cgroup = self._cgroups.create(mark, program.quota)
            stack.callback(self._cgroups.release, cgroup)
        tick = current_tick()
        child = stack.enter_context(Child(program, cgroup, stdin))
        # Most starts fall within one tick, which spares a look into /proc.
        leader = (current_tick() != tick and identify(child.pid)) or Identity(child.pid, tick)
        self._ledger.identify(line, mark, leader)
        family = ProcessFamily(mark, leader, cgroup)
        self._census.add(family)
        return child, self._watcher.add(family, program.quota)

    async def _supervise(self, child: Child, watch: WatchedJob, stop: Stop) -> Ending:
        program, family, ending = child.program, watch.family, None
        try:
            if program.quota.cpu and not (self._cgroups and "cpu" in self._cgroups.controllers):
                program.warn(NO_CPU_LIMIT)
            ending = await self._await_ending(child, watch, stop)
        finally:
            try:
                if not isinstance(ending, Exited):
                    await child.end(Tree(self._census, family), at_once=bool(watch.breach))
            finally:
                self._watcher.remove(watch)
                self._census.remove(family)
        program.usage.add(*self._watcher.used(watch, child.rusage))
        if isinstance(ending, Exited):
            await child.release_output()
            suspect = ending.returncode and not program.sandboxed
            if suspect and (hint := hardening_hint(child.last_output, program.cwd)):
                program.warn(hint)
        return ending

    async def _await_ending(self, child: Child, watch: WatchedJob, stop: Stop) -> Ending:
        ending = await child.wait(stop)
        if isinstance(ending, Stopped):
            return ending
        watch.breach = self._watcher.breach(watch, child.rusage)
        if not watch.breach:
            ending = await settle_leftovers(child, self._census, watch.family, stop) or ending
            if child.program.leftovers == "wait":
                watch.breach = self._watcher.breach(watch)
        return Stopped("failed", watch.breach) if watch.breach else ending
