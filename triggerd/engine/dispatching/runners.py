"""The links to runners, and which one an order goes by."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import trio

from triggerd.engine.triggers.catalog import InForce
from triggerd.host.service import runner_is_starting
from triggerd.model.definitions.cluster import WorkerSlots
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.run import Run
from triggerd.model.wire import WorkersAnswer
from triggerd.runner.links.embedded import EmbeddedLink
from triggerd.runner.links.link import Assignment, HostLink, Link
from triggerd.runner.links.local import LocalLink
from triggerd.runner.links.messages import Attach
from triggerd.runner.runner import Runner
from triggerd.store.database import Database
from triggerd.store.tables import Tables

if TYPE_CHECKING:
    from triggerd.runner.links.nats.link import NatsLink


class Runners:
    """Both links to this host are always live, since a daemon in either mode may follow one that was in the other."""

    def __init__(self, db: Database, in_force: InForce, on_change: Callable[[], None]) -> None:
        self._in_force = in_force
        daemon = in_force.catalog.config.daemon
        state_dir = Path(daemon.state_dir)
        self.own = Runner(state_dir, daemon.socket)
        self.local = LocalLink(state_dir, self.own.logs, self._attach, on_change)
        embedded = EmbeddedLink(self.own)
        self.links: dict[str, Link] = {link.name: link for link in (embedded, self.local)}
        self.is_separate = daemon.runner == "separate" or (
            daemon.runner == "auto" and (runner_is_starting() or self.local.finds_a_runner())
        )
        self._on_this_host: HostLink = self.local if self.is_separate else embedded
        self.cluster: NatsLink | None = None
        if in_force.catalog.config.cluster.url:
            from triggerd.engine.cluster.archive import link_to_workers

            self.cluster = link_to_workers(db, in_force, self.own.logs, on_change)
            self.links[self.cluster.name] = self.cluster

    @property
    def workers(self) -> tuple[WorkerSlots, ...]:
        """Those on other machines."""
        return self.cluster.roster.living if self.cluster else ()

    @property
    def ready(self) -> bool:
        """Whether a run could start on this host now."""
        return self._on_this_host.has_room(awaited=False)

    def has_room(self, trigger: Trigger, *, awaited: bool) -> bool:
        """A pool's room is its workers' slots, which `Capacity` counts."""
        pool = self._in_force.for_writes.config.pool_of(trigger)
        return bool(pool) or self._on_this_host.has_room(awaited=awaited)

    def overview(self, tables: Tables) -> WorkersAnswer | None:
        if self.cluster is None:
            return None
        from triggerd.engine.cluster.overview import overview

        return overview(self.cluster, self._in_force.catalog, tables)

    def running_here(self, running: int) -> int:
        """How many of all the running runs that is."""
        return running - (self.cluster.running if self.cluster else 0)

    def why_pool_waits(self, pool: str) -> str:
        """A receipt's reason."""
        ready = [each for each in self.workers if pool in each.pools and each.state == "ready"]
        if not (ready and self.cluster):
            return "runner_away"
        has_room = any(len(self.cluster.roster.peers[each.address].orders) < each.slots for each in ready)
        return "agent_busy" if has_room else "workers_busy"

    def assign(self, *, awaited: bool) -> Assignment | None:
        return self._on_this_host.assign(awaited=awaited)

    def assign_to(self, worker: WorkerSlots, run: Run) -> Assignment | None:
        return self.cluster.assign(worker, run) if self.cluster else None

    async def forget(self, conversations: list[str]) -> None:
        if self.cluster:
            await self.cluster.forget(conversations)
        await self._on_this_host.forget(conversations)

    async def serve(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        async with trio.open_nursery() as nursery:
            await nursery.start(self.local.serve, self.is_separate)
            if self.cluster:
                nursery.start_soon(self.cluster.serve)
            task_status.started()

    async def caught_up(self) -> None:
        await self.local.caught_up()
        if self.cluster:
            await self.cluster.caught_up()

    def _attach(self, build: str) -> Attach:
        catalog = self._in_force.catalog
        environment = self.own.environments.inherited(catalog.hidden, None)
        return Attach(build, catalog.config.daemon.socket, list(environment.items()))
