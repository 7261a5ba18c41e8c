"""A run is the stored record of a fire and its execution."""

from typing import Any

from msgspec import Struct

from triggerd.model.times import iso, iso_slot
from triggerd.model.vocabulary import UNFINISHED, SkipReason, Source, Status, WaitingFor
from triggerd.model.wire import RunJson

MAX_SUMMARY = 40_000  # characters, which is also the most that Slack takes
MAX_OUTPUT = 2**20  # bytes of JSON
MAX_WARNINGS = 20


class ProviderLimit(Struct, frozen=True, tag=True):
    """A provider's rate or usage limit turned the agent away. That is no failure of the job."""

    until: float | None = None  # None where it named no time
    agent: str | None = None  # the step that it turned away, in a workflow


class CapReached(Struct, frozen=True, tag=True):
    """A cap of cost or turns stopped it, and would stop a retry too."""


class PushFailed(Struct, frozen=True, tag=True):
    """The agent's work is done and saved, so a retry only pushes."""

    work: "Outcome"  # how the agent itself ended


class NoResources(Struct, frozen=True, tag=True):
    """The host had no process, memory or descriptor to spare, so nothing started."""


class NeverSent(Struct, frozen=True, tag=True):
    """Its start was committed, but the daemon or the runner went before the order had passed between them."""


class RetryAfter(Struct, frozen=True, tag=True):
    """A failure like any other, but the receiver asked not to be called again for this long."""

    seconds: float


Cause = RetryAfter | ProviderLimit | CapReached | PushFailed | NoResources | NeverSent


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
    source: Source
    status: Status
    created_at: float
    trigger_id: int = 0
    agent: str | None = None
    reason: SkipReason | None = None
    attempt: int = 1
    starts: int = 0  # more than its attempts, since some waits use up no retry
    exit_code: int | None = None
    summary: str | None = None
    cost_usd: float | None = None  # over all attempts, as are the tokens
    tokens: int | None = None
    start_cost: float | None = None  # the latest start's share of those
    start_tokens: int | None = None
    peak_memory: int | None = None  # bytes, the highest of any attempt
    cpu_seconds: float | None = None  # over all attempts
    parent_id: int | None = None
    actor: str | None = None
    caller: str | None = None
    cancelled_by: str | None = None
    branch: str | None = None
    pull_request_url: str | None = None
    session_id: str | None = None
    conversation_id: int | None = None
    conversation: str | None = None  # its key
    behind: bool = False  # an earlier run of its conversation has yet to end
    scheduled_at: float | None = None
    started_at: float | None = None
    finished_at: float | None = None
    not_before: float | None = None
    waiting_for: WaitingFor | None = None  # until not_before; what a due run waits for is not stored
    due_at: float | None = None  # when it last joined the line
    limited_since: float | None = None  # when a provider's limit first held it up
    limited_agent: str | None = None
    depth: int = 0
    size: int = 0  # of its payload
    awaited_by: int | None = None  # the running run that lends it its slots
    tied: bool = False  # its parent's present attempt asked to wait for it
    counted: bool = False  # toward max_runs
    exempt: bool = False  # from max_runs: it is for a commit that the trigger no longer names
    replaces: bool = False  # it has yet to cancel a running run
    gate_only: bool = False  # this start only asks the gate, and holds no slot
    debounce_key: bytes | None = None
    superseded_by: int | None = None  # a newer run, so this one is not tried again
    cancelling: str | None = None  # why, once a cancel is acknowledged
    needs_approval: bool = False
    approved_version: str | None = None  # of the definition that was approved
    decided_by: str | None = None
    decided_at: float | None = None
    pool: str | None = None  # of its latest start, as is the worker
    worker: str | None = None
    # These two are stored as JSON, and stay last.
    warnings: tuple[str, ...] = ()
    output: Any = None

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
            "peak_memory": self.peak_memory,
            "cpu_seconds": self.cpu_seconds,
            "parent_id": self.parent_id,
            "actor": self.actor,
            "caller": self.caller,
            "cancelled_by": self.cancelled_by,
            "branch": self.branch,
            "pull_request_url": self.pull_request_url,
            "scheduled_at": None if self.scheduled_at is None else iso_slot(self.scheduled_at),
            "created_at": iso(self.created_at),
            "started_at": None if self.started_at is None else iso(self.started_at),
            "finished_at": None if self.finished_at is None else iso(self.finished_at),
            "not_before": None if self.not_before is None else iso(self.not_before),
            "waiting_for": (self.waiting_for or "worker") if self.status == "queued" else None,
            "warnings": list(self.warnings),
            "session_id": self.session_id,
            "pool": self.pool,
            "worker": self.worker,
            "decided_by": self.decided_by,
            "decided_at": None if self.decided_at is None else iso(self.decided_at),
            "conversation": self.conversation,
            "conversation_id": self.conversation_id,
        }


def pruned_run(run_id: int, slug: str, status: Status, created_at: float) -> Run:
    """Stands in for a run of which only the dedupe key is left."""
    return Run(run_id, slug, "manual", status, created_at, summary="its record has been pruned")
