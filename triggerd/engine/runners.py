"""The links to runners, and which one an order goes by."""

from collections.abc import Callable
from pathlib import Path

import trio

from triggerd.engine.catalog import InForce
from triggerd.host.service import runner_is_starting
from triggerd.model.trigger import Trigger
from triggerd.runner.links.embedded import EmbeddedLink
from triggerd.runner.links.link import Assignment, Link
from triggerd.runner.links.local import LocalLink
from triggerd.runner.links.messages import Attach
from triggerd.runner.runner import Runner


class Runners:
    """Both links are always live, since a daemon in either mode may follow one that was in the other."""

    def __init__(self, in_force: InForce, on_change: Callable[[], None]) -> None:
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
        self._on_this_host: Link = self.local if self.is_separate else embedded

    @property
    def ready(self) -> bool:
        """Whether a run could start on this host now."""
        return self._on_this_host.has_room(awaited=False)

    def has_room(self, trigger: Trigger, *, awaited: bool) -> bool:
        return self._link_for(trigger).has_room(awaited=awaited)

    def assign(self, trigger: Trigger, *, awaited: bool) -> Assignment | None:
        return self._link_for(trigger).assign(awaited=awaited)

    async def forget(self, conversations: list[str]) -> None:
        await self._on_this_host.forget(conversations)

    def _link_for(self, trigger: Trigger) -> Link:
        return self._on_this_host

    async def serve(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        await self.local.serve(self.is_separate, task_status)

    async def caught_up(self) -> None:
        await self.local.caught_up()

    def _attach(self, build: str) -> Attach:
        catalog = self._in_force.catalog
        environment = self.own.environments.inherited(catalog.hidden, None)
        return Attach(build, catalog.config.daemon.socket, list(environment.items()))
