"""The words that describe a run, in Python, SQL and JSON alike. Cheap to import."""

from typing import Literal, get_args

Status = Literal[
    "queued", "running", "completed", "failed", "timed_out", "cancelled", "interrupted", "skipped"
]
SkipReason = Literal[
    "previous_run_active", "paused", "missed", "filtered", "superseded",
    "cooldown", "gate", "budget", "max_runs", "depth", "queue_full", "rejected", "expired",
]  # fmt: skip
WaitingFor = Literal[
    "worker",
    "runner",
    "limit",
    "debounce",
    "delay",
    "retry",
    "paused",
    "rate_limit",
    "approval",
    "conversation",
]
Source = Literal[
    "cron", "interval", "once", "webhook", "manual", "slack",
    "post_deploy", "row", "github", "invoke", "chain", "replay",
]  # fmt: skip
TriggerStatus = Literal["active", "paused", "disabled", "finished", "deleted"]
Role = Literal["metrics", "read", "operate", "admin"]

ROLES: tuple[Role, ...] = get_args(Role)  # each may do all that those before it may
UNFINISHED: frozenset[Status] = frozenset({"queued", "running"})
FAILURES: frozenset[Status] = frozenset({"failed", "timed_out", "interrupted"})
BY_HAND: frozenset[Source] = frozenset({"manual", "replay"})
BY_A_RUN: frozenset[Source] = frozenset({"invoke", "chain"})
AUTOMATIC: frozenset[Source] = frozenset(get_args(Source)) - BY_HAND - BY_A_RUN  # schedules and events
FROM_GITHUB: frozenset[Source] = frozenset({"github", "replay"})  # those that can carry its event
LOG_FRAMES = "application/vnd.triggerd.log-frames"  # a log that can be taken up again where it broke off


def is_minted(slug: str) -> bool:
    """Whether it has the form of a slug that the daemon made up, which says nothing to a reader."""
    return len(slug) == 24 and not slug.strip("0123456789abcdef")
