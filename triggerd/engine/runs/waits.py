"""What holds queued runs back at one moment. The dispatcher acts on it, and answers show it."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cached_property

from triggerd.engine.dispatching.capacity import WORKER, Capacity, Slot
from triggerd.engine.triggers.catalog import Catalog
from triggerd.model.definitions.cluster import WorkerSlots
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.run import Run
from triggerd.model.state import TriggerState
from triggerd.model.vocabulary import BY_HAND, WaitingFor
from triggerd.model.wire import RunJson, StarvationJson
from triggerd.store.queries.queue import Holder
from triggerd.store.tables import Tables

MAX_NAMED = 10


class Waits:
    """Each fact is read when it is first needed."""

    def __init__(
        self,
        tables: Tables,
        catalog: Catalog,
        workers: Sequence[WorkerSlots] = (),
        *,
        runner_away: bool = False,
    ) -> None:
        self._runner_away = runner_away
        self._workers = workers
        self._tables = tables
        self._catalog = catalog

    @cached_property
    def holders(self) -> list[Holder]:
        return self._tables.queue.holders()

    @cached_property
    def awaited(self) -> list[Run]:
        return self._tables.queue.awaited() if self.holders else []

    @cached_property
    def capacity(self) -> Capacity:
        return Capacity(
            self._catalog, self.holders, {run.awaited_by or 0 for run in self.awaited}, self._workers
        )

    @cached_property
    def limited_agents(self) -> dict[str, float]:
        return self._tables.queue.limited_agents()

    def limited_until(self, trigger: Trigger) -> float | None:
        return limited_until(self._catalog, trigger, self.limited_agents) if trigger.agent_name else None

    def home_of(self, run: Run) -> str | None:
        """The worker that has its conversation's files."""
        conversation = self._tables.conversations.get(run.conversation_id) if run.conversation_id else None
        return conversation.worker if conversation else None

    def awaits_its_home(self, trigger: Trigger, run: Run, *, awaited: bool = False) -> bool:
        """Its pool may have room, but not on that worker."""
        pool = self._catalog.config.pool_of(trigger) if run.conversation_id else None
        return bool(pool and not self.capacity.free_worker(pool, awaited=awaited, home=self.home_of(run)))

    def hold_on(self, trigger: Trigger, state: TriggerState) -> WaitingFor | None:
        """What keeps all of a trigger's runs back, but for those by hand."""
        if state.paused or not trigger.enabled:
            return "paused"
        return "rate_limit" if self.limited_until(trigger) else None

    def of(self, run: Run) -> WaitingFor | None:
        if run.status != "queued" or run.waiting_for:
            return run.waiting_for
        state = self._tables.triggers.by_id(run.trigger_id)
        trigger = self._catalog.triggers.get(state.slug) if state.present else None
        if trigger is None or not self._catalog.config.daemon.enabled:
            return "paused"
        if run.source not in BY_HAND and (hold := self.hold_on(trigger, state)):
            return hold
        if run.behind:
            return "conversation"
        if self._runner_away and not self._catalog.config.pool_of(trigger):
            return "runner"
        capacity, awaited = self.capacity, run.awaited_by is not None
        at_own_limit = not capacity.is_below_own_limit(trigger, state.id, awaited=awaited)
        if at_own_limit or capacity.full_agents(trigger, state.id, awaited=awaited):
            return "limit"
        # With room all round, its agent is being kept for a workflow or for more urgent work.
        kept_for_others = trigger.agent_name and capacity.has_worker_for(trigger, state.id) and self.holders
        return "limit" if kept_for_others else "worker"

    def shown(self, run: Run) -> RunJson:
        shown = run.as_json()
        shown["waiting_for"] = self.of(run)
        return shown

    def starving(self) -> list[StarvationJson]:
        """The triggers that hold the most of what others, with nothing running, wait for."""
        starved: defaultdict[Slot, list[str]] = defaultdict(list)
        for state in self._tables.triggers.with_runs_in_line():
            trigger = self._catalog.triggers.get(state.slug) if state.present else None
            if trigger and not state.running and not self.hold_on(trigger, state):
                full = self.capacity.full_agents(trigger, state.id) if trigger.wake_mode == "now" else []
                has_room = self.capacity.has_free_worker() or self._catalog.config.pool_of(trigger)
                for slot in full or ([] if has_room else [WORKER]):
                    starved[slot].append(state.slug)
        found = []
        for slot, victims in starved.items():
            held = Counter(each.trigger_id for each in self.holders if slot in self.capacity.slots_of(each))
            found += [
                StarvationJson(
                    trigger=self._tables.triggers.by_id(trigger_id).slug,
                    holds=holds,
                    agent=None if slot == WORKER else str(slot[1]),
                    starved=sorted(victims)[:MAX_NAMED],
                )
                for trigger_id, holds in held.most_common(MAX_NAMED)
                if 2 * holds >= max(held.values())
            ]
        return found


def limited_until(catalog: Catalog, trigger: Trigger, limited_agents: dict[str, float]) -> float | None:
    """When the provider's limit on the trigger's agent, or on a step of its workflow, is next tried."""
    agents = catalog.config.agents_within(trigger.agent_name) if limited_agents else ()
    return max((limited_agents[agent.name] for agent in agents if agent.name in limited_agents), default=None)
