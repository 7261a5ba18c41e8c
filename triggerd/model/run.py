"""A run is the stored record of a fire and its execution."""

from typing import Any

from msgspec import Struct

from triggerd.model.times import iso, iso_slot
from triggerd.model.vocabulary import UNFINISHED, SkipReason, Source, Status
from triggerd.model.wire import RunJson

MAX_SUMMARY = 40_000  # characters, which is also the most that Slack takes
MAX_OUTPUT = 2**20  # bytes of JSON
MAX_WARNINGS = 20


class ProviderLimit(Struct, frozen=True, tag=True):
    """A provider's rate or usage limit turned the agent away. That is no failure of the job."""

    until: float | None = None  # None where it named no time


class CapReached(Struct, frozen=True, tag=True):
    """A cap of cost or turns stopped it, and would stop a retry too."""


class PushFailed(Struct, frozen=True, tag=True):
    """The agent's work is done and saved, so a retry only pushes."""

    work: "Outcome"  # how the agent itself ended


class NoResources(Struct, frozen=True, tag=True):
    """The host had no process, memory or descriptor to spare, so nothing started."""


class NeverSent(Struct, frozen=True, tag=True):
    """Its start was committed, but the daemon or the runner went before the order had passed between them."""


Cause = ProviderLimit | CapReached | PushFailed | NoResources | NeverSent


class Outcome(Struct, frozen=True, kw_only=True):
    """How one attempt ended."""

    status: Status
    reason: SkipReason | None = None
    summary: str | None = None
    output: Any = None
    exit_code: int | None = None
    cost_usd: float | None = None
    tokens: int | None = None
    branch: str | None = None
    peak_memory: int | None = None  # bytes
    cpu_seconds: float | None = None
    cause: Cause | None = None  # of a failure that is not retried in the ordinary way
    # Of work that waits for its push: its step's position and name, in each workflow around it.
    place: tuple[tuple[int, str], ...] = ()


class Run(Struct, frozen=True):
    id: int
    trigger: str
    agent: str | None
    source: Source
    status: Status
    reason: SkipReason | None
    attempt: int
    exit_code: int | None
    summary: str | None
    cost_usd: float | None  # over all attempts, as are the tokens
    tokens: int | None
    parent_id: int | None
    actor: str | None
    branch: str | None
    scheduled_at: float | None
    created_at: float
    started_at: float | None
    finished_at: float | None
    not_before: float | None  # while it waits out a debounce, a delay or a retry
    due_at: float | None  # when it last joined the line
    depth: int
    awaited_by: int | None  # the running run that lends it its slots
    output: Any

    @property
    def ended(self) -> bool:
        return self.status not in UNFINISHED

    def as_json(self) -> RunJson:
        return {
            "id": self.id,
            "trigger": self.trigger,
            "agent": self.agent,
            "source": self.source,
            "status": self.status,
            "reason": self.reason,
            "attempt": self.attempt,
            "exit_code": self.exit_code,
            "summary": self.summary,
            "output": self.output,
            "cost_usd": self.cost_usd,
            "tokens": self.tokens,
            "parent_id": self.parent_id,
            "actor": self.actor,
            "branch": self.branch,
            "scheduled_at": None if self.scheduled_at is None else iso_slot(self.scheduled_at),
            "created_at": iso(self.created_at),
            "started_at": None if self.started_at is None else iso(self.started_at),
            "finished_at": None if self.finished_at is None else iso(self.finished_at),
            "not_before": None if self.not_before is None else iso(self.not_before),
        }


def pruned_run(run_id: int, slug: str, status: Status, created_at: float) -> Run:
    """Stands in for a run of which only the dedupe key is left."""
    known = {"id": run_id, "trigger": slug, "status": status, "created_at": created_at, "source": "manual"}
    known |= {"attempt": 1, "depth": 0, "summary": "its record has been pruned"}
    fields: dict[str, Any] = dict.fromkeys(Run.__struct_fields__) | known
    return Run(**fields)
