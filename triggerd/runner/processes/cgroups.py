"""A cgroup for each job, where systemd has delegated one to the runner.

UNIT/runner      the runner itself, since a cgroup with controllers below it can hold no process
UNIT/jobs/MARK   one job
"""

import errno
import logging
import os
import subprocess
from contextlib import suppress
from pathlib import Path

from triggerd.runner.processes.limits import (
    CGROUP_ROOT,
    HOST_OUT_OF_MEMORY,
    HostLimits,
    Quota,
    over_memory,
    over_processes,
    own_cgroups,
)
from triggerd.runner.processes.procfs import is_abandoned, number_after, read, write

log = logging.getLogger(__name__)

_LEAF = "runner"
_CONTROLLERS = ("cpu", "memory", "pids")
_CPU_PERIOD = 100_000  # microseconds
_MOST_PIDS = 2**22  # that the kernel accepts as a limit
_ROOM_TO_START = 8  # processes


class Cgroup:
    def __init__(self, path: str) -> None:
        self.path = path

    def admit(self, pid: int) -> None:
        write(f"{self.path}/cgroup.procs", pid)

    def pids(self) -> list[int]:
        return [int(pid) for pid in self._read("cgroup.procs").split()]

    @property
    def populated(self) -> bool:
        return bool(number_after(b"populated ", self._read("cgroup.events")))

    @property
    def peak_memory(self) -> int:
        """Zero before Linux 5.19."""
        return int(self._read("memory.peak") or 0)

    @property
    def cpu_seconds(self) -> float:
        return number_after(b"usage_usec ", self._read("cpu.stat")) / 1e6

    def breach(self, quota: Quota, most_processes: int) -> str | None:
        """The limit that the kernel has held the job to, as a summary."""
        if number_after(b"oom_kill ", events := self._read("memory.events")):
            own_limit = number_after(b"oom ", events)
            return over_memory(quota.memory) if quota.memory and own_limit else HOST_OUT_OF_MEMORY
        # A fork that a limit further up refused is counted here too.
        refused = number_after(b"max ", self._read("pids.events"))
        if refused and int(self._read("pids.peak") or most_processes) >= most_processes:
            return over_processes(quota, most_processes)
        return None

    def kill(self) -> None:
        write(f"{self.path}/cgroup.kill", 1)

    def remove(self) -> bool:
        """False while a process is in it."""
        with suppress(OSError):
            os.rmdir(self.path)
            return True
        for folder, _, _ in os.walk(self.path, topdown=False):  # a job can make cgroups of its own
            with suppress(OSError):
                os.rmdir(folder)
        return not os.path.exists(self.path)

    def _read(self, name: str) -> bytes:
        return read(f"{self.path}/{name}")


class Cgroups:
    def __init__(self, folder: str, host: HostLimits) -> None:
        self._folder, self._host = folder, host
        self.controllers = controllers_in(folder)
        self._occupied: list[Cgroup] = []  # by what their jobs left running
        self._most_tasks = host.tasks - min(host.tasks // 8, 128)  # the rest is for the runner's threads
        write(f"{folder}/pids.max", self._most_tasks)

    def create(self, mark: str, quota: Quota) -> Cgroup:
        # Entering a cgroup passes over its limit, so the job would start only to fail at its first fork.
        if int(read(f"{self._folder}/pids.current") or 0) + _ROOM_TO_START > self._most_tasks:
            raise OSError(errno.EAGAIN, os.strerror(errno.EAGAIN))
        os.mkdir(path := f"{self._folder}/{mark}")
        settings: dict[str, int | str] = {
            "memory.oom.group": 1,  # half a job is of no use
            "pids.max": min(self._host.processes_for(quota), _MOST_PIDS),
        }
        if quota.memory:
            settings |= {"memory.max": quota.memory, "memory.swap.max": 0}
        if quota.cpu:
            settings["cpu.max"] = f"{round(quota.cpu * _CPU_PERIOD)} {_CPU_PERIOD}"
        for name, value in settings.items():
            write(f"{path}/{name}", value)
        return Cgroup(path)

    def record_in(self, home: Path) -> None:
        """For whoever clears up after this runner, and for `doctor`. Either may be in another unit."""
        with suppress(OSError):
            (home / "cgroup").write_bytes(os.fsencode(self._folder))

    def release(self, cgroup: Cgroup) -> None:
        """Remove it, now or at a later call once it is empty. Each call tries two of the earlier ones."""
        tried, self._occupied = [*self._occupied[:2], cgroup], self._occupied[2:]
        self._occupied += [each for each in tried if not each.remove()]

    def release_abandoned(self) -> None:
        held = {cgroup.path for cgroup in self._occupied}
        for entry in list(os.scandir(self._folder)):
            if entry.is_dir() and entry.path not in held and is_abandoned(entry.name.rpartition(".")[2]):
                self.release(Cgroup(entry.path))


def recorded_in(home: Path) -> str | None:
    """The folder that holds the cgroups of that runner's jobs."""
    return os.fsdecode(read(f"{home}/cgroup")) or None


def controllers_in(folder: str | None) -> frozenset[str]:
    return frozenset(read(f"{folder}/cgroup.subtree_control").decode().split() if folder else ())


def controllers_for(state_dir: Path) -> frozenset[str]:
    """Those that jobs get. A record outlives its runner, but the cgroup that it names goes with the unit."""
    homes = (state_dir, *state_dir.glob("runners/*"))
    return frozenset().union(*(controllers_in(recorded_in(home)) for home in homes))


def find_cgroup(folder: str | None, mark: str) -> Cgroup | None:
    return Cgroup(path) if folder and os.path.isdir(path := f"{folder}/{mark}") else None


def claim_cgroups(host: HostLimits) -> Cgroups | None:
    """None, with nothing touched, unless this process's cgroup is delegated and is triggerd's alone."""
    path = own_cgroups().get("", "/")
    if os.path.basename(path) in (_LEAF, ".control"):  # a successor, or started by systemd's ExecReload=
        path = os.path.dirname(path)
    unit = CGROUP_ROOT + path
    offered = read(f"{unit}/cgroup.controllers").decode().split()
    if path == "/" or not offered:
        return None
    occupants = Cgroup(unit).pids()
    if not all(map(_runs_our_program, occupants)) or not _is_delegated(unit):
        return None
    try:
        for name in (_LEAF, "jobs"):
            os.makedirs(f"{unit}/{name}", exist_ok=True)
        for pid in (*occupants, os.getpid()):
            Cgroup(f"{unit}/{_LEAF}").admit(pid)
        for folder in (unit, f"{unit}/jobs"):
            with open(f"{folder}/cgroup.subtree_control", "w") as control:
                control.write(" ".join(f"+{name}" for name in _CONTROLLERS if name in offered))
    except OSError as error:
        log.warning(
            "jobs get no cgroups: cannot use %s (%s); add it to ReadWritePaths=", unit, error.strerror
        )
        return None
    return Cgroups(f"{unit}/jobs", host)


def _is_delegated(folder: str) -> bool:
    """Being able to write there proves nothing: root always is, and so is a user under their own systemd."""
    for attribute in ("user.delegate", "trusted.delegate"):
        with suppress(OSError):
            return os.getxattr(folder, attribute) == b"1"
    # An older systemd leaves no such mark, and neither does a user's own.
    name = os.path.basename(folder)
    if not (name.endswith(".service") and "INVOCATION_ID" in os.environ and os.access(folder, os.W_OK)):
        return False
    manager = "--user" if "/user@" in folder else "--system"
    with suppress(OSError, subprocess.SubprocessError):
        asked = ["systemctl", manager, "show", "--property=Delegate,ControlGroup", "--", name]
        shown = os.fsdecode(subprocess.run(asked, capture_output=True, timeout=20).stdout).splitlines()
        return {"Delegate=yes", f"ControlGroup={folder.removeprefix(CGROUP_ROOT)}"} <= set(shown)
    return False


def _runs_our_program(pid: int) -> bool:
    try:
        return os.path.samefile(f"/proc/{pid}/exe", "/proc/self/exe")
    except OSError as error:
        return error.errno == errno.ENOENT  # it has gone
