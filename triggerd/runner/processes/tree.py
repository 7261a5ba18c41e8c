"""Waits for the processes of a job, and ends them."""

import logging
import os
import signal
from contextlib import suppress

import trio

from triggerd.runner.processes.census import Census, ProcessFamily
from triggerd.runner.processes.procfs import Identity, Stat, living

log = logging.getLogger(__name__)

_PATIENCE = 10.0  # with a process that outlives SIGKILL, as one does in a hung disk read


class Tree:
    """All of a family, or with `group` only those in that process group."""

    def __init__(self, census: Census, family: ProcessFamily, group: int | None = None) -> None:
        self._census, self._family, self._group = census, family, group
        self._out_of_reach: set[Identity] = set()

    async def members(self) -> list[Stat]:
        # A scan can miss a process that is forking or between two programs, so it takes two to be sure.
        for _ in range(2):
            await self._census.refresh()
            if members := self._last_seen():
                return members
        return []

    async def wait(self) -> None:
        """Until none is left."""
        while members := await self.members():
            await self._gone(members)

    async def end(self, grace: float) -> None:
        """SIGTERM, then SIGKILL for what is left after `grace`. Returns once all are gone."""
        if not (members := await self.members()):
            return
        self._signal(members, signal.SIGTERM)
        self._signal(members, signal.SIGCONT)  # a stopped process cannot act on the first
        with trio.move_on_after(grace):  # from the signal on, however long the scan took
            await self._gone(members)
            await self.wait()  # for those that clean up after the others
            return
        await self.kill()

    async def kill(self) -> list[Stat]:
        """Returns those that it found, once all are gone."""
        killed: dict[Identity, Stat] = {}
        deadline = None
        while members := await self.members():
            self.strike()
            killed |= {member.identity: member for member in members}
            deadline = deadline or trio.current_time() + _PATIENCE
            with trio.move_on_at(deadline):
                await self._gone(members)
            if trio.current_time() >= deadline:
                break
        if survivors := sorted(one.pid for one in {*killed, *self._out_of_reach} if living(one)):
            log.warning("could not end these processes of a job: %s", survivors[:20])
        return [member for member in killed.values() if member.identity.pid not in survivors]

    def strike(self) -> None:
        """SIGKILL for those of the last scan. Whole groups go first, since no fork can outrun that."""
        if self._family.cgroup and self._group is None:
            self._family.cgroup.kill()
        signal_groups(self.groups(), signal.SIGKILL)
        self._signal(self._last_seen(), signal.SIGKILL)

    def groups(self) -> set[int]:
        """Those in the job's own sessions at the last scan, which can hold nobody else's process."""
        members, leader = self._last_seen(), self._family.leader
        sessions = {member.identity.pid for member in members} | {leader and leader.pid}
        return {member.group for member in members if member.session in sessions} - self._census.spared_groups

    def _last_seen(self) -> list[Stat]:
        return [member for member in self._family.members if self._includes(member)]

    def _includes(self, process: Stat) -> bool:
        return self._group in (None, process.group) and process.identity not in self._out_of_reach

    def _signal(self, members: list[Stat], number: int) -> None:
        # Parents first, so that none sees its child die and starts the next command.
        for member in sorted((one.identity for one in members), key=lambda one: (one.started, one.pid)):
            try:
                if living(member):
                    os.kill(member.pid, number)
            except ProcessLookupError:
                pass
            except PermissionError:  # it went through sudo
                cgroup = self._family.cgroup if self._group is None else None
                if not (cgroup and member.pid in cgroup.pids()):  # which `strike` ends whoever owns it
                    self._out_of_reach.add(member)

    async def _gone(self, members: list[Stat]) -> None:
        for member in members:
            delay = 0.002
            while (now := living(member.identity)) and self._includes(now):
                await trio.sleep(delay)
                delay = min(delay * 2, 0.1)


def signal_groups(groups: set[int], number: int) -> None:
    for group in groups:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(group, number)
