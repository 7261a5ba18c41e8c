"""A small process beside the worker that kills its jobs if it cannot: when it is killed, frozen or too late.

Without it, a job could still be running when the daemon gives its run up and tries it again elsewhere.
"""

import logging
import os
import select
import signal
import struct
import time
from contextlib import suppress
from pathlib import Path

import trio

from triggerd.runner.runner import Runner

log = logging.getLogger(__name__)

_DEADLINE = struct.Struct("d")
_NEVER = float("inf")


def uptime() -> float:
    """Unlike the monotonic clock, it counts a suspension, as the daemon does."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class Warden:
    def __init__(self, runner: Runner, home: Path) -> None:
        """It forks, so it must come before any thread or event loop."""
        theirs, self._pipe = os.pipe()
        self._pid = os.fork()
        if self._pid == 0:
            try:
                os.close(self._pipe)
                _keep_watch(theirs, runner, home)
            except BaseException:
                log.exception("the process that ends a lost worker's jobs has failed")
            finally:
                os._exit(0)
        os.close(theirs)
        os.set_blocking(self._pipe, False)

    def postpone(self, deadline: float) -> None:
        with suppress(OSError):
            os.write(self._pipe, _DEADLINE.pack(deadline))

    def dismiss(self) -> None:
        os.close(self._pipe)
        with suppress(ChildProcessError):
            os.waitpid(self._pid, 0)


def _keep_watch(pipe: int, runner: Runner, home: Path) -> None:
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    deadline = _NEVER
    while True:
        if select.select([pipe], [], [], min(max(deadline - uptime(), 0), 1))[0]:
            if not (news := os.read(pipe, 512 * _DEADLINE.size)):
                if home.exists():  # a worker that has drained removes it
                    trio.run(runner.kill_jobs)
                    runner.remove_inputs()
                return
            [deadline] = _DEADLINE.unpack(news[-_DEADLINE.size :])
        elif uptime() >= deadline:
            trio.run(runner.kill_jobs)
            deadline = _NEVER
