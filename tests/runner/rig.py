"""Runs jobs through a real Runner, in the engine's place."""

import itertools
import os

import pytest
import trio

from triggerd.model.definitions.agent import Agent
from triggerd.model.definitions.settings import Settings
from triggerd.runner.attempt import Channel
from triggerd.runner.order import Order
from triggerd.runner.reports import GatePassed, Prompted, Stepped, Warned
from triggerd.runner.runner import Runner
from triggerd.runner.stop import Stop

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can run a job as another user")


async def until(condition):
    with trio.fail_after(30):
        while not (result := condition()):
            await trio.sleep(0.01)
    return result


class Rig:
    def __init__(self, folder):
        self.folder = folder
        self.runner = Runner(folder / "state", str(folder / "control.sock"))
        self.agents, self.secrets, self.reports = {}, {}, []
        self.max_log = Settings().max_log
        self.invoke = None
        self._ids = itertools.count(1)

    def agent(self, name=None, **keys):
        keys = {key: tuple(value) if isinstance(value, list) else value for key, value in keys.items()}
        self.agents[name] = Agent(name=name, folder=str(self.folder), **keys)
        return self.agents[name]

    def order(self, command=None, *, prompt=None, gate=None, variables=None, run=None, **keys):
        """`run` holds further fields of the order. Each order gets a new `self.stop`."""
        self.stop = Stop()
        self.last = Order(
            **{"run_id": next(self._ids), "trigger": "job", "source": "manual"} | (run or {}),
            agent=self.agent(command=command, **keys),
            members=self.agents,
            prompt=prompt,
            gate=gate,
            variables=variables or {},
            secrets=self.secrets,
            hidden=frozenset(self.secrets),
            max_log=self.max_log,
            max_body=Settings().max_body,
        )
        return self.last

    async def carry_out(self, order):
        channel = Channel(stop=self.stop, report=self.reports.append, invoke=self.invoke)
        return await self.runner.run(order, channel)

    async def run(self, command=None, **keys):
        return await self.carry_out(self.order(command, **keys))

    async def cancel_when_ready(self, command=None, **keys):
        """Run a job, and cancel it once it has made the file `ready`."""
        order = self.order(command, **keys)

        async def cancel():
            await until((self.folder / "ready").exists)
            self.stop.request("cancelled", "cancelled by hand")

        async with trio.open_nursery() as nursery:
            nursery.start_soon(cancel)
            return await self.carry_out(order)

    def reported(self, kind):
        return [report for report in self.reports if isinstance(report, kind)]

    @property
    def steps(self):
        return [(step.name, step.data) for step in self.reported(Stepped)]

    @property
    def prompts(self):
        return [report.prompt for report in self.reported(Prompted)]

    @property
    def gate_outputs(self):
        return [report.output for report in self.reported(GatePassed)]

    @property
    def warnings(self):
        return [report.warning for report in self.reported(Warned)]

    async def log(self, offset=0):
        """Of the latest job."""
        return b"".join([chunk async for chunk in self.runner.logs.read(self.last.run_id, offset, None)])

    def script(self, name, text):
        path = self.folder / name
        path.write_text(text)
        path.chmod(0o755)
        return str(path)

    def pids(self):
        return [int(pid) for pid in (self.folder / "pids").read_text().split()]
