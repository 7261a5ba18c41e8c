"""Whatever is done in whatever order, the stored counters are true and the limits hold."""

import random
from collections import Counter
from contextlib import suppress

import pytest
import trio

from triggerd.model.errors import InvalidValue, TriggerdError
from triggerd.model.run import Outcome

WORKERS, AGENT_LIMIT = 3, 2
LIMITED = f'[agents.limited]\ncommand = "true"\nconcurrency_limit = {AGENT_LIMIT}'
TRIGGERS = {
    "latest": {"pending": True, "overlap": "latest", "retries": 2, "agent": "limited", "keep": 3},
    "replace": {"pending": True, "overlap": "replace", "debounce": "5s", "on_failure": "budget"},
    "budget": {"pending": True, "max_runs_per_day": 9, "concurrency_limit": 2, "agent": "limited"},
    "tick": {"interval": "10s", "catch_up": "all", "retries": 1, "pause_after_failures": 2, "keep": "errors"},
    "idle": {"pending": True, "wake_mode": "idle", "cooldown": "3s", "max_runs": 12, "retries": 1},
}
COUNTERS = {
    "waiting": "status = 'queued'",
    "waiting_bytes": "size * (status = 'queued')",
    "in_line": "place IS NOT NULL",
    "running": "status = 'running'",
    "kept": "finished_at IS NOT NULL AND status <> 'skipped'",
    "kept_skipped": "status = 'skipped'",
}


class Walk:
    """Jobs end when the walk says so, and so start no process."""

    def __init__(self, rig, seed):
        self.rig, self.random, self.jobs = rig, random.Random(seed), []

    async def run_job(self, stop):
        self.jobs.append(stop)
        await stop.requested.wait()
        return Outcome(status=stop.status, summary=stop.summary, cost_usd=0.25)

    async def end_a_job(self):
        if self.jobs:
            stop = self.jobs.pop(self.random.randrange(len(self.jobs)))
            stop.request(self.random.choice(["completed", "failed"]), "ended by the walk")

    async def step(self):
        rig, engine, pick = self.rig, self.rig.engine, self.random
        slug = pick.choice(list(TRIGGERS))
        steps = [
            (8, lambda: rig.event(slug, delivery_id=str(pick.randrange(60)), text="x" * pick.randrange(50))),
            (3, lambda: rig.by_hand(slug)),
            (12, self.end_a_job),
            (3, lambda: self.advance(pick.choice([1, 6, 40, -3]))),
            (1, lambda: engine.cancel(pick.choice([1, *engine.activity.running]), "by the walk")),
            (1, lambda: engine.manage.pause(slug)),
            (2, lambda: engine.manage.resume(slug)),
            (1, lambda: pick.choice([engine.manage.delete, engine.manage.purge])(slug)),
            (2, lambda: engine.manage.restore(slug)),
            (2, lambda: engine.manage.create({"slug": slug} | TRIGGERS[slug])),
            (1, lambda: engine.retention.prune_once(sweep=True)),
        ]
        [(_, step)] = pick.choices(steps, [weight for weight, _ in steps])
        if step is steps[0][1] and slug not in engine.triggers:
            return
        with suppress(TriggerdError, InvalidValue):
            await step()

    async def advance(self, seconds):
        self.rig.now += seconds
        await self.rig.engine.scheduler.fire_due_once()
        await self.rig.engine.waker.wake_due_runs_once()

    def check(self, tables):
        db, states = tables.runs.db, {state.id: state for state in tables.triggers.all()}
        sums = ", ".join(f"sum({test})" for test in COUNTERS.values())
        real = {row[0]: row[1:] for row in db.execute(f"SELECT trigger_id, {sums} FROM runs GROUP BY 1")}
        assert real.keys() <= states.keys(), "runs outlived their trigger's row"
        for slug, state in states.items():
            assert tuple(getattr(state, name) for name in COUNTERS) == real.get(slug, (0,) * len(COUNTERS))
            assert state.present or not state.waiting, f"a run waits for the deleted trigger {slug}"
        running = tables.queue.holders()
        assert len(running) <= WORKERS
        assert sum(run.agent == "limited" for run in running) <= AGENT_LIMIT
        for slug, count in Counter(run.trigger_id for run in running).items():
            assert count <= TRIGGERS[states[slug].slug].get("concurrency_limit", 1)


@pytest.mark.parametrize("at_once", [1, 4])
@pytest.mark.parametrize("seed", [1])
async def test_counters_and_limits_hold_on_a_random_walk(rig, monkeypatch, caplog, seed, at_once):
    walk = Walk(rig, seed)
    monkeypatch.setattr(
        "triggerd.runner.runner.Runner.run", lambda _, order, channel: walk.run_job(channel.stop)
    )
    async with rig.up({"slug": "from-a-file"}, extra=LIMITED, workers=WORKERS, max_queued=6) as engine:
        for slug in sorted(TRIGGERS):
            await engine.manage.create({"slug": slug} | TRIGGERS[slug])
        for _ in range(200):
            async with trio.open_nursery() as nursery:
                for _ in range(at_once):
                    nursery.start_soon(walk.step)
            await engine.db.read(walk.check)
    assert not [record for record in caplog.records if record.exc_info]
