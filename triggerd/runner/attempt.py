"""An order while it is carried out, and each agent's share of it."""

import os
import socket
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any

import msgspec
import trio

from triggerd.logs.logs import LogWriter
from triggerd.logs.masking import DISTINCTIVE, Masker
from triggerd.model.definitions.agent import Agent
from triggerd.model.definitions.grant import Grant
from triggerd.model.run import MAX_WARNINGS, Outcome
from triggerd.model.text import printable, shorten
from triggerd.model.wire import RunJson
from triggerd.runner.endings import NO_LIMIT, Limit
from triggerd.runner.memory import Memory
from triggerd.runner.order import Order
from triggerd.runner.processes.accounts import Account
from triggerd.runner.processes.environment import Environments
from triggerd.runner.processes.exchange import Exchanges
from triggerd.runner.processes.limits import Usage
from triggerd.runner.processes.supervisor import Processes
from triggerd.runner.reports import Report, Spent, Stepped, Warned
from triggerd.runner.results import Result
from triggerd.runner.stop import Stop

MAX_STEPS = 1000  # of one attempt
MAX_STEP_DATA = 2**14  # bytes of JSON


@dataclass(frozen=True, slots=True)
class Host:
    """What all the attempts of one runner share."""

    processes: Processes
    environments: Environments
    exchanges: Exchanges
    private_paths: tuple[str, ...] = ()  # the runner's own, which no sandbox shows


class Channel(msgspec.Struct, frozen=True, kw_only=True):
    """An attempt's line to the engine, wherever that is."""

    stop: Stop
    report: Callable[[Report], None]
    # Fires a child and returns it once it has ended. Raises TriggerdError if it is refused.
    invoke: Callable[[str, Any], Awaitable[RunJson]]
    # Has the daemon answer a connection to the run's own socket, until either side hangs up.
    connect: Callable[[socket.socket, Grant], Awaitable[None]] = lambda *_: trio.lowlevel.checkpoint()


@dataclass(slots=True)
class Attempt:
    order: Order
    channel: Channel
    host: Host
    log: LogWriter
    branch: str | None = None  # that holds the run's commits so far
    memory: Memory | None = None  # of its conversation, once the gate has passed
    unpushed: Outcome | None = field(init=False)  # the order's, until a workspace takes it up
    usage: Usage = field(default_factory=Usage)
    masker: Masker = field(init=False)
    _steps: int = 0
    _warnings: set[str] = field(default_factory=set)
    _spent_earlier: Spent = Spent(None, None)  # noqa: RUF009 (it is frozen)
    _spent: Spent = Spent(None, None)  # noqa: RUF009

    def __post_init__(self) -> None:
        self.unpushed = self.order.unpushed
        self.masker, report = Masker(self.order.masked), self.channel.report
        if self.masker:
            self.log.mask_with(self.masker)
            inputs, invoke = Masker(self.order.masked, DISTINCTIVE), self.channel.invoke
            self.channel = msgspec.structs.replace(
                self.channel,
                report=lambda each: report(self.masker.applied(each)),
                invoke=lambda slug, given: invoke(slug, inputs.applied(given)),
            )

    @property
    def private_paths(self) -> tuple[str, ...]:
        credentials = os.environ.get("CREDENTIALS_DIRECTORY") or "/run/credentials"
        # A separate runner is not told the socket's path, and an empty one would stand for the working folder.
        return tuple(filter(None, (*self.order.private_paths, *self.host.private_paths, credentials)))

    @property
    def stop(self) -> Stop:
        return self.channel.stop

    @property
    def can_start_over(self) -> bool:
        """Whether going back to the queue would do nothing twice."""
        return self.usage.cpu_seconds is None and not self._steps

    def step(self, name: str, data: dict[str, Any]) -> None:
        name, data = self.masker.applied((name, data))  # before a cut leaves a part of a secret
        self._steps += 1
        if self._steps > MAX_STEPS + 1:
            return
        if self._steps > MAX_STEPS:
            name, data = f"steps after the first {MAX_STEPS} are not recorded", {}
        if len(encoded := msgspec.json.encode(data)) > MAX_STEP_DATA:
            data = {"truncated": encoded[:1000].decode(errors="ignore") + "…"}
        self.channel.report(Stepped(shorten(printable(name[:200]), 200), data))

    def warn(self, sentence: str) -> None:
        """Something that a person should know of, though the run may complete."""
        sentence = shorten(printable(self.masker.applied(sentence)[:500]), 500)
        if sentence not in self._warnings and len(self._warnings) < MAX_WARNINGS:
            self._warnings.add(sentence)
            self.channel.report(Warned(sentence))

    def spend(self, cost_usd: float | None, tokens: int | None) -> None:
        """Book what the agent that is at work has spent so far, on top of a workflow's earlier steps."""
        totals = Result(cost_usd=self._spent_earlier.cost_usd, tokens=self._spent_earlier.tokens)
        totals.add_usage(cost_usd, tokens)
        if (spent := Spent(totals.cost_usd, totals.tokens)) != self._spent:
            self._spent = spent
            self.channel.report(spent)

    def close_account(self, outcome: Outcome) -> None:
        """An agent has ended, and a workflow's next one starts from nothing."""
        if outcome.cost_usd is not None or outcome.tokens is not None:
            self.spend(outcome.cost_usd, outcome.tokens)
        self._spent_earlier = self._spent


@dataclass(slots=True, kw_only=True)
class Turn:
    """One agent's share of an attempt: all of it, or one step of a workflow."""

    attempt: Attempt
    agent: Agent
    variables: dict[str, Any]
    prompt: str | None = None  # None: standard input holds the input
    account: Account | None = None
    workspace: str | None = None
    untrusted: bool = False  # an event chose `base`, so the checkout may be a stranger's
    hint: str | None = None  # about its workspace, for the end of a preset's prompt
    home: str | None = None  # of its sandbox. None: an empty one for each program
    borrowed: tuple[str, ...] = ()  # folders of git objects that the workspace needs in its sandbox
    guarded: tuple[str, ...] = ()  # what git reads outside the sandbox, and so no `write` may open
    conversation_dir: str | None = None
    limit: Limit = NO_LIMIT

    @property
    def step_name(self) -> str | None:
        """None unless it is a workflow's step."""
        return None if self.agent.name == self.attempt.order.agent.name else self.agent.name

    @property
    def cwd(self) -> str:
        return self.workspace or self.agent.cwd or self.agent.folder


Perform = Callable[[Turn], Awaitable[Outcome]]
