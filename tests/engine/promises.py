"""The model's own account of what happened, and the promises that the engine's state must keep beside it."""

import logging
from collections import Counter, defaultdict

import msgspec

from triggerd.engine.runs.waits import Waits
from triggerd.engine.triggers.over import newly_over
from triggerd.model.state import day_of
from triggerd.model.vocabulary import AUTOMATIC, BY_HAND

AGENT_LIMITS = {"one": 1, "two": 2}
MEMBERS = {"one": ["one"], "two": ["two"], "both": ["one", "two"]}
AGENTS = "".join(
    f'[agents.{name}]\ncommand = "true"\nconcurrency_limit = {n}\n' for name, n in AGENT_LIMITS.items()
)
AGENTS += '[agents.both]\nsteps = ["one", "two"]\n'
COUNTERS = {
    "waiting": "status = 'queued'",
    "waiting_bytes": "size * (status = 'queued')",
    "in_line": "place IS NOT NULL",
    "promised": "place IS NOT NULL AND starts = 0",
    "running": "status = 'running'",
    "kept": "finished_at IS NOT NULL AND status <> 'skipped'",
    "kept_skipped": "status = 'skipped'",
}


def life(order):
    """Tells apart the triggers that have had one slug."""
    return order.variables["input"]["defined_in_life"]


class Ledger(logging.Handler):
    def __init__(self, rig):
        super().__init__()
        self.rig, self.broken_promises = rig, []
        self.acknowledged, self.cancelled, self.lenders = set(), set(), set()
        self.seen = {}  # each run as it last stood, pruned or not
        self.deliveries, self.children, self.running = {}, {}, {}
        self.begun, self.slots, self.spent = set(), {}, Counter()
        self.failures, self.newest, self.endings = Counter(), {}, {}
        self.approved = {}  # by run, the trigger as it was then
        self.most_retries = Counter()  # by run: an edit takes back no retry that was granted
        self.runs_of_day = defaultdict(set)

    def emit(self, record):
        self.expect(not record.exc_info, f"a fault: {self.format(record)}")

    def expect(self, holds, promise):
        if not holds:
            self.broken_promises.append(promise)

    def clock_moves(self, seconds):
        if abs(seconds) > 60:  # windows and days may have ended
            self.deliveries.clear()
            self.runs_of_day.clear()

    def expect_child_of(self, parent):
        self.lenders.add((parent.run_id, parent.start))

    def spend(self, order, cost):
        self.spent[order.run_id, order.start] += cost
        return self.spent[order.run_id, order.start]

    def ended(self, order, ending):
        self.endings[order.run_id, order.start] = ending["status"]
        self.failures[order.trigger] += ending["status"] != "completed"

    async def delivered(self, life, delivery_id, receipt):
        self.seen |= {run.id: run for run in await self.rig.runs()}
        first = self.seen.get(self.deliveries.get((life, delivery_id)))
        if first and "was removed" in (first.summary or ""):
            self.expect(
                receipt.run_id != first.id, "a run that its trigger's removal cancelled gives its key back"
            )
            del self.deliveries[life, delivery_id]
        elif first:
            self.expect(receipt.status == "duplicate", "one run for each delivery id")
        if receipt.status != "duplicate" and receipt.run_id:
            self.acknowledged.add(receipt.run_id)
            self.deliveries[life, delivery_id] = receipt.run_id

    def started(self, job):
        """Called as a job's work begins, after any gate."""
        order, engine = job.order, self.rig.engine
        trigger, given = engine.triggers[order.trigger], order.variables["input"]
        self.expect((order.run_id, order.start) not in self.begun, "no order starts twice")
        self.begun.add((order.run_id, order.start))
        self.expect(order.run_id not in self.cancelled, "a cancelled run does not start")
        allowed = max(self.most_retries[order.run_id], trigger.retries) + 1
        self.expect(order.attempt <= allowed, "no more attempts than `retries` allows")
        self.expect(given.get("sent_in_life", life(order)) == life(order), "no input reaches a successor")
        if order.scheduled_at:
            run_id = self.slots.setdefault((life(order), order.scheduled_at), order.run_id)
            self.expect(run_id == order.run_id, "one run for each slot")
        if parent := self.children.get(order.run_id):
            finished = self.endings.get((parent.run_id, parent.start)) in ("completed", "failed")
            waits = (
                (each := self.running.get(parent.run_id))
                and each.order is parent
                and not each.channel.stop.requested.is_set()
            )
            self.expect(waits or finished, "a child does not start once its parent was stopped")
        if order.run_id in self.approved or (
            trigger.approval is True and order.source not in BY_HAND and order.start == 1
        ):
            self.expect(self.approved.get(order.run_id) == trigger, "what was approved is what runs")
        self._check_order(order, trigger)
        self._check_limits(order, trigger, engine.config.daemon.workers)
        if order.start == 1 and trigger.max_runs_per_day:
            today = self.runs_of_day[life(order), day_of(self.rig.now, "UTC")]
            self.expect(
                order.source in BY_HAND or len(today) < trigger.max_runs_per_day, "max_runs_per_day holds"
            )
            today.add(order.run_id)
        self.running[order.run_id] = job

    def _check_order(self, order, trigger):
        """Under one definition, since an edit cannot reach back to what ran before it."""
        newest_wins = trigger.overlap in ("latest", "replace")
        if order.source in AUTOMATIC and (newest_wins or trigger.debounce):
            burst = (
                None if newest_wins or not trigger.debounce_key else order.variables["input"].get("branch")
            )
            key = (life(order), repr(trigger), burst)
            newest, mine = self.newest.setdefault(key, (0, set()))
            retried = order.attempt > 1 and order.run_id in mine
            self.expect(not (retried and order.run_id < newest), "no retry goes over a newer run's work")
            self.newest[key] = (max(newest, order.run_id), mine | {order.run_id})

    def _check_limits(self, order, trigger, workers):
        """A parent that has waited for a child may have lent what it holds."""
        others = [
            job.order
            for job in self.running.values()
            if not job.channel.stop.requested.is_set()
            and (job.order.run_id, job.order.start) not in self.lenders
        ]
        own = [each for each in others if life(each) == life(order)]
        self.expect(len(others) < workers, "`workers` holds")
        self.expect(len(own) < (trigger.slots or workers + 1), "a trigger's limit holds")
        for agent in MEMBERS.get(order.agent.name, ()):
            using = [each for each in others if agent in MEMBERS.get(each.agent.name, ())]
            self.expect(len(using) < AGENT_LIMITS[agent], "an agent's limit holds")
        if own and not trigger.slots and order.source != "invoke":
            self.expect(len(others) + 1 < workers, "a trigger with no limit leaves the last worker")

    async def check(self, engine, running):
        runs = {run.id: run for run in await self.rig.runs()}
        for run_id in self.acknowledged - runs.keys():
            self.expect(run_id in self.seen, "what is acknowledged is stored")
        for run in runs.values():
            before = self.seen.get(run.id)
            if run.starts and (trigger := engine.triggers.get(run.trigger)):
                self.most_retries[run.id] = max(self.most_retries[run.id], trigger.retries)
            self.expect(not (before and before.ended) or before.status == run.status, "an ending is final")
            self.expect(not run.ended or run.summary, "every ending says why")
            self.expect((run.status == "running") == (run.id in running), "running means that a job runs")
            spent = sum(cost for (run_id, _), cost in self.spent.items() if run_id == run.id)
            self.expect((run.cost_usd or 0) == spent, "cost is booked as it is known")
            if run.summary and run.summary.startswith("replaced by run"):
                successor = runs.get(int(run.summary.split()[-1]))
                refused = successor and successor.reason == "gate" and not (before and before.ended)
                self.expect(not refused, "nothing is replaced for a fire that its gate refuses")
        self.seen |= runs
        await engine.db.read(lambda tables: self._check_store(engine, tables, runs.values()))
        assert not self.broken_promises, self.broken_promises[0]

    def _check_store(self, engine, tables, runs):
        states = {state.id: state for state in tables.triggers.all()}
        sums = ", ".join(f"sum({test})" for test in COUNTERS.values())
        real = {
            row[0]: row[1:]
            for row in tables.runs.db.execute(f"SELECT trigger_id, {sums} FROM runs GROUP BY 1")
        }
        self.expect(real.keys() <= states.keys(), "no run outlives its trigger's row")
        for state in states.values():
            counted = tuple(getattr(state, name) for name in COUNTERS)
            self.expect(counted == real.get(state.id, (0,) * len(COUNTERS)), "the counters are true")
            self.expect(state.present or not state.waiting, "no run waits for a trigger that is gone")
            if state.over_since is not None:
                unmarked = msgspec.structs.replace(state, over_since=None)
                is_over = newly_over(engine.catalog, [unmarked]) or state.slug not in engine.triggers
                self.expect(is_over, "what is marked as over is")
            self.expect(state.failures_in_row <= self.failures[state.slug], "only a job's own failures count")
        waits, busy = Waits(tables, engine.catalog), any(run.status == "running" for run in runs)
        for run in runs:
            if run.status == "queued":
                self.expect(
                    busy or waits.of(run) not in ("worker", "limit") or run.not_before, "no run is forgotten"
                )
                self.expect(
                    run.waiting_for in (None, "approval") or run.not_before - self.rig.now <= 3600,
                    "no wait is stretched",
                )
