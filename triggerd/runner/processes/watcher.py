"""Measures running jobs, and kills one that passes its limits or is about to exhaust the host."""

import logging
import math
import os
import resource
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import trio
from msgspec import Struct

from triggerd.model.units import format_size
from triggerd.runner.processes.census import Census, ProcessFamily
from triggerd.runner.processes.limits import HostLimits, Quota, over_memory, over_processes
from triggerd.runner.processes.procfs import (
    PAGE,
    TICKS_PER_SECOND,
    Identity,
    living,
    number_after,
    proportional_memory,
    read,
    write,
)
from triggerd.runner.processes.tree import Tree, signal_groups

log = logging.getLogger(__name__)

_TICK = 0.1
_SLOWEST = 1.0  # between looks at a job that has no limit, on a quiet host
_LAST_RESERVE = 2**27  # bytes of the host's memory, or a sixteenth of it if that is less
_OOM_HANDICAP = 200  # of 1000: the kernel takes any job before a daemon that is under a fifth of the memory
_OOM_STEP = 25
_CROWD = 8  # processes


class WatchedJob(Struct, eq=False):
    """What is known of one running job."""

    family: ProcessFamily
    quota: Quota
    since: float
    due: float
    breach: str | None = None  # the summary, once it has been killed
    memory: int = 0
    peak_memory: int = 0
    resident: int = 0  # the plain sum over its processes
    resident_when_exact: int = 0
    steady_looks: int = 0  # since it last grew
    oom_scores: dict[Identity, int] = {}


class Watcher:
    """One task looks after all jobs, and only while there are any. A short job never sees it."""

    def __init__(self, census: Census, host: HostLimits) -> None:
        self._census, self._host = census, host
        self._watches: set[WatchedJob] = set()
        self._running = False
        own_score = int(read("/proc/self/oom_score_adj") or 0)
        self._protected = own_score < 0
        self._oom_score = min(max(own_score, 0) + _OOM_HANDICAP, 1000)
        self._own_peak = 0

    def add(self, family: ProcessFamily, quota: Quota) -> WatchedJob:
        now = trio.current_time()
        self._watches.add(watch := WatchedJob(family, quota, now, now + _TICK / 2))
        if self._protected and family.leader:  # which a job must not inherit even until the first look
            write(f"/proc/{family.leader.pid}/oom_score_adj", self._oom_score)
        if not self._running:
            self._running = True
            trio.lowlevel.spawn_system_task(self._watch_all)
        return watch

    def remove(self, watch: WatchedJob) -> None:
        self._watches.discard(watch)

    def breach(self, watch: WatchedJob, reaped: resource.struct_rusage | None = None) -> str | None:
        """The summary for a job that has passed a limit."""
        quota, most = watch.quota, self._host.processes_for(watch.quota)
        cgroup = watch.family.cgroup
        if found := watch.breach or (cgroup and cgroup.breach(quota, most)):
            return found
        if quota.memory and max(watch.peak_memory, self._largest(reaped)) > quota.memory:
            # Under a cgroup the kernel is the judge: it does not charge a job for libraries in the cache.
            return None if cgroup and cgroup.peak_memory else over_memory(quota.memory)
        return over_processes(quota, most) if watch.family.tasks > most else None

    def used(self, watch: WatchedJob, reaped: resource.struct_rusage | None) -> tuple[int, float]:
        """The peak memory and the CPU seconds of a job that has ended."""
        cgroup = watch.family.cgroup
        peak = (cgroup and cgroup.peak_memory) or max(watch.peak_memory, self._largest(reaped))
        if not peak and reaped:  # too short to be seen: go by the pages that it touched
            peak = min(reaped.ru_minflt * PAGE, reaped.ru_maxrss * 1024)
        if cgroup:
            return peak, cgroup.cpu_seconds
        waited_for = reaped.ru_utime + reaped.ru_stime if reaped else 0.0
        return peak, max(waited_for, watch.family.cpu_ticks / TICKS_PER_SECOND)

    def _largest(self, reaped: resource.struct_rusage | None) -> int:
        """The peak of the job's largest process, or zero: a child starts out with its parent's figure."""
        peak = reaped.ru_maxrss * 1024 if reaped else 0
        if peak > self._own_peak:
            self._own_peak = number_after(b"VmHWM:", read("/proc/self/status")) * 1024 + 2**21
        return peak if peak > self._own_peak else 0

    async def _watch_all(self) -> None:
        try:
            seen, rested, surge = _vitals(), 0.0, False
            while self._watches:
                await trio.sleep(_TICK / 5 if surge else _TICK)
                vitals, now = _vitals(), trio.current_time()
                eaten, forked = seen.available - vitals.available, vitals.tasks - seen.tasks
                storm = forked > self._host.tasks // 32
                surge = storm or eaten > self._host.memory // 32
                routine = now > rested and any(now >= watch.due for watch in self._watches)
                if not (surge or routine or (vitals.available < vitals.reserve and now > rested)):
                    continue
                # Forks multiply, so there is no telling how long those can wait.
                urgent = storm or (surge and vitals.available - 3 * eaten < vitals.reserve)
                with self._holding(self._suspects(urgent, pressed=surge or vitals.crowded)):
                    await self._census.refresh()
                    seen, began = _vitals() if urgent else vitals, time.thread_time()
                    exhausted = seen.available < seen.reserve
                    self._look(exact=exhausted or not surge, exhausted=exhausted)
                # However many processes there are, routine looks take a twentieth of the time at most.
                rested = trio.current_time() + 20 * (self._census.cost + time.thread_time() - began)
        except Exception:  # which would otherwise take the whole runner down
            log.exception("jobs are not watched until the next one starts, through a fault in triggerd")
        finally:
            self._running = False

    def _suspects(self, urgent: bool, *, pressed: bool) -> list[ProcessFamily]:
        """Those that could outrun a look. A cgroup shares the cores out by job, so none with one can."""
        growing = (watch.family for watch in self._watches if watch.steady_looks < 3)
        return [
            family
            for family in growing
            if not family.cgroup and (urgent or (pressed and len(family.members) >= _CROWD))
        ]

    @contextmanager
    def _holding(self, families: list[ProcessFamily]) -> Iterator[None]:
        """Sixty busy processes leave the runner a sixtieth of a core, and would win any race with a scan."""
        groups = {family.leader.pid for family in families if family.leader and living(family.leader)}
        groups = groups.union(*(Tree(self._census, family).groups() for family in families))
        signal_groups(groups, signal.SIGSTOP)
        try:
            yield
        finally:
            signal_groups(groups, signal.SIGCONT)

    def _look(self, *, exact: bool, exhausted: bool) -> None:
        now = trio.current_time()
        for watch in self._watches:
            limited = watch.quota.memory or watch.quota.processes
            watch.due = now if limited else now + min((now - watch.since) / 4, _SLOWEST)
            _measure(watch, exact)
            if summary := self.breach(watch):
                self._kill(watch, summary)
        if exhausted and self._watches:
            # Left to the kernel, the host would first thrash, and then lose one process at a time.
            largest = max(self._watches, key=lambda watch: watch.memory)
            if largest.memory > self._host.memory // 4 and not largest.breach:
                self._kill(
                    largest,
                    f"killed at {format_size(largest.memory)}, as the largest job on a host that was running "
                    "out of memory; give it less to do, or set `max_memory`",
                )
        for watch in self._watches:
            if not watch.breach:
                self._rank(watch)

    def _kill(self, watch: WatchedJob, summary: str) -> None:
        """With no grace, in which it would only take more."""
        watch.breach = summary
        Tree(self._census, watch.family).strike()

    def _rank(self, watch: WatchedJob) -> None:
        """The kernel kills the largest process. Have it weigh each one as its whole job."""
        scores = {}
        for member in watch.family.members:
            others = max(watch.memory - member.resident, 0) * 1000 // self._host.memory
            score = scores[member.identity] = min(self._oom_score + others - others % _OOM_STEP, 1000)
            if score != watch.oom_scores.get(member.identity):
                write(f"/proc/{member.identity.pid}/oom_score_adj", score)
        watch.oom_scores = scores


def _measure(watch: WatchedJob, exact: bool) -> None:
    """The plain sum counts a shared page many times. The exact one is slow, so it waits for a reason."""
    sizes = {member.identity.pid: member.resident for member in watch.family.members}
    # Between vfork and exec a child has its parent's very memory, and shows the same size to the page.
    members = [member for member in watch.family.members if member.resident != sizes.get(member.parent)]
    limit = watch.quota.memory or math.inf
    resident = sum(member.resident for member in members)
    watch.steady_looks = 0 if resident > watch.resident else watch.steady_looks + 1
    watch.resident = resident
    changed = abs(resident - watch.resident_when_exact) > watch.resident_when_exact // 16
    if len(members) < 2:
        watch.memory = resident
    elif (exact and changed) or resident > limit:
        watch.memory = sum(map(proportional_memory, members))
        if watch.memory > limit:  # one that exits during the sum hands its share on, to be counted again
            watch.memory = sum(map(proportional_memory, members))
    elif changed:
        watch.memory, watch.resident_when_exact = resident, 0  # will do for ranking, but is no peak
        return
    watch.resident_when_exact = resident if changed else watch.resident_when_exact
    watch.peak_memory = max(watch.peak_memory, watch.memory)


class _Vitals(NamedTuple):
    available: int  # bytes, with swap
    reserve: int  # below which the host counts as out of memory
    tasks: int
    crowded: bool = False  # many processes want each core


def _vitals() -> _Vitals:
    memory = read("/proc/meminfo")
    available = (number_after(b"MemAvailable:", memory) + number_after(b"SwapFree:", memory)) * 1024
    reserve = min(number_after(b"MemTotal:", memory) * 1024 // 16, _LAST_RESERVE)
    runnable, _, tasks = (read("/proc/loadavg") or b"0 0 0 0/0").split()[3].partition(b"/")
    return _Vitals(available, reserve, int(tasks), int(runnable) > _CROWD * len(os.sched_getaffinity(0)))
