"""A stateful model: any flow-control keys, anything done in any order, and the promises checked after each step.

The engine and SQLite are real. Jobs are scripted, and both clocks move only when a rule moves them.
"""

import itertools
import logging
import shutil
import tempfile
import threading
from collections import defaultdict
from concurrent.futures import Future
from contextlib import suppress
from functools import wraps
from pathlib import Path

import pytest
import trio
import trio.testing
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from tests.engine.promises import AGENTS, Ledger
from tests.engine.rig import Rig
from tests.engine.scripted import ScriptedJobs, quiet
from triggerd.model.errors import InvalidValue, TriggerdError
from triggerd.model.fire import Fire, Payload
from triggerd.model.run import CapReached, NoResources, ProviderLimit
from triggerd.runner.processes.spawning import reset_inherited_signals
from triggerd.runner.reports import Spent

IN_FILE, BY_API = ["a", "b"], ["c"]
SLUGS = st.sampled_from(IN_FILE + BY_API)
CHOICES = {
    "agent": ["one", "two", "both"],
    "concurrency_limit": [1, 2],
    "overlap": ["latest", "replace", "skip", "queue"],
    "retries": [1, 2],
    "retry_on": [[75]],
    "debounce": ["5s"],
    "debounce_key": ["{{ input.branch }}"],
    "cooldown": ["3s"],
    "dedupe_key": ["{{ input.key }}", "{{ input.absent }}"],
    "gate": ["true"],
    "filter": ["input.branch = 0"],
    "max_runs": [6],
    "max_runs_per_day": [2, 5],
    "max_cost_per_day": [2],
    "pause_after_failures": [2],
    "on_failure": IN_FILE,
    "on_success": IN_FILE,
    "wake_mode": ["idle"],
    "approval": [True, "input.branch = 1"],
    "approval_timeout": ["1h"],
    "limit_wait": ["1m"],
    "keep": [2, "errors"],
    "enabled": [False],
    "interval": ["30s"],
}
COMMON = (
    "retries",
    "overlap",
    "concurrency_limit",
    "debounce",
    "agent",
    "dedupe_key",
    "pause_after_failures",
)
ENDINGS = [
    {"status": "failed", "exit_code": 75},
    {"status": "completed"},
    {"status": "failed", "exit_code": 1},
    {"status": "timed_out"},
    {"status": "failed", "cause": ProviderLimit()},
    {"status": "failed", "cause": NoResources()},
    {"status": "failed", "cause": CapReached()},
]


@st.composite
def trigger_keys(draw):
    names = draw(st.sets(st.sampled_from(COMMON), min_size=2, max_size=5))
    names |= draw(st.sets(st.sampled_from(sorted(CHOICES)), max_size=4))
    keys = {name: draw(st.sampled_from(CHOICES[name])) for name in sorted(names)}
    return keys | ({"catch_up": "all"} if "interval" in keys else {"pending": True})


def step(action):
    """Runs a rule on the engine's thread, lets things settle, and checks the promises."""

    @wraps(action)
    def run(self, *args, **kwargs):
        async def act_and_check():
            with suppress(TriggerdError, InvalidValue):
                await action(self, *args, **kwargs)
            await quiet(self.rig.engine)
            await self.ledger.check(self.rig.engine, self.jobs.running)

        trio.from_thread.run(act_and_check, trio_token=self.token)

    return run


class Model(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.patches = pytest.MonkeyPatch()
        self.rig = Rig(Path(tempfile.mkdtemp(dir="/dev/shm" if Path("/dev/shm").is_dir() else None)))
        reset_inherited_signals()  # which the runner cannot do from another thread
        self.rig.patience = float("inf")
        self.jobs, self.ledger = ScriptedJobs(self.patches), Ledger(self.rig)
        self.jobs.on_work = self.ledger.started
        self.in_file, self.broken, self.lives = {}, None, itertools.count(1)
        self.life_of = defaultdict(lambda: next(self.lives))
        self.daemon = None
        logging.getLogger("triggerd").addHandler(self.ledger)
        ready = Future()
        self.thread = threading.Thread(
            target=lambda: trio.run(self._host, ready, clock=trio.testing.MockClock())
        )
        self.thread.start()
        self.token = ready.result()

    async def _host(self, ready):
        async with trio.open_nursery() as self.nursery:
            ready.set_result(trio.lowlevel.current_trio_token())
            await trio.sleep_forever()

    async def _live(self, task_status):
        stop, gone = trio.Event(), trio.Event()
        async with self.rig.up_until_a_crash():
            task_status.started((stop, gone))
            await stop.wait()
            if not self.crashing:
                await self.rig.engine.drain(trio.CancelScope(deadline=-1))
        gone.set()

    async def _stop(self, crash):
        self.crashing, (stop, gone), self.daemon = crash, self.daemon, None
        stop.set()
        await gone.wait()

    def _configure(self, **settings):
        entries = [self._entry(slug, keys) for slug, keys in self.in_file.items()]
        self.rig.configure([*entries, {"slug": "bystander"}], AGENTS, **settings)

    def _entry(self, slug, keys):
        typo = {"colour": "red"} if slug == self.broken else {}
        return keys | typo | {"slug": slug, "input": {"defined_in_life": self.life_of[slug]}}

    def _job(self, pick):
        return self.jobs.running[sorted(self.jobs.running)[pick % len(self.jobs.running)]]

    def _payload(self, slug, **input):
        return Payload(input={"sent_in_life": self.life_of[slug], **input}, input_name="body")

    @initialize(keys=st.tuples(trigger_keys(), trigger_keys(), trigger_keys()), workers=st.integers(1, 4))
    @step
    async def start(self, keys, workers):
        self.in_file = dict(zip(IN_FILE, keys, strict=False))
        self._configure(workers=workers, max_queued=8)
        self.daemon = await self.nursery.start(self._live)
        await self.rig.engine.manage.create(self._entry("c", keys[-1]))

    @rule(
        slug=SLUGS,
        sends=st.lists(
            st.tuples(st.integers(0, 5), st.integers(0, 3), st.integers(0, 1), st.sampled_from([0, 0, 0, 1])),
            min_size=1,
            max_size=4,
        ),
    )
    @step
    async def deliver(self, slug, sends):
        for delivery, key, branch, refuse in sends if slug in self.rig.engine.triggers else ():
            payload = self._payload(slug, key=key, branch=branch, refuse=refuse)
            fire = Fire(source="webhook", payload=payload, delivery_id=f"d{delivery}")
            receipt = await self.rig.engine.fire(self.rig.engine.triggers[slug], fire)
            await self.ledger.delivered(self.life_of[slug], fire.delivery_id, receipt)
            await quiet(self.rig.engine)

    @rule(slug=SLUGS)
    @step
    async def fire_by_hand(self, slug):
        fire = Fire(source="manual", payload=self._payload(slug))
        self.ledger.acknowledged.add((await self.rig.engine.fire_by_request(slug, fire)).run_id)

    @precondition(lambda self: self.jobs.running)
    @rule(slug=SLUGS, pick=st.integers(0, 3))
    @step
    async def await_a_child(self, slug, pick):
        parent = self._job(pick).order
        fire = Fire(source="manual", payload=self._payload(slug), parent_id=parent.run_id, awaited=True)
        self.ledger.expect_child_of(parent)
        receipt = await self.rig.engine.fire_by_request(slug, fire)
        self.ledger.children[receipt.run_id] = parent

    @precondition(lambda self: self.jobs.running)
    @rule(pick=st.integers(0, 3), ending=st.sampled_from(ENDINGS), then_wait=st.sampled_from([0, 6, 11]))
    @step
    async def end_a_job(self, pick, ending, then_wait):
        job = self._job(pick)
        has_provider = job.order.agent.name != "default" or "cause" not in ending
        self.ledger.ended(job.order, ending := ending if has_provider else ENDINGS[0])
        job.end(**ending)
        await quiet(self.rig.engine)
        await self.rig.advance(then_wait)

    @rule(slug=SLUGS, endings=st.lists(st.sampled_from(ENDINGS[:2]), min_size=2, max_size=3))
    @step
    async def deliver_and_end_in_turn(self, slug, endings):
        """Single steps seldom make this sequence, in which a retry meets a newer run."""
        for ending in endings if slug in self.rig.engine.triggers else ():
            payload = self._payload(slug, key=next(self.lives), branch=0)
            receipt = await self.rig.engine.fire(
                self.rig.engine.triggers[slug], Fire(source="webhook", payload=payload)
            )
            await self.rig.advance(5)
            await quiet(self.rig.engine)
            if job := self.jobs.running.get(receipt.run_id):
                self.ledger.ended(job.order, ending)
                job.end(**ending)
                await quiet(self.rig.engine)
        await self.rig.advance(11)

    @precondition(lambda self: self.jobs.running)
    @rule(pick=st.integers(0, 3))
    @step
    async def spend(self, pick):
        job = self._job(pick)
        job.channel.report(Spent(self.ledger.spend(job.order, 1.0), None))

    @rule(seconds=st.sampled_from([6, 11, 45, 1, 3600, -20, 3 * 86400, -3 * 86400]))
    @step
    async def move_the_clock(self, seconds):
        self.ledger.clock_moves(seconds)
        await self.rig.advance(seconds)
        self.rig.engine.activity.runs_due.ring()  # as its own timer would, within a second

    @rule(slug=SLUGS, verb=st.sampled_from(["pause", "resume", "resume"]))
    @step
    async def pause_or_resume(self, slug, verb):
        await getattr(self.rig.engine.manage, verb)(slug)

    @rule(pick=st.integers(0, 9))
    @step
    async def cancel(self, pick):
        if unfinished := [run.id for run in await self.rig.runs() if not run.ended]:
            await self.rig.engine.cancel(run_id := unfinished[pick % len(unfinished)], "by hand")
            self.ledger.cancelled.add(run_id)

    @rule(pick=st.integers(0, 9), approves=st.sampled_from([True, True, False]))
    @step
    async def decide(self, pick, approves):
        if asking := [run for run in await self.rig.runs() if run.waiting_for == "approval"]:
            run, decisions = asking[pick % len(asking)], self.rig.engine.decisions
            if approves:
                self.ledger.approved[run.id] = self.rig.engine.triggers.get(run.trigger)
            await (decisions.approve(run.id, "user") if approves else decisions.reject(run.id, "user", None))

    @rule(slug=st.sampled_from(IN_FILE), keys=st.none() | trigger_keys(), comes_back=st.booleans())
    @step
    async def reload(self, slug, keys, comes_back):
        """With new keys, or without the trigger."""
        before, self.broken = self.in_file.pop(slug, None), None
        for version in [keys, *([before] if comes_back and not keys else [])]:
            self.in_file |= {slug: version} if version else {}
            self._configure()
            await self.rig.engine.registry.reload()

    @rule(keys=trigger_keys(), verb=st.sampled_from(["purge", "delete"]))
    @step
    async def remove_and_make_again(self, keys, verb):
        manage = self.rig.engine.manage
        with suppress(TriggerdError, InvalidValue):
            await getattr(manage, verb)("c")
        if verb == "delete":
            await manage.restore("c")
        else:
            del self.life_of["c"]
            await manage.create(self._entry("c", keys))

    @rule(crash=st.booleans(), broken=st.sampled_from([None, None, *IN_FILE]))
    @step
    async def restart(self, crash, broken):
        await self._stop(crash)
        self.broken = broken
        self._configure()
        self.daemon = await self.nursery.start(self._live)

    @rule()
    @step
    async def prune(self):
        await self.rig.engine.retention.prune_once(sweep=True)

    def teardown(self):
        async def finish():
            if self.daemon:
                await self._stop(crash=True)
            self.nursery.cancel_scope.cancel()

        with suppress(trio.RunFinishedError):
            trio.from_thread.run(finish, trio_token=self.token)
        self.thread.join()
        logging.getLogger("triggerd").removeHandler(self.ledger)
        self.patches.undo()
        shutil.rmtree(self.rig.folder)
