"""10,000 schedules, for triggerd and for APScheduler.

Like for like is APScheduler with its SQLAlchemy job store on SQLite, since that too knows after a restart
what is due. Its in-memory store, which does not, is shown beside it.
"""

import random
import subprocess
import sys
import time
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import product
from pathlib import Path

from tests.bench.rig import MissingPeer, sized, until_ready

COUNT = sized(10_000)
DURABLE, IN_MEMORY = "APScheduler, SQLite", "APScheduler, in memory"


def expressions():
    """All different, so that no cache helps, and none due for months."""
    month = (time.gmtime().tm_mon + 5) % 12 + 1
    moments = random.Random(1).sample(list(product(range(60), range(24), range(1, 29))), COUNT)
    return [f"{minute} {hour} {day} {month} *" for minute, hour, day in moments]


def as_toml():
    return "".join(
        f'[[triggers]]\nslug = "job-{number}"\ncron = "{expression}"\ncommand = ["true"]\n\n'
        for number, expression in enumerate(expressions())
    )


def as_list(bench):
    if not (find_spec("apscheduler") and find_spec("sqlalchemy")):
        raise MissingPeer("install this project's extra `bench`")
    path = bench.folder() / "schedules"
    path.write_text("\n".join(expressions()))
    return path


@contextmanager
def apscheduler(folder, *arguments):
    """Its process, once it is ready."""
    command, process = (
        [sys.executable, "-P", Path(__file__).with_name("apscheduler_peer.py"), *arguments],
        None,
    )
    try:
        with until_ready(folder) as notify:
            process = subprocess.Popen(command, env=notify)
        yield process
    finally:
        if process:
            process.kill()
            process.wait()
