"""Chooses the runs to start. It goes last in a transaction, so a fire and its start share one commit."""

from collections.abc import Callable, Iterator

from msgspec import Struct

from triggerd.engine.activity import Activity
from triggerd.engine.admission import over_budget, over_cost_budget
from triggerd.engine.capacity import Capacity, Slot
from triggerd.engine.catalog import Catalog, InForce
from triggerd.engine.intake import as_outcome
from triggerd.engine.outcomes import Outcomes
from triggerd.engine.versions import lane_of
from triggerd.model.run import Outcome, Run
from triggerd.model.state import TriggerState, day_of
from triggerd.model.trigger import Trigger
from triggerd.model.vocabulary import BY_HAND
from triggerd.store.line import Holder
from triggerd.store.tables import Transaction
from triggerd.store.triggers import Previous

MAX_PER_PASS = 256  # a spent budget can turn away a whole queue, and one commit must stay short
_PAGE = 8

Candidate = tuple[Trigger, TriggerState, Run]


class Claim(Struct, frozen=True):
    """A run whose start is committed, with the definitions that were in force."""

    run: Run
    trigger: Trigger
    catalog: Catalog
    payload: bytes
    previous: Previous
    gate_output: str | None  # from an earlier attempt


class Dispatcher:
    def __init__(
        self,
        in_force: InForce,
        activity: Activity,
        outcomes: Outcomes,
        begin: Callable[[Claim], None],
        turn: int,
    ) -> None:
        self.draining = False  # only the children of running parents still start
        self._in_force = in_force
        self._activity = activity
        self._outcomes = outcomes
        self._begin = begin
        self._turn = turn

    def start_due_runs(self, tx: Transaction) -> None:
        catalog = self._in_force.for_writes
        if not tx.may_start_runs or not catalog.config.daemon.enabled:
            return
        running = tx.line.holders()
        awaited = tx.line.awaited() if running else []
        if not awaited and len(running) >= catalog.config.daemon.workers:
            return
        capacity = Capacity(catalog.config, running, {run.awaited_by or 0 for run in awaited})
        for count, (trigger, state, run) in enumerate(self._candidates(tx, catalog, capacity, awaited)):
            if count == MAX_PER_PASS:
                tx.after_commit(self._activity.runs_due.ring)
                return
            self._turn += 1
            day = day_of(tx.now, trigger.zone)
            if refusal := _refusal(tx, trigger, state, run):
                tx.triggers.charge(trigger.slug, day, turn=self._turn)
                self._outcomes.end(tx, run, refusal)
                tx.after_commit(self._activity.runs_due.ring)  # the run behind it may be free to go
                continue
            tx.triggers.charge(trigger.slug, day, runs=int(run.attempt == 1), turn=self._turn)
            run = tx.runs.start(run, trigger.agent_name, tx.now)
            capacity.take(Holder(run.id, run.trigger, run.agent, run.awaited_by))
            gate_output = tx.notes.latest(run.id, "gate") if run.attempt > 1 else None
            previous = tx.triggers.previous(run.trigger)
            tx.after_commit(
                self._begin, Claim(run, trigger, catalog, tx.runs.payload(run.id), previous, gate_output)
            )

    def _candidates(
        self, tx: Transaction, catalog: Catalog, capacity: Capacity, awaited: list[Run]
    ) -> Iterator[Candidate]:
        """Lazily, since each start changes what else has room."""
        for child in sorted(
            awaited, key=lambda run: run.id
        ):  # ahead of the line, whose head may be waiting for the parent's slot
            trigger = catalog.triggers.get(child.trigger)
            due = child.status == "queued" and child.not_before is None
            if due and trigger and capacity.has_room(trigger, awaited=True):
                state = tx.triggers.get(child.trigger)
                if state and (child.source in BY_HAND or not _holds_back(trigger, state)):
                    yield trigger, state, child
        if not self.draining:
            yield from _from_the_lines(tx, catalog, capacity)


def _from_the_lines(tx: Transaction, catalog: Catalog, capacity: Capacity) -> Iterator[Candidate]:
    closed: set[str] = set()  # lanes that need no second look, however many triggers wait in them
    wanted: set[Slot] = set()  # agents that work waits for
    patient: list[Candidate] = []
    for state in _in_turn(tx, capacity, closed):
        trigger = catalog.triggers.get(
            state.slug
        )  # absent while it is broken: its runs wait for the mended one
        if trigger is None or lane_of(trigger) in closed:
            continue
        first = tx.line.first_by_hand if _holds_back(trigger, state) else tx.line.first
        if (run := first(trigger.slug)) is None:
            continue
        if trigger.wake_mode == "idle":
            patient.append((trigger, state, run))
            closed.add(lane_of(trigger))
        elif capacity.has_room(trigger):
            yield trigger, state, run
        else:
            wanted.update(capacity.agent_slots(trigger.slug, trigger.agent_name))
            if not capacity.agent_has_room(trigger):
                closed.add(lane_of(trigger))
    for trigger, state, run in patient:
        agents = capacity.agent_slots(trigger.slug, trigger.agent_name)
        if wanted.isdisjoint(agents) and capacity.has_room(trigger):
            yield trigger, state, run


def _in_turn(tx: Transaction, capacity: Capacity, closed: set[str]) -> Iterator[TriggerState]:
    """While a worker is free. A trigger that is served moves to the back, and so comes up again."""
    after = (-1, "")
    while capacity.has_free_worker() and (page := tx.triggers.in_turn(after, closed, _PAGE)):
        for state in page:
            if not capacity.has_free_worker():
                return
            after = (state.turn, state.slug)
            yield state


def _holds_back(trigger: Trigger, state: TriggerState) -> bool:
    return bool(state.paused) or not trigger.enabled


def _refusal(tx: Transaction, trigger: Trigger, state: TriggerState, run: Run) -> Outcome | None:
    """Budgets are checked again at the start, since earlier runs have spent in the meantime."""
    if run.source in BY_HAND:
        return None
    if run.attempt == 1:
        return as_outcome(skip) if (skip := over_budget(trigger, state, tx.now)) else None
    # A retry is no further run, so only its cost can stop it. It then ends as its last attempt did.
    if skip := over_cost_budget(trigger, state, tx.now):
        last = tx.notes.latest(run.id, "attempt")
        summary = f"{last['summary']} (not tried again: {skip.why})"
        return Outcome(status=last["status"], exit_code=last["exit_code"], summary=summary)
    return None
