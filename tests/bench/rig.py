"""What the benchmarks share: folders, daemons, and taking turns."""

import os
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, closing, contextmanager
from itertools import count
from pathlib import Path
from statistics import median

import pytest

from tests.harness import ROOT, Daemon
from tests.released import FORMAT_1, unpack

RELEASED = FORMAT_1
RUNNERS = ("embedded", "separate")

_daemon_numbers = count(1)


def sized(number):
    """A twentieth under --smoke."""
    return max(number // 20, 1) if os.environ.get("BENCH_SMOKE") else number


class MissingPeer(Exception):
    """Says what to install."""


class BenchDaemon(Daemon):
    """Knows the daemon's own process, which under a profiler is not the one that was started."""

    def __init__(self, folder, under, runner="embedded"):
        super().__init__(folder)
        self._under, self._is_separate = under, runner == "separate"
        self.pid = None
        self.env.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed copy is compiled

    def prefix(self):
        return shlex.split(self._under.replace("{n}", str(next(_daemon_numbers))))

    def start(self, toml=None, **settings):
        if toml is not None:
            self.configure(toml, **settings)
        if self._is_separate and not self.runner:
            self.start_runner()
        super().start(prefix=self.prefix())
        status = self.get("/api/status")
        self.pid = status["pid"]
        assert not status["errors"], status["errors"][:3]
        assert not self._is_separate or status["runner"] == "separate"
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

    def daemon(self, runner="embedded"):
        """Yet to be started. A separate runner starts with it."""
        return self.enter_context(closing(BenchDaemon(self.folder(), self._under, runner)))

    def released_daemon(self):
        try:
            code = unpack(RELEASED, self.folder())
        except pytest.skip.Exception:
            raise MissingPeer(f"fetch the commit {RELEASED}") from None
        daemon = self.daemon()
        daemon.env["PYTHONPATH"] = str(_compiled(code))
        return daemon

    def versions(self):
        """A daemon of this version and one of the released one, both compiled."""
        _compiled(ROOT)
        return {"triggerd": self.daemon()} | ({} if self.alone else {RELEASED: self.released_daemon()})

    def in_turn(self, measure, sides, rounds):
        """By side, the median of what `measure(sides[side])` gives: a number, or a dict of them.

        The order is reversed every other round, so that a drift in the machine's speed favours no side.
        """
        results = {side: [] for side in sides}
        for number in range(self._rounds or rounds):
            for side in reversed(sides) if number % 2 else sides:
                results[side].append(measure(sides[side]))
        return {side: _median(figures) for side, figures in results.items()}


def _compiled(code):
    subprocess.run([sys.executable, "-m", "compileall", "-q", code / "triggerd", code / "ctl"], check=True)
    return code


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
