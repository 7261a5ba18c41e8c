"""Chooses the runs to start. It goes last in a transaction, so a fire and its start share one commit."""

from collections.abc import Callable, Iterator

import msgspec
from msgspec import Struct

from triggerd.engine.activity import Activity
from triggerd.engine.conversations.turns import rivals_of
from triggerd.engine.dispatching.capacity import Slot
from triggerd.engine.dispatching.runners import Runners
from triggerd.engine.runs.lifecycle import Lifecycle
from triggerd.engine.runs.transitions import Cancelled, Chosen, refusal
from triggerd.engine.runs.waits import Waits
from triggerd.engine.triggers.catalog import Catalog, InForce
from triggerd.engine.triggers.versions import lane_of, lanes_of_agent
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.fire import Payload
from triggerd.model.run import Outcome, Run
from triggerd.model.state import TriggerState
from triggerd.model.vocabulary import BY_HAND
from triggerd.runner.links.link import Assignment
from triggerd.store.queries.conversations import Conversation
from triggerd.store.queries.queue import Holder
from triggerd.store.queries.triggers import Previous
from triggerd.store.tables import Transaction

MAX_PER_PASS = 256  # a spent budget can turn away a whole queue, and one commit must stay short
_PAGE = 8

Candidate = tuple[Trigger, TriggerState, Run]


class Started(Struct, frozen=True):
    """A run whose start is committed, with the definitions that were in force."""

    run: Run
    assignment: Assignment
    trigger: Trigger
    catalog: Catalog
    payload: Payload | bytes  # as stored, unless it has just arrived
    previous: Previous
    gate_output: str | None  # from an earlier start
    unpushed: Outcome | None  # how the agent ended, if an earlier attempt failed only to push
    conversation: Conversation | None


class Dispatcher:
    def __init__(
        self,
        in_force: InForce,
        activity: Activity,
        lifecycle: Lifecycle,
        runners: Runners,
        begin: Callable[[Started], None],
        turn: int,
    ) -> None:
        self.draining = False  # only the children of running parents still start
        self._in_force = in_force
        self._activity = activity
        self._lifecycle = lifecycle
        self._runners = runners
        self._begin = begin
        self._turn = turn

    def start_due_runs(self, tx: Transaction) -> None:
        catalog = self._in_force.for_writes
        if not tx.may_start_runs or not catalog.config.daemon.enabled:
            return
        if catalog.has_replacers and not self.draining:
            self._replace_running_runs(tx, catalog)
        waits = Waits(tx, catalog, self._runners.workers)
        if not (waits.awaited or catalog.pools) and len(waits.holders) >= catalog.config.daemon.workers:
            return
        for count, (trigger, state, run) in enumerate(self._candidates(tx, catalog, waits)):
            if count == MAX_PER_PASS:
                tx.after_commit(self._activity.runs_due.ring)
                return
            run = self._start(
                tx, waits, (trigger, state, run), Chosen(limited_until=waits.limited_until(trigger))
            )
            self._turn += 1
            tx.triggers.amend(state.id, turn=self._turn)
            if run.status == "running":
                waits.capacity.take(Holder(run.id, run.trigger_id, run.agent, run.awaited_by, run.worker))

    def _start(self, tx: Transaction, waits: Waits, candidate: Candidate, chosen: Chosen) -> Run:
        trigger, _, run = candidate
        catalog, worker = self._in_force.for_writes, None
        awaited = any(
            each.id == run.id or (each.behind and each.conversation_id == run.conversation_id)
            for each in waits.awaited
        )
        if pool := catalog.config.pool_of(trigger):
            worker = waits.capacity.best_worker(pool, awaited=awaited, home=waits.home_of(run))
            assignment = worker and self._runners.assign_to(worker, run)
        else:
            assignment = self._runners.assign(awaited=awaited)
        if assignment is None:
            return run  # its runner has gone since the pass began
        run = self._lifecycle.apply(tx, run, chosen)
        if run.status != "running":
            tx.after_commit(self._activity.runs_due.ring)  # the run behind it may be free to go
            return run
        if self._runners.links[assignment.link].outlives_daemon:
            tx.assignments.add(run.id, assignment.link, assignment.runner, assignment.order_id)
        if pool or run.pool:
            run = tx.runs.amend(run, pool=pool, worker=worker.name if worker else None)
        gate_output = tx.notes.latest(run.id, "gate") if run.starts > 1 else None
        unpushed = tx.notes.latest(run.id, "unpushed") if run.attempt > 1 else None
        work = msgspec.convert(unpushed, Outcome) if unpushed else None
        payload = tx.deliveries.get(run.id) or tx.runs.payload(run.id)
        previous = tx.triggers.previous(run.trigger)
        if run.approved_version and (shown := tx.notes.latest(run.id, "previous")):
            previous = Previous(shown["summary"], msgspec.json.encode(shown["output"]))
        conversation = tx.conversations.get(run.conversation_id) if run.conversation_id else None
        if conversation and conversation.worker != run.worker:
            conversation = tx.conversations.move(conversation, run.worker)
        tx.after_commit(
            self._begin,
            Started(run, assignment, trigger, catalog, payload, previous, gate_output, work, conversation),
        )
        return run

    def _replace_running_runs(self, tx: Transaction, catalog: Catalog) -> None:
        """`overlap = "replace"` cancels only for a run that will start: one that nothing holds or refuses.

        Its gate is asked first, beside the run that it may replace, and for one run of a trigger at a time.
        """
        waits = Waits(tx, catalog, self._runners.workers)
        for run in tx.queue.replacing():
            facts = self._lifecycle.facts(tx, run)
            trigger, state, in_line = (
                facts.trigger,
                facts.state,
                run.status == "queued" and not run.not_before,
            )
            if not (trigger and in_line) or waits.hold_on(trigger, state) or tx.runs.get(run.id) != run:
                continue
            running = [each for each in rivals_of(tx, run, trigger) if each.status == "running"]
            older = [each for each in running if each.id < run.id and not each.gate_only]
            fits = not trigger.overlaps_by_conversation and state.running + state.in_line <= (
                trigger.slots or 0
            )
            if trigger.overlap != "replace" or not older or fits:
                tx.runs.amend(run, replaces=False)
            elif facts.lacks_approval or refusal(run, facts, Chosen()):
                self._start(tx, waits, (trigger, state, run), Chosen())
            elif not trigger.gate or tx.notes.latest(run.id, "gate") is not None:
                tx.runs.amend(run, replaces=False)
                self._lifecycle.apply(tx, older[0], Cancelled(f"replaced by run {run.id}"))
            elif not any(each.gate_only for each in running):
                self._start(tx, waits, (trigger, state, run), Chosen(gate_only=True))

    def _candidates(self, tx: Transaction, catalog: Catalog, waits: Waits) -> Iterator[Candidate]:
        """Lazily, since each start changes what else has room."""
        # Awaited children go ahead of the line, whose head may be waiting for the parent's slot.
        # So does the run that such a child is behind in its conversation.
        for awaited in sorted(waits.awaited, key=lambda run: run.id):
            child = (tx.queue.first_in(awaited.conversation_id or 0) if awaited.behind else None) or awaited
            if child.status == "queued" and child.not_before is None:
                facts = self._lifecycle.facts(tx, child)
                trigger, state = facts.trigger, facts.state
                has_room = trigger and waits.capacity.has_room(trigger, state.id, awaited=True)
                has_room = trigger and has_room and self._runners.has_room(trigger, awaited=True)
                has_room = trigger and has_room and not waits.awaits_its_home(trigger, child, awaited=True)
                if trigger and has_room and (child.source in BY_HAND or not waits.hold_on(trigger, state)):
                    yield from _if_unmoved(tx, (trigger, state, child))
        if not self.draining:
            yield from _from_the_lines(tx, catalog, waits, self._runners)


def _from_the_lines(tx: Transaction, catalog: Catalog, waits: Waits, runners: Runners) -> Iterator[Candidate]:
    capacity = waits.capacity
    closed: set[str] = set()  # lanes that need no second look, however many triggers wait in them
    wanted: set[Slot] = set()  # agents that work waits for
    patient: list[Candidate] = []
    for state in _in_turn(tx, catalog, waits, closed):
        trigger = catalog.triggers.get(
            state.slug
        )  # absent while it is broken: its runs wait for the mended one
        if trigger is None or lane_of(trigger) in closed or not runners.has_room(trigger, awaited=False):
            continue
        first = tx.queue.first_by_hand if waits.hold_on(trigger, state) else tx.queue.first
        if (pool := catalog.config.pool_of(trigger)) and not capacity.free_worker(pool):
            closed.add(lane_of(trigger))
            continue
        if (run := first(state.id)) is None or waits.awaits_its_home(trigger, run):
            continue
        if trigger.wake_mode == "idle":
            patient.append((trigger, state, run))
            closed.add(lane_of(trigger))
        elif capacity.has_room(trigger, state.id):
            yield trigger, state, run
        else:
            wanted.update(capacity.agent_slots(state.id, trigger.agent_name))
            if capacity.full_agents(trigger, state.id) and capacity.is_below_own_limit(trigger, state.id):
                closed.add(lane_of(trigger))
                capacity.reserve(trigger)
    for trigger, state, run in patient:
        if waits.awaits_its_home(trigger, run):
            continue
        if wanted.isdisjoint(capacity.agent_slots(state.id, trigger.agent_name)) and capacity.has_room(
            trigger, state.id
        ):
            yield from _if_unmoved(tx, (trigger, state, run))


def _if_unmoved(tx: Transaction, candidate: Candidate) -> Iterator[Candidate]:
    """A refusal earlier in the pass may have ended this run too."""
    if tx.runs.get(candidate[2].id) == candidate[2]:
        yield candidate


def _in_turn(tx: Transaction, catalog: Catalog, waits: Waits, closed: set[str]) -> Iterator[TriggerState]:
    """While a slot is free. A trigger that is served moves to the back, and so comes up again."""
    after, capacity = (-1, ""), waits.capacity
    while True:
        lanes = None  # once this host is full, only those of the pools with room are worth reading
        if not capacity.has_free_worker():
            agents = (
                name for pool, names in catalog.pools.items() if capacity.free_worker(pool) for name in names
            )
            lanes = [lane for name in agents for lane in lanes_of_agent(name)]
        if lanes == [] or not (page := tx.triggers.in_turn(after, closed, _PAGE, lanes)):
            return
        for state in page:
            if lanes is None and not capacity.has_free_worker():
                break
            after = (state.turn, state.slug)
            yield state
