"""Which slots are taken: the workers, each trigger's and each agent's. Pure.

A parent that waits for a child lends its slots. Only awaited children may borrow, but any of them may, so
that two parents cannot block each other's children.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from triggerd.model.config import Config
from triggerd.model.trigger import Trigger
from triggerd.store.line import Holder

Slot = tuple[str, str]
WORKER: Slot = ("worker", "")


class Capacity:
    def __init__(self, config: Config, running: Iterable[Holder], lenders: set[int]) -> None:
        self._config = config
        self._lenders = lenders
        self._unborrowed: dict[int, set[Slot]] = {}  # of each lender
        self._held: defaultdict[Slot, int] = defaultdict(int)  # a lent slot counts once
        self._busy: defaultdict[Slot, int] = defaultdict(int)  # by runs that do not wait
        for holder in sorted(running):  # parents first
            self.take(holder)

    def take(self, holder: Holder) -> None:
        slots = {WORKER, ("trigger", holder.trigger), *self.agent_slots(holder.trigger, holder.agent)}
        lent, lends = self._unborrowed.get(holder.awaited_by or 0, set()), holder.id in self._lenders
        for slot in slots:
            self._held[slot] += slot not in lent
            self._busy[slot] += not lends
        lent -= slots
        if lends:
            self._unborrowed[holder.id] = slots

    def agent_slots(self, slug: str, agent: str | None) -> list[Slot]:
        """A workflow holds a slot of each agent in it. A trigger's own command is an agent to itself."""
        if agent is None:
            return [("trigger", slug)]
        return [("agent", str(member.name)) for member in self._config.agents_within(agent)]

    def has_free_worker(self) -> bool:
        return self._held[WORKER] < self._config.daemon.workers

    def has_room(self, trigger: Trigger, *, awaited: bool = False) -> bool:
        own = {WORKER: self._config.daemon.workers, ("trigger", trigger.slug): trigger.slots}
        return self._within(own, awaited) and self.agent_has_room(trigger, awaited=awaited)

    def agent_has_room(self, trigger: Trigger, *, awaited: bool = False) -> bool:
        if trigger.wake_mode == "idle":
            return self._within(dict.fromkeys(self.agent_slots(trigger.slug, trigger.agent_name), 1), awaited)
        agents = self._config.agents_within(trigger.agent_name)
        return self._within(
            {("agent", str(agent.name)): agent.concurrency_limit for agent in agents}, awaited
        )

    def _within(self, limits: Mapping[Slot, int | None], awaited: bool) -> bool:
        taken = self._busy if awaited else self._held
        return all(limit is None or taken[slot] < limit for slot, limit in limits.items())
