"""What a process uses, as the kernel counts it. Its children are left out."""

import os
import re
import time
from pathlib import Path


def _status(pid, field):
    return int(re.search(rf"^{field}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text(), re.MULTILINE)[1])


def resident_mib(pid):
    return _status(pid, "VmRSS") / 1024


def peak_mib(pid):
    return _status(pid, "VmHWM") / 1024


def descriptors(pid):
    return len(os.listdir(f"/proc/{pid}/fd"))


def cpu_seconds(pid):
    """From the clock that clock_getcpuclockid(3) names; /proc counts only in hundredths of a second."""
    return time.clock_gettime(~pid << 3 | 2)


def until_idle(pid, quiet=2.5):
    """Until it has used next to no CPU for longer than the period of its upkeep."""
    before = -1
    while (now := cpu_seconds(pid)) - before > 0.02:
        before = now
        time.sleep(quiet)
