"""A trigger says when. Fields hold what was written; properties give what is in force."""

from typing import Any, Literal

from triggerd.model.connection import ConnectionType
from triggerd.model.keys import Authenticated, Command, Duration, FilePath

TriggerType = Literal[
    "cron", "interval", "once", "webhook", "manual",
    "post_deploy", "row", "slack_message_posted", "slack_agent_mentioned",
]  # fmt: skip
Overlap = Literal["skip", "queue", "latest", "replace"]
CatchUp = Literal["latest", "all", "none"]
Keep = int | float | Literal["errors", "all"]  # a count, or (a float) an age in seconds

API = "api"
SLUG_PATTERN = r"[a-z0-9][a-z0-9_-]{0,127}"
DEFAULT_KEEP = 1000
SCHEDULE_TYPES: frozenset[TriggerType] = frozenset({"cron", "interval", "once"})
CONNECTION_TYPES: dict[TriggerType, ConnectionType] = {
    "post_deploy": "deploys",
    "row": "rows",
    "slack_message_posted": "slack",
    "slack_agent_mentioned": "slack",
}


class TriggerKeys(Authenticated, frozen=True, kw_only=True):
    """A `[[triggers]]` entry."""

    slug: str
    type: TriggerType = "manual"
    name: str | None = None
    description: str | None = None
    labels: tuple[str, ...] = ()
    created_by: str | None = None
    enabled: bool = True

    agent: str | None = None
    command: Command | None = None
    handler: str | None = None
    cwd: FilePath | None = None
    env: dict[str, str] = {}
    secrets: tuple[str, ...] = ()
    user: str | None = None
    kill_grace: Duration | None = None
    timeout: Duration | None = None
    idle_timeout: Duration | None = None
    prompt: str | None = None
    input: Any = None

    concurrency_limit: int | None = None
    overlap: Overlap | None = None
    max_runs: int | None = None
    retries: int = 0
    retry_delay: Duration = 10.0
    on_failure: str | None = None
    on_success: str | None = None
    pause_after_failures: int | None = None
    max_runs_per_day: int | None = None
    max_cost_per_day: float | None = None
    gate: Command | None = None
    filter: str | None = None
    debounce: Duration | None = None
    debounce_key: str | None = None
    debounce_max: Duration | None = None
    cooldown: Duration | None = None
    dedupe_key: str | None = None
    dedupe_window: Duration | None = None
    wake_mode: Literal["now", "idle"] = "now"
    keep: Keep = DEFAULT_KEEP

    cron: tuple[str, ...] = ()
    interval: Duration | None = None
    at: str | None = None  # ISO 8601, as written: without an offset it follows the zone
    timezone: str | None = None
    catch_up: CatchUp = "latest"
    catch_up_window: Duration = 86400.0
    jitter: Duration | None = None

    respond: Literal["ack", "result"] = "ack"

    connection: str | None = None
    channels: tuple[str, ...] = ()
    include_thread_replies: bool = True
    slack_handle: str | None = None
    reply: bool = False
    repository: str | None = None
    environment: str | None = None
    delay: Duration | None = None
    sha: str | None = None
    table_name: str | None = None
    predicate: str | None = None


class Trigger(TriggerKeys, frozen=True, kw_only=True):
    """A checked trigger, with what its surroundings add to its keys."""

    defined_in: str = API  # a file's path, or "api"
    folder: str = "."  # where its relative paths start
    zone: str = "UTC"  # its `timezone`, else the daemon's
    listens_to: str | None = None  # its `connection`, else the only one of the type

    @property
    def is_schedule(self) -> bool:
        return self.type in SCHEDULE_TYPES

    @property
    def display_name(self) -> str:
        return self.name or self.slug

    @property
    def agent_name(self) -> str | None:
        """None where the trigger carries its own command or handler."""
        return None if self.command or self.handler else self.agent or "default"

    @property
    def slots(self) -> int | None:
        """How many of its runs may run at once."""
        return self.concurrency_limit or (1 if self.is_schedule or self.overlap else None)

    @property
    def overlap_policy(self) -> Overlap:
        return self.overlap or ("skip" if self.is_schedule else "queue")

    @property
    def cooldown_period(self) -> float:
        if self.cooldown is None:
            return 300.0 if self.type == "row" else 0.0
        return self.cooldown

    @property
    def run_limit(self) -> int | None:
        """How many automatic runs it may have. A trigger that waits for one commit fires once."""
        return 1 if self.sha else self.max_runs
