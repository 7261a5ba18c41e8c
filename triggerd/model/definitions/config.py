"""Everything that the config files say, and what was wrong with them."""

from collections.abc import Iterator

from msgspec import Struct, structs

from triggerd.model.definitions.agent import DEFAULT_KILL_GRACE, DEFAULT_LIMIT_WAIT, Agent
from triggerd.model.definitions.cluster import ClusterSettings
from triggerd.model.definitions.connection import Connection
from triggerd.model.definitions.notifier import Notifier
from triggerd.model.definitions.settings import ApiSettings, Settings
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.schemes import Scheme


class Problem(Struct, frozen=True, kw_only=True):
    file: str
    line: int | None = None
    slug: str | None = None  # of the trigger, or the name of the agent or connection
    message: str

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}" if self.line else self.file
        return f"{place}: {self.slug}: {self.message}" if self.slug else f"{place}: {self.message}"


class Config(Struct, frozen=True, kw_only=True):
    path: str
    included: tuple[str, ...] = ()  # the other files
    daemon: Settings = Settings()
    api: ApiSettings = ApiSettings()
    cluster: ClusterSettings = ClusterSettings()
    agents: dict[str, Agent] = {}
    schemes: dict[str, Scheme] = {}
    connections: dict[str, Connection] = {}
    notifiers: dict[str, Notifier] = {}
    triggers: dict[str, Trigger] = {}
    errors: tuple[Problem, ...] = ()
    warnings: tuple[Problem, ...] = ()
    # Slugs that are written down but did not load. What is stored for them is left alone.
    broken: frozenset[str] = frozenset()
    stray_secrets: frozenset[str] = frozenset()  # named by entries that did not load, and secret all the same
    stray_files: frozenset[str] = frozenset()  # likewise, their `secret_file`

    def agent_of(self, trigger: Trigger) -> Agent:
        """What `trigger` runs, under the trigger's own time limits."""
        if trigger.agent_name is None:
            agent = Agent(
                folder=trigger.folder,
                command=trigger.command,
                handler=trigger.handler,
                cwd=trigger.cwd,
                env=trigger.env,
                secrets=trigger.secrets,
                user=trigger.user,
                sandbox=trigger.sandbox,
                may_fire=trigger.may_fire,
                mask_secrets=trigger.mask_secrets,
                kill_grace=DEFAULT_KILL_GRACE if trigger.kill_grace is None else trigger.kill_grace,
                leftovers=trigger.leftovers,
                max_memory=trigger.max_memory,
                max_processes=trigger.max_processes,
                max_cpu=trigger.max_cpu,
            )
        else:
            agent = self.agents[trigger.agent_name]
        return structs.replace(
            agent,
            timeout=trigger.timeout or agent.timeout,
            idle_timeout=trigger.idle_timeout or agent.idle_timeout,
        )

    def notifiers_of(self, trigger: Trigger) -> tuple[str, ...]:
        return self.daemon.notify if trigger.notify is None else trigger.notify

    def github_of(self, trigger: Trigger, agent: Agent) -> Connection | None:
        """The connection whose token serves that agent's git workspace."""
        able = {name: each for name, each in self.connections.items() if each.token_env}
        if agent.connection or trigger.listens_to in able:
            return able.get(agent.connection or trigger.listens_to or "")
        return next(iter(able.values())) if agent.pull_request and len(able) == 1 else None

    def pool_of(self, trigger: Trigger) -> str | None:
        """None where it runs on this host."""
        agent = self.agents.get(trigger.agent_name) if trigger.agent_name else None
        return agent.pool if agent else None

    def agents_on_this_host(self) -> dict[str, Agent]:
        """Without those in a pool, and those that are only steps of a workflow in one."""
        remote = [name for name, agent in self.agents.items() if agent.pool]
        away = {agent.name for name in remote for agent in self.agents_within(name)}
        fired = {trigger.agent_name for trigger in self.triggers.values() if not self.pool_of(trigger)}
        away -= {agent.name for name in fired for agent in self.agents_within(name)} if away else set()
        return {name: agent for name, agent in self.agents.items() if name not in away}

    def limit_wait(self, trigger: Trigger | None, limited_agent: str | None) -> float:
        """The trigger's own, else that of the agent that was turned away, else that of its workflow."""
        if limited_agent is None:
            return DEFAULT_LIMIT_WAIT
        owners = (
            trigger,
            self.agents.get(limited_agent),
            trigger and self.agents.get(trigger.agent_name or ""),
        )
        chosen = (owner.limit_wait for owner in owners if owner and owner.limit_wait is not None)
        return next(chosen, DEFAULT_LIMIT_WAIT)

    def agents_within(self, name: str | None) -> Iterator[Agent]:
        """The named agent and, if it is a workflow, every agent that it goes through."""
        pending, seen = [name] if name else [], set()
        while pending:
            if (next_name := pending.pop()) not in seen and (agent := self.agents.get(next_name)):
                seen.add(next_name)
                pending += agent.steps
                yield agent
