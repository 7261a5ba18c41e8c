"""Finds every process of a job in /proc, and ends them."""

import logging
import os
import signal
import time
from contextlib import suppress
from typing import NamedTuple

import trio

log = logging.getLogger(__name__)

_TICK = 10**9 // os.sysconf("SC_CLK_TCK")  # in nanoseconds
_PATIENCE = 10.0  # with a process that outlives SIGKILL, as one does in a hung disk read


class Identity(NamedTuple):
    """Names one process for as long as the machine is up, which a pid alone does not."""

    pid: int
    started: int  # clock ticks since boot


class Stat(NamedTuple):
    identity: Identity
    parent: int
    session: int
    alive: bool


def stat(pid: int) -> Stat | None:
    try:
        fd = os.open(f"/proc/{pid}/stat", os.O_RDONLY)
        try:
            fields = os.read(fd, 1024).rpartition(b")")[2].split(maxsplit=20)
        finally:
            os.close(fd)
        # A process whose first thread has ended shows as a zombie while the others work on.
        alive = fields[0] not in b"ZX" or int(fields[17]) > 1
        return Stat(Identity(pid, int(fields[19])), int(fields[1]), int(fields[3]), alive)
    except (OSError, IndexError):
        return None


def identify(pid: int) -> Identity | None:
    return found.identity if (found := stat(pid)) else None


def current_tick() -> int:
    """The `started` of a process that starts now."""
    return time.clock_gettime_ns(time.CLOCK_BOOTTIME) // _TICK


class Tree:
    """A job's first process, whatever carries its marker, and their descendants and sessions."""

    def __init__(self, marker: bytes, leader: Identity | None) -> None:
        self._marker = b"\0" + marker + b"\0"
        self._leader = leader
        self._known = {leader} if leader else set()  # kept, because ancestry is lost as parents die
        self._out_of_reach: set[Identity] = set()

    async def end(self, grace: float) -> None:
        """SIGTERM, then SIGKILL for what is left after `grace`. Returns once all are gone."""
        with trio.move_on_after(grace):
            members = await self._members()
            self._signal(members, signal.SIGTERM)
            self._signal(members, signal.SIGCONT)  # a stopped process cannot act on the first
            while members:
                await self._gone(members)
                members = await self._members()  # those that clean up after the others
        with trio.move_on_after(_PATIENCE):
            # A scan can miss a process that is forking or between two programs, so it takes two to be sure.
            while members := await self._members() or await self._members():
                self._signal(members, signal.SIGKILL)
                await self._gone(members)
        if survivors := sorted(member.pid for member in self._known if _is_alive(member)):
            log.warning("could not end these processes of a job: %s", survivors)

    async def _members(self) -> set[Identity]:
        members = await trio.to_thread.run_sync(self._scan)
        self._known |= members
        return members - self._out_of_reach

    def _scan(self) -> set[Identity]:
        table = {
            int(name): found for name in os.listdir("/proc") if name.isdigit() and (found := stat(int(name)))
        }
        # A job may have started this very daemon, which then carries the job's marker.
        pid = os.getpid()
        while spared := table.pop(pid, None):
            pid = spared.parent
        found_now = {
            pid for pid, each in table.items() if each.identity in self._known or self._is_marked(pid)
        }
        roots = set(found_now)
        if self._leader and any(table[pid].session == self._leader.pid for pid in found_now):
            roots.add(self._leader.pid)  # the job's session, even if the process that opened it is gone
        members: set[int] = set()
        while roots:
            members |= roots
            roots = {pid for pid, each in table.items() if each.parent in roots or each.session in roots}
            roots -= members
        return {table[pid].identity for pid in members if pid in table and table[pid].alive}

    def _is_marked(self, pid: int) -> bool:
        try:
            with open(f"/proc/{pid}/environ", "rb", buffering=0) as file:
                return self._marker in b"\0" + file.readall()
        except OSError:
            return False

    def _signal(self, members: set[Identity], number: int) -> None:
        # Parents first, so that none sees its child die and starts the next command.
        for member in sorted(members, key=lambda member: (member.started, member.pid)):
            try:
                _send(member, number)
            except PermissionError:  # it went through sudo
                self._out_of_reach.add(member)

    async def _gone(self, members: set[Identity]) -> None:
        for member in members - self._out_of_reach:
            delay = 0.002
            while _is_alive(member):
                await trio.sleep(delay)
                delay = min(delay * 2, 0.05)


def _is_alive(process: Identity) -> bool:
    return (found := stat(process.pid)) is not None and found.identity == process and found.alive


def _send(process: Identity, number: int) -> None:
    with suppress(ProcessLookupError):
        if _is_alive(process):
            os.kill(process.pid, number)
