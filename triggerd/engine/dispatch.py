"""Chooses the runs to start. It goes last in a transaction, so a fire and its start share one commit."""

from collections.abc import Callable, Iterator
from typing import Any

from msgspec import Struct

from triggerd.engine.activity import Activity
from triggerd.engine.admission import over_budget
from triggerd.engine.capacity import Capacity, Slot
from triggerd.engine.catalog import Catalog, InForce
from triggerd.engine.intake import as_outcome
from triggerd.engine.outcomes import Outcomes
from triggerd.model.run import Outcome, Run
from triggerd.model.state import TriggerState, day_of
from triggerd.model.trigger import Trigger
from triggerd.model.vocabulary import BY_HAND
from triggerd.store.line import Holder
from triggerd.store.tables import Transaction

MAX_PER_PASS = 256  # a spent budget can turn away a whole queue, and one commit must stay short
_PAGE = 8


class Claim(Struct, frozen=True):
    """A run whose start is committed, with the definitions that were in force."""

    run: Run
    trigger: Trigger
    catalog: Catalog
    payload: bytes
    previous: dict[str, Any]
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
        catalog = self._in_force.catalog
        if not tx.may_start_runs or not catalog.config.daemon.enabled:
            return
        running = tx.line.holders()
        awaited = tx.line.awaited() if running else []
        capacity = Capacity(catalog.config, running, {run.parent_id or 0 for run in awaited})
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
            capacity.take(Holder(run.id, run.trigger, run.agent, run.parent_id if run.awaited else None))
            gate_output = tx.notes.latest(run.id, "gate") if run.attempt > 1 else None
            previous = tx.triggers.previous(run.trigger)
            tx.after_commit(
                self._begin, Claim(run, trigger, catalog, tx.runs.payload(run.id), previous, gate_output)
            )

    def _candidates(
        self, tx: Transaction, catalog: Catalog, capacity: Capacity, awaited: list[Run]
    ) -> Iterator[tuple[Trigger, TriggerState, Run]]:
        """Lazily, since each start changes what else has room."""
        for child in awaited:  # ahead of the line, whose head may be waiting for the parent's slot
            trigger = catalog.triggers.get(child.trigger)
            due = child.status == "queued" and child.not_before is None
            if due and trigger and capacity.has_room(trigger, awaited=True):
                state = tx.triggers.get(child.trigger)
                if state and not _holds_back(trigger, state):
                    yield trigger, state, child
        if self.draining:
            return

        patient: list[tuple[Trigger, TriggerState]] = []
        wanted: set[Slot] = set()  # agents that other work waits for
        for state in _in_turn(tx, capacity):
            if (trigger := catalog.triggers.get(state.slug)) is None:
                continue  # its definition is broken, so its runs wait for the mended one
            if trigger.wake_mode == "idle":
                patient.append((trigger, state))
            elif capacity.has_room(trigger):
                yield from _next_run(tx, trigger, state)
            elif not _holds_back(trigger, state):
                wanted.update(capacity.agent_slots(trigger.slug, trigger.agent_name))
        for trigger, state in patient:
            if wanted.isdisjoint(
                capacity.agent_slots(trigger.slug, trigger.agent_name)
            ) and capacity.has_room(trigger):
                yield from _next_run(tx, trigger, state)


def _in_turn(tx: Transaction, capacity: Capacity) -> Iterator[TriggerState]:
    """While a worker is free. A trigger that is served moves to the back, and so comes up again."""
    after = (-1, "")
    while capacity.has_free_worker() and (page := tx.triggers.in_turn(after, _PAGE)):
        for state in page:
            if not capacity.has_free_worker():
                return
            after = (state.turn, state.slug)
            yield state


def _holds_back(trigger: Trigger, state: TriggerState) -> bool:
    return bool(state.paused) or not trigger.enabled


def _next_run(
    tx: Transaction, trigger: Trigger, state: TriggerState
) -> Iterator[tuple[Trigger, TriggerState, Run]]:
    first = tx.line.first_by_hand if _holds_back(trigger, state) else tx.line.first
    if run := first(trigger.slug):
        yield trigger, state, run


def _refusal(tx: Transaction, trigger: Trigger, state: TriggerState, run: Run) -> Outcome | None:
    """Budgets are checked again at the start, since earlier runs have spent in the meantime."""
    if run.source in BY_HAND:
        return None
    if run.attempt == 1:
        return as_outcome(skip) if (skip := over_budget(trigger, state, tx.now)) else None
    # A retry is no further run, so only its cost can stop it. It then ends as its last attempt did.
    if skip := over_budget(trigger, state, tx.now, promised=-state.day_runs):
        last = tx.notes.latest(run.id, "attempt")
        summary = f"{last['summary']} (not tried again: {skip.why})"
        return Outcome(status=last["status"], exit_code=last["exit_code"], summary=summary)
    return None
