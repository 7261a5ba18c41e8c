"""What /proc says of one process."""

import os
import time
from contextlib import suppress
from functools import cache
from typing import NamedTuple

TICKS_PER_SECOND = os.sysconf("SC_CLK_TCK")
PAGE = os.sysconf("SC_PAGE_SIZE")


class Identity(NamedTuple):
    """Names one process for as long as the machine is up, which a pid alone does not."""

    pid: int
    started: int  # clock ticks since boot


class Stat(NamedTuple):
    identity: Identity
    name: bytes
    parent: int
    group: int
    session: int
    alive: bool
    threads: int
    resident: int  # bytes
    cpu_ticks: int  # with those of the children that it has waited for


def read(path: str) -> bytes:
    """One of the kernel's files, or nothing if it is gone or closed to us."""
    try:
        fd = os.open(path, os.O_RDONLY)
        try:
            data = os.read(fd, 4096)
            while len(data) >= 2048 and (more := os.read(fd, 2**16)):
                data += more
            return data
        finally:
            os.close(fd)
    except OSError:
        return b""


def write(path: str, value: int | str) -> bool:
    """Whether the kernel took the value."""
    try:
        fd = os.open(path, os.O_WRONLY)
        try:
            os.write(fd, str(value).encode())
        finally:
            os.close(fd)
    except OSError:
        return False
    return True


def number_after(label: bytes, text: bytes) -> int:
    """In a file of lines such as `oom_kill 1` or `Pss: 12 kB`. Zero if there is no such line."""
    rest = (b"\n" + text).partition(b"\n" + label)[2]
    return int(rest.split(maxsplit=1)[0]) if rest else 0


def stat(pid: int) -> Stat | None:
    head, _, tail = read(f"/proc/{pid}/stat").rpartition(b")")
    if len(fields := tail.split(maxsplit=22)) < 22:
        return None
    threads = int(fields[17])
    return Stat(
        Identity(pid, int(fields[19])),
        head.partition(b"(")[2],
        int(fields[1]),
        int(fields[2]),
        int(fields[3]),
        # A process whose first thread has ended shows as a zombie while the others work on.
        fields[0] not in b"ZX" or threads > 1,
        threads,
        int(fields[21]) * PAGE,
        sum(map(int, fields[11:15])),
    )


def identify(pid: int) -> Identity | None:
    return found.identity if (found := stat(pid)) else None


def living(process: Identity) -> Stat | None:
    return found if (found := stat(process.pid)) and found.identity == process and found.alive else None


def current_tick() -> int:
    """The `started` of a process that starts now."""
    return time.clock_gettime_ns(time.CLOCK_BOOTTIME) // (10**9 // TICKS_PER_SECOND)


def variable_of(pid: int, name: bytes) -> str | None:
    """From the environment that the process was started with."""
    _, found, rest = (b"\0" + read(f"/proc/{pid}/environ")).partition(b"\0" + name + b"=")
    return rest.partition(b"\0")[0].decode(errors="replace") if found else None


def proportional_memory(process: Stat) -> int:
    """In bytes, with a shared page split among those who share it."""
    rollup = read(f"/proc/{process.identity.pid}/smaps_rollup")
    if rollup:
        return number_after(b"Pss:", rollup) * 1024
    return now.resident if (now := living(process.identity)) else 0


@cache
def own_tag() -> str:
    """Goes into the names of what this runner makes, so that another can tell when they are abandoned."""
    return "{}_{}".format(*identify(os.getpid()) or (os.getpid(), 0))


def is_abandoned(tag: str) -> bool:
    with suppress(ValueError, TypeError):
        return not living(Identity(*map(int, tag.split("_"))))
    return True
