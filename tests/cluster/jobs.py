"""A job that a test leads through its stages, so that a fault can fall between any two."""

import os
from pathlib import Path

from tests.harness import is_alive, wait_for

STAGES = ("first", "second", "third")

# An attempt holds the lock for as long as it lives, so a retry finds out if it is not alone.
SOURCE = f"""
import fcntl, os, pathlib, signal, time

def run(input, ctx):
    own, attempt = pathlib.Path(f"job-{{ctx.run_id}}"), os.environ["TRIGGERD_ATTEMPT"]
    own.mkdir(exist_ok=True)
    with open(own / "starts", "a") as starts:
        print(os.getpid(), file=starts)
    fcntl.flock(lock := open(own / "lock", "w"), fcntl.LOCK_EX | fcntl.LOCK_NB)
    if (input or {{}}).get("stubborn"):
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    for number, stage in enumerate({STAGES}, 1):
        while number > 1 and not (own / f"may-{{stage}}").exists():
            time.sleep(0.02)
        pathlib.Path(os.environ["TRIGGERD_RESULT"]).write_text(f'{{{{"cost_usd": {{number}}}}}}')
        print(stage, flush=True)
        ctx.step(stage)
        (own / f"did-{{stage}}-{{attempt}}").touch()
    return {{"output": "the result", "cost_usd": number}}
"""

CONFIG = """
[agents.default]
handler = "staged.py:run"
pool = "big"
kill_grace = "5m"

[[triggers]]
slug = "once"
pending = true

[[triggers]]
slug = "retried"
pending = true
retries = 1
retry_delay = "10ms"
"""


def start(cluster, toml=""):
    (cluster.folder / "staged.py").write_text(SOURCE)
    return cluster.start(CONFIG + toml)


class StagedJob:
    """Is at its first stage once it is made."""

    def __init__(self, daemon, slug="once", run_id=None, **input):
        self._daemon, self.id = daemon, run_id or daemon.fire(slug, input=input)["id"]
        self._folder = Path(daemon.folder, f"job-{self.id}")
        self.reach("first")
        self.worker = self.run["worker"]

    def reach(self, stage, attempt=1):
        """It needs no daemon."""
        os.makedirs(self._folder, exist_ok=True)
        for each in STAGES[: STAGES.index(stage) + 1]:
            (self._folder / f"may-{each}").touch()
        wait_for((self._folder / f"did-{stage}-{attempt}").exists, f"run {self.id} to reach {stage}")

    @property
    def run(self):
        return self._daemon.run(self.id)

    @property
    def log(self):
        return self._daemon.output(self.id)

    @property
    def steps(self):
        return [step["name"] for step in self.run["steps"]]

    @property
    def pids(self):
        """One for each start."""
        return [int(pid) for pid in (self._folder / "starts").read_text().split()]

    @property
    def is_alive(self):
        return any(map(is_alive, self.pids))

    def ended(self):
        return self._daemon.ended(self.id)

    def check_whole(self):
        """Lets it finish, and finds that it ran once and that nothing of it is lost or doubled."""
        self.reach("third")
        run = self.ended()
        assert (run["status"], run["attempt"], len(self.pids)) == ("completed", 1, 1), run
        assert (run["output"], run["cost_usd"]) == ("the result", 3)
        wait_for(lambda: self.log.endswith("third\n"), "the end of the log")
        assert self.log.split() == self.steps == list(STAGES)
