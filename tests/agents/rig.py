"""Runs jobs through a real Runner, in the engine's place."""

import itertools
import os

import pytest
import trio

from triggerd.agents.job import Job, Stop
from triggerd.agents.runner import Runner
from triggerd.model.agent import Agent
from triggerd.model.config import Config
from triggerd.model.run import Run
from triggerd.model.settings import Settings

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can run a job as another user")


def a_run(**fields):
    blank = dict.fromkeys(Run.__struct_fields__)
    return Run(
        **blank | {"id": 1, "trigger": "job", "source": "manual", "status": "running", "attempt": 1} | fields
    )


async def until(condition):
    with trio.fail_after(30):
        while not (result := condition()):
            await trio.sleep(0.01)
    return result


class Rig:
    def __init__(self, folder):
        self.folder = folder
        self.runner = Runner(folder / "state", str(folder / "control.sock"))
        self.agents, self.secrets, self.steps, self.prompts = {}, {}, [], []
        self.max_log = Settings().max_log
        self.gate_outputs = []
        self.invoke = None
        self._ids = itertools.count(1)

    def agent(self, name=None, **keys):
        keys = {key: tuple(value) if isinstance(value, list) else value for key, value in keys.items()}
        self.agents[name] = Agent(name=name, folder=str(self.folder), **keys)
        return self.agents[name]

    def job(self, command=None, *, prompt=None, gate=None, variables=None, run=None, **keys):
        self.last = Job(
            run=a_run(**run or {"id": next(self._ids)}),
            agent=self.agent(command=command, **keys),
            config=Config(path="", agents=self.agents, daemon=Settings(max_log=self.max_log)),
            prompt=prompt,
            gate=gate,
            variables=variables or {},
            secret=self.secrets.get,
            hidden=frozenset(self.secrets),
            stop=Stop(),
            record_prompt=self.prompts.append,
            record_gate=self.gate_outputs.append,
            record_step=lambda name, data: self.steps.append((name, data)),
            invoke=self.invoke,
        )
        return self.last

    async def run(self, command=None, **keys):
        return await self.runner.run(self.job(command, **keys))

    async def cancel_when_ready(self, command=None, **keys):
        """Run a job, and cancel it once it has made the file `ready`."""
        job = self.job(command, **keys)

        async def cancel():
            await until((self.folder / "ready").exists)
            job.stop.request("cancelled", "cancelled by hand")

        async with trio.open_nursery() as nursery:
            nursery.start_soon(cancel)
            return await self.runner.run(job)

    async def log(self, offset=0):
        """Of the latest job."""
        return b"".join([chunk async for chunk in self.runner.logs.read(self.last.run.id, offset, None)])

    def script(self, name, text):
        path = self.folder / name
        path.write_text(text)
        path.chmod(0o755)
        return str(path)

    def pids(self):
        return [int(pid) for pid in (self.folder / "pids").read_text().split()]
