"""Jobs that start no process, and end when and how a test says."""

from dataclasses import dataclass

import trio
import trio.testing

from triggerd.model.run import Outcome
from triggerd.runner.attempt import Channel
from triggerd.runner.order import Order
from triggerd.runner.reports import GatePassed


@dataclass(eq=False)
class ScriptedJob:
    order: Order
    channel: Channel
    outcome: Outcome | None = None

    def end(self, status="completed", **fields):
        self.outcome = Outcome(status=status, **{"summary": status} | fields)
        self.channel.stop.request(status, "")


class ScriptedJobs:
    """A gate says no to an input with `refuse`."""

    def __init__(self, monkeypatch):
        self.running, self.started = {}, []
        self.on_work = lambda job: None
        monkeypatch.setattr("triggerd.runner.runner.Runner.run", lambda _, *given: self._run(*given))

    async def _run(self, order, channel):
        if order.gate:
            if (order.variables["input"] or {}).get("refuse"):
                return Outcome(status="skipped", reason="gate", summary="the gate said no")
            channel.report(GatePassed(""))
            if order.gate_only:
                return Outcome(status="completed")
        job = self.running[order.run_id] = ScriptedJob(order, channel)
        self.started.append(order)
        self.on_work(job)
        try:
            await channel.stop.requested.wait()
        finally:
            del self.running[order.run_id]
        return job.outcome or Outcome(status=channel.stop.status, summary=channel.stop.summary)


async def quiet(engine):
    """Returns once nothing more follows from what has happened."""
    before, calm = None, 0
    while calm < 2:
        await trio.testing.wait_all_tasks_blocked()
        changes = await engine.db.write(lambda tx: tx.runs.db.total_changes)
        before, calm = changes, calm + 1 if changes == before else 0
