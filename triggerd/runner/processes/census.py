"""Tells which process belongs to which job, in one scan of /proc for all who ask at a time."""

import os
import time
from collections import defaultdict

import trio
from msgspec import Struct

from triggerd.runner.processes.cgroups import Cgroup
from triggerd.runner.processes.procfs import TICKS_PER_SECOND, Identity, Stat, current_tick, stat, variable_of

_BETWEEN_YIELDS = 256  # processes
_SETTLED = 2 * TICKS_PER_SECOND  # by this age a process has long had its own environment


class ProcessFamily(Struct, eq=False):
    """A job's first process, whatever carries its mark or is in its cgroup, and their descendants and sessions."""

    mark: str
    leader: Identity | None
    cgroup: Cgroup | None
    inherited: bool = False  # from a dead runner, so its numbers may have been given out again since
    members: list[Stat] = []  # the living, at the last scan
    tasks: int = 0  # threads and unreaped children, as the kernel counts against its limits
    cpu_ticks: int = 0  # the most that a scan has seen


class Census:
    """Scans on the event loop: a host that has run out of processes has no thread to give either."""

    def __init__(self, variable: bytes) -> None:
        self._variable = variable
        self._families: dict[str, ProcessFamily] = {}
        self._strangers: dict[int, int] = {}  # pid to inode in /proc, which a reused pid does not keep
        self._scanning: trio.Event | None = None
        self._begun = self._finished = 0
        self.cost = 0.0  # of the last scan, in CPU seconds
        self.spared_groups = {os.getpgrp()}

    def add(self, family: ProcessFamily) -> None:
        self._families[family.mark] = family
        if family.inherited:
            self._strangers = {}

    def remove(self, family: ProcessFamily) -> None:
        self._families.pop(family.mark, None)

    async def refresh(self) -> None:
        """Returns after a scan that began after the call."""
        wanted = self._begun + 1
        while self._finished < wanted:
            if self._scanning is not None:
                await self._scanning.wait()
                continue
            self._scanning = done = trio.Event()
            try:
                await trio.sleep(min(self.cost, 0.05))  # others join, and the loop has time for its own work
                self._begun += 1
                await self._scan()
                self._finished = self._begun
            except OSError:  # no descriptor to spare
                await trio.sleep(0.05)
            finally:
                self._scanning = None
                done.set()

    async def _scan(self) -> None:
        cost, since, strangers = 0.0, time.thread_time(), self._strangers
        with os.scandir("/proc") as entries:
            inodes = {int(entry.name): entry.inode() for entry in entries if entry.name.isdigit()}
        table: dict[int, Stat] = {}
        for count, pid in enumerate([pid for pid in inodes if strangers.get(pid) != inodes[pid]], 1):
            if found := stat(pid):
                table[pid] = found
            if count % _BETWEEN_YIELDS == 0:
                cost += time.thread_time() - since
                await trio.lowlevel.checkpoint()
                since = time.thread_time()
        self._spare_ancestors(table)
        owners = self._owners(table)
        self._hand_out(table, owners)
        if strangers is self._strangers:
            settled = current_tick() - _SETTLED
            self._strangers = {
                pid: inode
                for pid, inode in inodes.items()
                if strangers.get(pid) == inode
                or (pid in table and pid not in owners and table[pid].identity.started < settled)
            }
        self.cost = cost + time.thread_time() - since

    def _spare_ancestors(self, table: dict[int, Stat]) -> None:
        """A job may have started this very runner, which then carries the job's mark."""
        pid = os.getpid()
        while spared := table.pop(pid, None):
            self.spared_groups.add(spared.group)
            pid = spared.parent

    def _owners(self, table: dict[int, Stat]) -> dict[int, ProcessFamily]:
        dependants: dict[int, list[int]] = defaultdict(list)
        for pid, each in table.items():
            dependants[each.parent].append(pid)
            dependants[each.session].append(pid)
        owners: dict[int, ProcessFamily] = {}

        def claim(pids: list[int], family: ProcessFamily) -> None:
            while pids:
                if (pid := pids.pop()) in table and pid not in owners:
                    owners[pid] = family
                    pids += dependants.get(pid, ())
                    if family.leader and table[pid].session == family.leader.pid:
                        pids += dependants.pop(family.leader.pid, ())  # even if the leader is gone

        for family in self._families.values():
            # Earlier members are remembered, because ancestry is lost as parents die.
            known = [member.identity for member in family.members]
            if leader := family.leader:
                known.append(leader)
                if not family.inherited and leader.pid not in table and leader.pid not in self._strangers:
                    claim(dependants.pop(leader.pid, []), family)
            claim([one.pid for one in known if one.pid in table and table[one.pid].identity == one], family)
            if family.cgroup:
                claim(family.cgroup.pids(), family)
        for pid in table:
            if pid not in owners and (marked := self._families.get(variable_of(pid, self._variable) or "")):
                claim([pid], marked)
        return owners

    def _hand_out(self, table: dict[int, Stat], owners: dict[int, ProcessFamily]) -> None:
        found: dict[ProcessFamily, list[Stat]] = defaultdict(list)
        for pid, family in owners.items():
            if (each := table[pid]).alive or each.parent in owners:
                found[family].append(each)
        for family in self._families.values():
            processes = found.get(family, [])
            family.members = [each for each in processes if each.alive]
            family.tasks = sum(each.threads for each in processes)
            family.cpu_ticks = max(family.cpu_ticks, sum(each.cpu_ticks for each in processes))
