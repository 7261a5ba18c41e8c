"""Figures, their goals, and the table that shows them."""

import os
import platform
import re
import shutil
import sqlite3
import subprocess
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path


@dataclass(frozen=True)
class Goal:
    limit: float
    at_least: bool = False
    of_ratio: bool = False

    def judge(self, row):
        bound = f"{'>=' if self.at_least else '<='} {self.limit:,g}{' x' if self.of_ratio else ''}"
        if (figure := row.ratio if self.of_ratio else row.ours) is None:
            return bound
        met = figure >= self.limit if self.at_least else figure <= self.limit
        return f"{bound}: {'met' if met else 'MISSED'}"


def times(limit, at_least=False):
    return Goal(limit, at_least, of_ratio=True)


@dataclass(frozen=True)
class Row:
    work: str
    unit: str
    ours: float
    beside: str = ""
    theirs: float | None = None
    target: Goal | None = None
    aim: Goal | None = None

    @property
    def ratio(self):
        return self.ours / self.theirs if self.theirs else None

    def cells(self):
        return [
            f"{self.work} ({self.unit})",
            _figure(self.ours),
            self.beside if self.theirs is not None else "",
            _figure(self.theirs),
            "" if self.ratio is None else f"{self.ratio:.2f} x",
            *(goal.judge(self) if goal else "" for goal in (self.target, self.aim)),
        ]


def _figure(value):
    return "" if value is None else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def table(rows):
    """In Markdown."""
    lines = [["Work", "triggerd", "Beside", "Theirs", "Ratio", "Target", "Aim"], *map(Row.cells, rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def machine():
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    versions = [f"Python {platform.python_version()}", f"SQLite {sqlite3.sqlite_version}"]
    for package in ("triggerd", "trio", "hypercorn", "quart", "APScheduler", "SQLAlchemy"):
        with suppress(PackageNotFoundError):
            versions.append(f"{package} {version(package)}")
    if shutil.which("webhook"):
        versions.append(f"webhook {subprocess.check_output(['webhook', '-version'], text=True).split()[-1]}")
    return (
        f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}, {memory:.0f} GiB, "
        f"Linux {platform.release()}, load {os.getloadavg()[0]:.1f} at the start\n{', '.join(versions)}"
    )
