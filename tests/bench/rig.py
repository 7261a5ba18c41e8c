"""What the benchmarks share: folders, daemons, and taking turns."""

import os
import shlex
import signal
import socket
import tempfile
import time
from contextlib import ExitStack, closing, contextmanager
from itertools import count
from pathlib import Path
from statistics import median

from tests.harness import Daemon

_daemon_numbers = count(1)


class MissingPeer(Exception):
    """Says what to install."""


class BenchDaemon(Daemon):
    """Knows the daemon's own process, which under a profiler is not the one that was started."""

    def __init__(self, folder, under):
        super().__init__(folder)
        self._under = under
        self.pid = None
        self.env.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed copy is compiled

    def prefix(self):
        return shlex.split(self._under.replace("{n}", str(next(_daemon_numbers))))

    def start(self, toml=None, **settings):
        super().start(toml, prefix=self.prefix(), **settings)
        status = self.get("/api/status")
        self.pid = status["pid"]
        assert not status["errors"], status["errors"][:3]
        return self

    def stop(self, how=signal.SIGTERM):
        os.kill(self.pid or self.process.pid, how)
        return self.process.wait(120)


class Bench(ExitStack):
    """One benchmark's options. Leaving it stops and removes all that the benchmark made."""

    def __init__(self, rounds, under, alone):
        super().__init__()
        self._rounds, self._under, self.alone = rounds, under, alone

    def folder(self):
        # Not /tmp: that is often in memory, where a sync costs nothing.
        return Path(self.enter_context(tempfile.TemporaryDirectory(prefix="td-", dir="/var/tmp")))

    def daemon(self):
        """Yet to be started."""
        return self.enter_context(closing(BenchDaemon(self.folder(), self._under)))

    def in_turn(self, measure, sides, rounds):
        """By side, the median of what `measure(sides[side])` gives: a number, or a dict of them.

        The order is reversed every other round, so that a drift in the machine's speed favours no side.
        """
        results = {side: [] for side in sides}
        for number in range(self._rounds or rounds):
            for side in reversed(sides) if number % 2 else sides:
                results[side].append(measure(sides[side]))
        return {side: _median(figures) for side, figures in results.items()}


def _median(figures):
    if isinstance(figures[0], dict):
        return {name: median(each[name] for each in figures) for name in figures[0]}
    return median(figures)


def milliseconds(work, *args):
    began = time.perf_counter()
    work(*args)
    return (time.perf_counter() - began) * 1000


@contextmanager
def until_ready(folder):
    """Gives the variable that names a notify socket; the block ends when a program says there that it is ready."""
    path = folder / "notify.sock"
    path.unlink(missing_ok=True)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notify:
        notify.bind(str(path))
        notify.settimeout(600)
        yield {"NOTIFY_SOCKET": str(path)}
        while b"READY=1" not in notify.recv(4096):
            pass
