"""Which slots are taken: this host's, each worker's, each trigger's and each agent's. Pure.

A parent that waits for a child lends its slots. Only awaited children may borrow, but any of them may, so
that two parents cannot block each other's children.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from triggerd.engine.triggers.catalog import Catalog
from triggerd.model.definitions.cluster import WorkerSlots
from triggerd.model.definitions.trigger import OVERLAP_FREELY, Trigger
from triggerd.store.queries.queue import Holder

Slot = tuple[str, str | int]
WORKER: Slot = ("worker", "")  # this host's. A worker on another machine has its name there


class Capacity:
    def __init__(
        self,
        catalog: Catalog,
        running: Iterable[Holder],
        lenders: set[int],
        workers: Sequence[WorkerSlots] = (),
    ) -> None:
        self._workers = workers
        self._config = catalog.config
        self._has_others = len(catalog.triggers) > 1
        self._lenders = lenders
        self._unborrowed: dict[int, set[Slot]] = {}  # of each lender
        self._held: defaultdict[Slot, int] = defaultdict(int)  # a lent slot counts once
        self._busy: defaultdict[Slot, int] = defaultdict(int)  # by runs that do not wait
        # Counted first, as workers can hold thousands.
        alike: defaultdict[tuple[int, str | None, str | None], int] = defaultdict(int)
        for holder in sorted(running):  # parents first
            if holder.awaited_by or holder.id in lenders:
                self.take(holder)
            else:
                alike[holder.trigger_id, holder.agent, holder.worker] += 1
        for (trigger_id, agent, worker), count in alike.items():
            self.take(Holder(0, trigger_id, agent, None, worker), count)

    def take(self, holder: Holder, count: int = 1) -> None:
        slots = self.slots_of(holder)
        lent, lends = self._unborrowed.get(holder.awaited_by or 0, set()), holder.id in self._lenders
        for slot in slots:
            self._held[slot] += 0 if slot in lent else count
            self._busy[slot] += 0 if lends else count
        lent -= slots
        if lends:
            self._unborrowed[holder.id] = slots

    def reserve(self, trigger: Trigger) -> None:
        """Keep a slot of each agent for a workflow whose turn it is, or they would never all be free at once."""
        for slot in self._agent_limits(trigger):
            self._held[slot] += 1

    def slots_of(self, holder: Holder) -> set[Slot]:
        return {
            ("worker", holder.worker or ""),
            ("trigger", holder.trigger_id),
            *self.agent_slots(holder.trigger_id, holder.agent),
        }

    def agent_slots(self, trigger_id: int, agent: str | None) -> list[Slot]:
        """A workflow holds a slot of each agent in it. A trigger's own command is an agent to itself."""
        if agent is None:
            return [("trigger", trigger_id)]
        return [("agent", str(member.name)) for member in self._config.agents_within(agent)]

    def has_free_worker(self) -> bool:
        return self._held[WORKER] < self._config.daemon.workers

    def free_worker(self, pool: str, *, awaited: bool = False, home: str | None = None) -> WorkerSlots | None:
        """The one of the pool with the most room, if any has some."""
        worker = self.best_worker(pool, awaited=awaited, home=home)
        return worker if worker and self._room(worker, awaited) > 0 else None

    def best_worker(self, pool: str, *, awaited: bool = False, home: str | None = None) -> WorkerSlots | None:
        """`home` has a conversation's files, so while that lives no other will do.

        One that drains still takes a child that is waited for, or it might never finish.
        """
        living = [worker for worker in self._workers if pool in worker.pools]
        allowed = [worker for worker in living if worker.name == home] or living
        willing = [
            each for each in allowed if each.state == "ready" or (awaited and each.state == "draining")
        ]
        return max(willing, key=lambda worker: self._room(worker, awaited), default=None)

    def _room(self, worker: WorkerSlots, awaited: bool) -> int:
        return worker.slots - (self._busy if awaited else self._held)["worker", worker.name]

    def has_room(self, trigger: Trigger, trigger_id: int, *, awaited: bool = False) -> bool:
        return (
            self.has_worker_for(trigger, trigger_id, awaited=awaited)
            and self.is_below_own_limit(trigger, trigger_id, awaited=awaited)
            and not self.full_agents(trigger, trigger_id, awaited=awaited)
        )

    def has_worker_for(self, trigger: Trigger, trigger_id: int, *, awaited: bool = False) -> bool:
        """The last one is kept from a trigger that is already running and has no limit, so that it stops no other."""
        if pool := self._config.pool_of(trigger):
            return self.free_worker(pool, awaited=awaited) is not None
        greedy = (
            self._has_others
            and not awaited
            and self._sets_no_limit(trigger)
            and self._held["trigger", trigger_id] > 0
        )
        return not self._full({WORKER: self._config.daemon.workers - greedy}, awaited)

    def _sets_no_limit(self, trigger: Trigger) -> bool:
        """A schedule has a limit by default, so one that it cannot reach is its way to have none."""
        out_of_reach = min(self._config.daemon.workers + 1, OVERLAP_FREELY)
        return trigger.slots is None or (trigger.is_schedule and trigger.slots >= out_of_reach)

    def is_below_own_limit(self, trigger: Trigger, trigger_id: int, *, awaited: bool = False) -> bool:
        return not self._full({("trigger", trigger_id): trigger.slots}, awaited)

    def full_agents(self, trigger: Trigger, trigger_id: int, *, awaited: bool = False) -> list[Slot]:
        if trigger.wake_mode == "idle":
            return self._full(dict.fromkeys(self.agent_slots(trigger_id, trigger.agent_name), 1), awaited)
        return self._full(self._agent_limits(trigger), awaited)

    def _agent_limits(self, trigger: Trigger) -> dict[Slot, int | None]:
        agents = self._config.agents_within(trigger.agent_name)
        return {("agent", str(agent.name)): agent.concurrency_limit for agent in agents}

    def _full(self, limits: Mapping[Slot, int | None], awaited: bool) -> list[Slot]:
        taken = self._busy if awaited else self._held
        return [slot for slot, limit in limits.items() if limit is not None and taken[slot] >= limit]
