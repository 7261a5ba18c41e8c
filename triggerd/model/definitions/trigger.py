"""A trigger says when. Fields hold what was written; properties give what is in force."""

from typing import Annotated, Any, Literal

from triggerd.model.definitions.agent import (
    LEFTOVERS,
    MAX_CPU,
    MAX_MEMORY,
    MAX_PROCESSES,
    MAY_FIRE,
    Leftovers,
)
from triggerd.model.definitions.connection import ConnectionType
from triggerd.model.definitions.keys import (
    LONG_TEXT,
    Authenticated,
    BodyFormat,
    Command,
    Condition,
    Duration,
    FilePath,
    Key,
    Size,
)
from triggerd.model.definitions.notifier import DEFAULT_EVENTS
from triggerd.model.definitions.sandbox import Sandbox
from triggerd.model.schemes import Scheme

TriggerType = Literal[
    "cron", "interval", "once", "webhook", "manual",
    "post_deploy", "row", "slack_message_posted", "slack_agent_mentioned", "github",
]  # fmt: skip
Overlap = Literal["skip", "queue", "latest", "replace"]
Respond = Literal["ack", "result", "output"]
Strangers = Literal["approve", "skip", "allow"]
CatchUp = Literal["latest", "all", "none"]
Keep = int | float | Literal["errors", "all"]  # a count, or (a float) an age in seconds

API = "api"
METHODS = ("GET", "POST", "PUT", "PATCH", "DELETE")
SLUG_PATTERN = r"[a-z0-9][a-z0-9_-]{0,127}"
DEFAULT_KEEP = 1000
DEFAULT_CONVERSATION_IDLE = 7 * 86400.0
OVERLAP_FREELY = (
    100  # the concurrency_limit of a schedule that starts while it is still running, as under cron
)
SCHEDULE_TYPES: frozenset[TriggerType] = frozenset({"cron", "interval", "once"})
CONNECTION_TYPES: dict[TriggerType, ConnectionType] = {
    "post_deploy": "deploys",
    "row": "rows",
    "github": "github",
    "slack_message_posted": "slack",
    "slack_agent_mentioned": "slack",
}

_SCHEDULES = tuple(sorted(SCHEDULE_TYPES))
_LISTENERS = tuple(CONNECTION_TYPES)
_WEBHOOK = ("webhook",)
_DEPLOY = ("post_deploy",)
_GITHUB = ("github",)
_POSTED = ("slack_message_posted",)
_MENTIONED = ("slack_agent_mentioned",)
_SLACK = _POSTED + _MENTIONED


def is_reboot(expression: str) -> bool:
    return "@" in expression and expression.strip().lower() == "@reboot"


class TriggerKeys(Authenticated, frozen=True, kw_only=True):
    """A `[[triggers]]` entry."""

    slug: Annotated[str, Key("Its unique name in commands and URLs.")]
    type: Annotated[TriggerType, Key("What fires it. Follows from the other keys if left out.")] = "manual"
    name: Annotated[str | None, Key("A name for people.")] = None
    description: Annotated[str | None, Key("What it is for.", verbatim=True)] = None
    labels: Annotated[tuple[str, ...], Key("Words to filter lists by.")] = ()
    created_by: Annotated[str | None, Key("Whom it acts for.")] = None
    enabled: Annotated[bool, Key("False stops automatic fires.")] = True

    agent: Annotated[str | None, Key("The agent to run; `default` if there is no command.")] = None
    command: Annotated[Command | None, Key("A shell line, or a list of templates.", verbatim=True)] = None
    handler: Annotated[str | None, Key("A Python function: path.py:name or module:name.")] = None
    cwd: Annotated[FilePath | None, Key("Where its own command or handler runs.")] = None
    env: Annotated[dict[str, str], Key("Variables to set; values are templates.", verbatim=True)] = {}
    secrets: Annotated[tuple[str, ...], Key("Names of the secrets that its job may see.")] = ()
    user: Annotated[str | None, Key("The user to run as, if the daemon is root.")] = None
    sandbox: Annotated[Sandbox | None, Key("Confine its job: true, or a table of network, read, write.")] = (
        None
    )
    may_fire: Annotated[tuple[str, ...], MAY_FIRE] = ()
    mask_secrets: Annotated[bool, Key("Write *** for its job's secrets in what is kept.")] = True
    kill_grace: Annotated[Duration | None, Key("Time from TERM to KILL.")] = None
    leftovers: Annotated[Leftovers | None, LEFTOVERS] = None
    max_memory: Annotated[Size | None, MAX_MEMORY] = None
    max_processes: Annotated[int | None, MAX_PROCESSES] = None
    max_cpu: Annotated[float | None, MAX_CPU] = None
    timeout: Annotated[Duration | None, Key("Longest time for one attempt.", least=0.001)] = None
    idle_timeout: Annotated[Duration | None, Key("Longest time with no output.", least=0.001)] = None
    prompt: Annotated[str | None, Key("Template for standard input.", verbatim=True)] = None
    prompt_file: Annotated[FilePath | None, Key("File that holds the prompt's template.")] = None
    input: Annotated[Any, Key("Static input, and defaults for a fire's own.")] = None

    concurrency_limit: Annotated[int | None, Key("How many of its runs may run at once.", least=1)] = None
    overlap: Annotated[Overlap | None, Key("What a fire does at the concurrency limit.")] = None
    max_runs: Annotated[int | None, Key("Automatic runs after which it is finished.", least=1)] = None
    retries: Annotated[int, Key("Further attempts after a failure.", most=1000)] = 0
    retry_delay: Annotated[Duration, Key("Wait before the first retry; it doubles.")] = 10.0
    retry_on: Annotated[
        tuple[int, ...], Key("Exit codes worth retrying; unset, every failure is.", least=1, most=255)
    ] = ()
    limit_wait: Annotated[Duration | None, Key("Longest wait for a provider's rate or usage limit.")] = None
    on_failure: Annotated[str | None, Key("Slug to fire when a run fails.")] = None
    on_success: Annotated[str | None, Key("Slug to fire when a run completes.")] = None
    pause_after_failures: Annotated[int | None, Key("Failures in a row that pause it.", least=1)] = None
    max_runs_per_day: Annotated[int | None, Key("Daily budget of runs.", least=1)] = None
    max_cost_per_day: Annotated[float | None, Key("Daily budget in USD.", least=0.000001)] = None
    gate: Annotated[Command | None, Key("Runs first: exit 0 goes on, 1 skips.", verbatim=True)] = None
    filter: Annotated[str | None, Key("A predicate that a fire must match.", most=LONG_TEXT)] = None
    approval: Annotated[
        Condition, Key("Hold a fire until a person decides: true, or a predicate.", most=LONG_TEXT)
    ] = False
    approval_timeout: Annotated[Duration, Key("How long a run waits for that.", least=0.001)] = 3 * 86400.0
    debounce: Annotated[Duration | None, Key("Quiet time to wait for; the last fire wins.")] = None
    debounce_key: Annotated[str | None, Key("Template that says which fires debounce together.")] = None
    debounce_max: Annotated[Duration | None, Key("Longest wait for quiet.", least=0.001)] = None
    cooldown: Annotated[Duration | None, Key("Time after a run in which fires are ignored.")] = None
    dedupe_key: Annotated[str | None, Key("Template that says which fires repeat.", verbatim=True)] = None
    dedupe_window: Annotated[Duration | None, Key("How long a repeat is recognised.")] = None
    conversation: Annotated[str | None, Key("Template that says which runs continue one another.")] = None
    conversation_idle: Annotated[
        Duration, Key("Time with no run after which a conversation is forgotten.", least=1)
    ] = DEFAULT_CONVERSATION_IDLE
    wake_mode: Annotated[Literal["now", "idle"], Key("`idle` waits until the agent is free.")] = "now"
    keep: Annotated[Keep, Key("History to keep: a count, a duration, `errors` or `all`.")] = DEFAULT_KEEP

    notify: Annotated[tuple[str, ...] | None, Key("Notifiers to tell; unset, those of [daemon].")] = None
    notify_on: Annotated[
        tuple[str, ...], Key("What to tell: failure, recovery, overdue, approval, success, output.")
    ] = DEFAULT_EVENTS
    notify_after: Annotated[int, Key("Failures in a row before anyone is told.", least=1)] = 1
    expect_every: Annotated[Duration | None, Key("Time with no success that makes it overdue.", least=1)] = (
        None
    )
    ping_url_env: Annotated[str | None, Key("Name of the secret with a monitor's ping URL.")] = None

    cron: Annotated[tuple[str, ...], Key("A cron expression, or several.", only=("cron",))] = ()
    interval: Annotated[Duration | None, Key("Time between runs.", least=1, only=("interval",))] = None
    at: Annotated[str | None, Key("ISO 8601 time; in `timezone` without an offset.", only=("once",))] = None
    timezone: Annotated[str | None, Key("Zone of its schedule and its daily budgets.")] = None
    catch_up: Annotated[CatchUp, Key("Which missed slots to run.", only=_SCHEDULES)] = "latest"
    catch_up_window: Annotated[Duration, Key("How old a missed slot may be.", only=_SCHEDULES)] = 86400.0
    jitter: Annotated[Duration | None, Key("Longest delay added to a slot.", only=_SCHEDULES)] = None

    methods: Annotated[tuple[str, ...], Key("The HTTP methods that fire it.", only=_WEBHOOK)] = ("POST",)
    body_format: Annotated[BodyFormat, Key("How to read the body, whatever its type.", only=_WEBHOOK)] = (
        "auto"
    )
    respond: Annotated[Respond, Key("`result` and `output` wait for the run.", only=_WEBHOOK)] = "ack"

    connection: Annotated[str | None, Key("The connection that it listens to.", only=_LISTENERS)] = None
    channels: Annotated[tuple[str, ...], Key("Slack channels, by name or id.", only=_SLACK)] = ()
    include_thread_replies: Annotated[bool, Key("Fire on replies in threads too.", only=_SLACK)] = True
    slack_handle: Annotated[str | None, Key("User group whose mention fires it.", only=_MENTIONED)] = None
    reply: Annotated[bool, Key("Post the run's summary where it was asked for.", only=_SLACK + _GITHUB)] = (
        False
    )
    events: Annotated[
        tuple[str, ...], Key("GitHub's events, each with an optional .action.", only=_GITHUB)
    ] = ()
    mention: Annotated[str | None, Key("The word that a comment must begin with.", only=_GITHUB)] = None
    strangers: Annotated[Strangers, Key("What becomes of an outsider's event.", only=_GITHUB)] = "approve"
    commit_status: Annotated[bool, Key("Show the run as a status of its commit.", only=_GITHUB)] = False
    repository: Annotated[
        str | None, Key("The repository, as owner/name; for GitHub's events, a glob.", only=_DEPLOY + _GITHUB)
    ] = None
    environment: Annotated[str | None, Key("The environment deployed to.", only=_DEPLOY)] = None
    delay: Annotated[Duration | None, Key("Wait after the deploy.", only=_DEPLOY)] = None
    sha: Annotated[str | None, Key("Fire once, when this commit is deployed.", only=_DEPLOY)] = None
    table_name: Annotated[str | None, Key("A glob of the tables to watch.", only=("row",))] = None
    predicate: Annotated[str | None, Key("What a row must match.", most=LONG_TEXT, only=("row",))] = None


class Trigger(TriggerKeys, frozen=True, kw_only=True):
    """A checked trigger, with what its surroundings add to its keys."""

    defined_in: str = API  # a file's path, or "api"
    folder: str = "."  # where its relative paths start
    zone: str = "UTC"  # its `timezone`, else the daemon's
    listens_to: str | None = None  # its `connection`, else the only one of the type
    default_name: str | None = None  # stands in for a minted slug
    own_scheme: Scheme | None = None  # the [schemes.NAME] that its `auth` names

    @property
    def is_schedule(self) -> bool:
        return self.type in SCHEDULE_TYPES

    @property
    def runs_at_boot(self) -> bool:
        return any(map(is_reboot, self.cron))

    @property
    def may_ask_approval(self) -> bool:
        return bool(self.approval) or (self.type == "github" and self.strangers == "approve")

    @property
    def display_name(self) -> str:
        return self.name or self.default_name or self.slug

    @property
    def agent_name(self) -> str | None:
        """None where the trigger carries its own command or handler."""
        return None if self.command or self.handler else self.agent or "default"

    @property
    def slots(self) -> int | None:
        """How many of its runs may run at once."""
        one = self.is_schedule or (self.overlap and not self.conversation)
        return self.concurrency_limit or (1 if one else None)

    @property
    def overlaps_by_conversation(self) -> bool:
        """An event gives way only to those of its own conversation. A schedule has no others to lose."""
        return bool(self.conversation) and not self.is_schedule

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
