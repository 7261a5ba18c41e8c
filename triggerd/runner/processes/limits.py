"""What a job may use, what it has used, and what the host has to give."""

import os
import resource
from collections.abc import Iterator
from typing import NamedTuple

from msgspec import Struct

from triggerd.model.units import format_size
from triggerd.runner.processes.procfs import number_after, read

CGROUP_ROOT = "/sys/fs/cgroup"
HOST_OUT_OF_MEMORY = "killed because the host ran out of memory; give the job less to do, or set `max_memory`"


class Quota(NamedTuple):
    memory: int | None = None  # bytes
    processes: int | None = None  # threads count too
    cpu: float | None = None  # cores


NO_QUOTA = Quota()


class Usage(Struct):
    """Of the programs of one attempt, which run in turn."""

    peak_memory: int | None = None
    cpu_seconds: float | None = None  # None until a program has run

    def add(self, peak_memory: int, cpu_seconds: float) -> None:
        self.peak_memory = max(self.peak_memory or 0, peak_memory)
        self.cpu_seconds = round((self.cpu_seconds or 0.0) + cpu_seconds, 3)


class HostLimits(NamedTuple):
    """What the runner and all its jobs share, under the limits of its unit or container."""

    memory: int
    tasks: int

    def processes_for(self, quota: Quota) -> int:
        """With no key set a job gets half, so that a fork storm leaves room for the others."""
        return quota.processes or self.tasks // 2


def over_memory(limit: int) -> str:
    return f"killed for using more than max_memory ({format_size(limit)})"


def over_processes(quota: Quota, limit: int) -> str:
    if quota.processes:
        return f"killed for starting more than max_processes ({limit:,}, threads included)"
    return (
        f"killed for starting more than {limit:,} processes and threads, half of what triggerd may have; "
        "set `max_processes` if it needs more"
    )


def find_host_limits() -> HostLimits:
    memory = [number_after(b"MemTotal:", read("/proc/meminfo")) * 1024 or 2**60]
    memory += _inherited("memory", "memory.max", "memory.limit_in_bytes")
    tasks = [int(read(f"/proc/sys/kernel/{name}") or 2**22) for name in ("pid_max", "threads-max")]
    tasks += _inherited("pids", "pids.max", "pids.max")
    if os.geteuid() != 0 and (of_user := resource.getrlimit(resource.RLIMIT_NPROC)[0]) > 0:
        tasks.append(of_user)
    return HostLimits(min(memory), min(tasks))


def own_cgroups() -> dict[str, str]:
    """This process's path by controller. That of cgroup v2 is under the empty name."""
    lines = (line.split(":", 2) for line in os.fsdecode(read("/proc/self/cgroup")).splitlines())
    return {name: path for _, names, path in lines for name in names.split(",")}


def _inherited(controller: str, v2_file: str, v1_file: str) -> Iterator[int]:
    """The limits on this process's cgroup and on those above it."""
    paths = own_cgroups()
    root, name = (f"{CGROUP_ROOT}/{controller}", v1_file) if controller in paths else (CGROUP_ROOT, v2_file)
    parts = paths.get(controller, paths.get("", "")).rstrip("/").split("/")
    for depth in range(len(parts)):
        if (value := read(f"{root}{'/'.join(parts[: depth + 1])}/{name}").strip()).isdigit():
            yield int(value)
