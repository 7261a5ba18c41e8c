"""One agent's share of an attempt: all of it, or one member's turn in a workflow."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

import msgspec

from triggerd.agents.accounts import Account
from triggerd.agents.endings import NO_LIMIT, Limit
from triggerd.agents.environment import Environments
from triggerd.agents.exchange import Exchanges
from triggerd.agents.job import Job
from triggerd.agents.logs import LogWriter
from triggerd.agents.process import Processes
from triggerd.model.agent import Agent
from triggerd.model.run import Outcome
from triggerd.model.text import printable, shorten

MAX_STEP_DATA = 2**14  # bytes of JSON


@dataclass(frozen=True, slots=True)
class Host:
    """What all the runs of one daemon share."""

    processes: Processes
    environments: Environments
    exchanges: Exchanges


@dataclass(slots=True)
class Attempt:
    job: Job
    host: Host
    log: LogWriter
    branch: str | None = None  # that holds the run's commits so far

    def step(self, name: str, data: dict[str, Any]) -> None:
        if len(encoded := msgspec.json.encode(data)) > MAX_STEP_DATA:
            data = {"truncated": encoded[:1000].decode(errors="ignore") + "…"}
        self.job.record_step(shorten(printable(name[:200]), 200), data)


@dataclass(slots=True, kw_only=True)
class Task:
    attempt: Attempt
    agent: Agent
    variables: dict[str, Any]
    prompt: str | None = None  # None: standard input holds the input
    account: Account | None = None
    workspace: str | None = None
    limit: Limit = NO_LIMIT

    @property
    def cwd(self) -> str:
        return self.workspace or self.agent.cwd or self.agent.folder


Perform = Callable[[Task], Awaitable[Outcome]]
