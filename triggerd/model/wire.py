"""The control API's answers. The routes, the OpenAPI description and the client all use these types.

Times are ISO 8601 in UTC, and durations are strings such as "1h30m".
"""

from typing import Any, Literal, NotRequired, TypedDict

from triggerd.model.vocabulary import Role, SkipReason, Source, Status, TriggerStatus, WaitingFor


class ErrorJson(TypedDict):
    code: str
    message: str


class ErrorAnswer(TypedDict):
    error: ErrorJson


class OkAnswer(TypedDict):
    ok: bool


class ProblemJson(TypedDict):
    file: str
    line: int | None
    slug: str | None
    message: str


class RunJson(TypedDict):
    id: int
    trigger: str
    agent: str | None  # null where the trigger carries its own command
    source: Source
    status: Status
    reason: SkipReason | None
    attempt: int
    exit_code: int | None
    summary: str | None
    output: Any
    cost_usd: float | None
    tokens: int | None
    peak_memory: int | None  # bytes; null, as is the next, until a process of its own has ended
    cpu_seconds: float | None
    parent_id: int | None
    actor: str | None  # a label
    caller: str | None  # who fired it, as proved; null for a schedule or an event
    cancelled_by: str | None
    branch: str | None
    scheduled_at: str | None
    created_at: str
    started_at: str | None
    finished_at: str | None
    not_before: str | None
    waiting_for: WaitingFor | None  # null unless it is queued
    warnings: list[str]
    pull_request_url: str | None  # may be set after it has completed, if GitHub is in trouble
    session_id: str | None  # a preset's own id of its conversation
    pool: str | None  # of its latest attempt; null, as is the next, where that ran on the daemon's host
    worker: str | None
    decided_by: str | None  # who approved or rejected it
    decided_at: str | None
    conversation: str | None  # the key
    conversation_id: int | None  # a key that is forgotten and comes again has another


class StepJson(TypedDict):
    name: str
    attempt: int
    at: str
    data: dict[str, Any]


class AttemptJson(TypedDict):
    attempt: int
    status: Status
    exit_code: int | None
    summary: str | None
    started_at: str | None
    finished_at: str | None


class CommandJson(TypedDict):
    agent: str | None  # "gate" for the gate, and null for a trigger's own command
    argv: list[str]


class ApprovalJson(TypedDict):
    """What a run would be given if it were approved now."""

    version: str  # of the definition
    about: str | None  # of an event from GitHub: who did what, at which commit, and why it is doubted
    prompt: str | None
    commands: list[CommandJson]  # in order


class RunDetailJson(RunJson):
    approval: ApprovalJson | None  # while it waits for one, and its trigger loads
    prompt: str | None
    input: Any
    steps: list[StepJson]
    attempts: list[AttemptJson]  # every one that started, the current one last
    children: list[RunJson]  # invoked and chained runs: the first 100, oldest first


class ExchangeJson(RunJson):
    prompt: str | None  # its beginning


class ConversationAnswer(TypedDict):
    key: str
    closed: str | None  # why it cannot be continued
    expires_at: str | None  # null while a run has yet to end, and once it is forgotten
    runs: list[ExchangeJson]  # newest first
    next_page_token: str | None


class RunAnswer(TypedDict):
    run: RunDetailJson


class ApprovalsAnswer(TypedDict):
    runs: list[RunDetailJson]
    next_page_token: str | None


class RunsAnswer(TypedDict):
    runs: list[RunJson]
    next_page_token: str | None


class RefusalJson(TypedDict):
    """A request that a webhook turned away."""

    at: str
    reason: str
    http_status: int
    message: str
    cause: str | None  # the likely one, where a signature or a token was at fault
    client: str | None
    in_a_row: int
    accepted_since: bool


class TriggerJson(TypedDict):
    """A trigger's state, beside whichever of its config keys apply."""

    slug: str
    type: str
    name: str
    description: str | None
    labels: list[str]
    created_by: str | None
    enabled: bool
    agent: str | None
    timezone: str

    status: TriggerStatus
    status_reason: str | None
    defined_in: str
    url: str | None
    when: str  # what fires it, in words
    next_run_at: str | None
    last_run_at: str | None
    last_status: Status | None
    last_refusal: RefusalJson | None
    recent: list[Status]  # how the last 20 runs ended, oldest first
    run_count: int
    queued: int
    running: int
    duplicates: int  # fires that repeated an earlier one, and so left no run
    rate_limited_until: str | None  # while its agent's provider turns it away
    overdue: bool  # it has had no success for expect_every
    last_success_at: str | None
    notifiers: list[str]  # those that it tells: its own, or else the daemon's
    cost_usd: float
    cost_today_usd: float
    created_at: str
    updated_at: str
    deleted_at: str | None
    warnings: NotRequired[list[str]]  # keys that will not do what they seem to; not in lists

    command: NotRequired[str | list[str]]
    handler: NotRequired[str]
    cwd: NotRequired[str]
    env: NotRequired[list[str]]  # only the names
    secrets: NotRequired[list[str]]
    user: NotRequired[str]
    kill_grace: NotRequired[str]
    leftovers: NotRequired[str]
    max_memory: NotRequired[str]
    max_processes: NotRequired[int]
    max_cpu: NotRequired[float]
    timeout: NotRequired[str]
    idle_timeout: NotRequired[str]
    prompt: NotRequired[str]
    input: NotRequired[Any]
    concurrency_limit: NotRequired[int]
    overlap: NotRequired[str]
    max_runs: NotRequired[int]
    retries: NotRequired[int]
    retry_delay: NotRequired[str]
    retry_on: NotRequired[list[int]]
    limit_wait: NotRequired[str]
    on_failure: NotRequired[str]
    on_success: NotRequired[str]
    pause_after_failures: NotRequired[int]
    notify: NotRequired[list[str]]
    notify_on: NotRequired[list[str]]
    notify_after: NotRequired[int]
    expect_every: NotRequired[str]
    ping_url_env: NotRequired[str]
    max_runs_per_day: NotRequired[int]
    max_cost_per_day: NotRequired[float]
    sandbox: NotRequired[bool | dict[str, Any]]
    agent_sandbox: NotRequired[bool | dict[str, Any] | None]  # that of the agent that it names
    may_fire: NotRequired[list[str]]
    mask_secrets: NotRequired[bool]
    prompt_file: NotRequired[str]
    approval: NotRequired[bool | str]
    approval_timeout: NotRequired[str]
    gate: NotRequired[str | list[str]]
    filter: NotRequired[str]
    debounce: NotRequired[str]
    debounce_key: NotRequired[str]
    debounce_max: NotRequired[str]
    cooldown: NotRequired[str]
    dedupe_key: NotRequired[str]
    dedupe_window: NotRequired[str]
    conversation: NotRequired[str]
    conversation_idle: NotRequired[str]
    wake_mode: NotRequired[str]
    keep: NotRequired[int | str]
    cron: NotRequired[str | list[str]]
    interval: NotRequired[str]
    at: NotRequired[str]
    catch_up: NotRequired[str]
    catch_up_window: NotRequired[str]
    jitter: NotRequired[str]
    auth: NotRequired[str]
    secret_env: NotRequired[str | list[str]]
    secret_file: NotRequired[str]
    pending: NotRequired[bool]
    rate_limit: NotRequired[str]
    methods: NotRequired[list[str]]
    body_format: NotRequired[str]
    verify_token_env: NotRequired[str]
    respond: NotRequired[str]
    connection: NotRequired[str]
    channels: NotRequired[list[str]]
    include_thread_replies: NotRequired[bool]
    slack_handle: NotRequired[str]
    reply: NotRequired[bool]
    events: NotRequired[list[str]]
    mention: NotRequired[str]
    strangers: NotRequired[str]
    commit_status: NotRequired[bool]
    repository: NotRequired[str]
    environment: NotRequired[str]
    delay: NotRequired[str]
    sha: NotRequired[str]
    table_name: NotRequired[str]
    predicate: NotRequired[str]


class TriggerAnswer(TypedDict):
    trigger: TriggerJson


class CreatedAnswer(TriggerAnswer):
    secret: NotRequired[str]


class TriggersAnswer(TypedDict):
    triggers: list[TriggerJson]
    errors: list[ProblemJson]
    next_page_token: str | None
    finished_left_out: NotRequired[int]  # by `max_finished`


class ExecuteAnswer(TypedDict):
    ok: bool  # false if the fire was skipped, or if an awaited run did not complete
    duplicate: bool
    run: RunDetailJson
    trigger: TriggerJson


class SecretAnswer(TypedDict):
    secret: str


class ChangeJson(TypedDict):
    at: str
    change: str  # created, updated, paused, resumed, deleted, ...
    caller: str


class ChangesAnswer(TypedDict):
    changes: list[ChangeJson]  # the last 100, newest first


class NextAnswer(TypedDict):
    next: list[str]


class HealthAnswer(TypedDict):
    triggers_enabled: bool
    active_triggers: int
    paused_triggers: int
    disabled_triggers: int
    total_executions: int
    total_failures: int
    total_skipped: int
    queued: int
    running: int
    errors: list[ProblemJson]


class ConnectionJson(TypedDict):
    """Counts are since the daemon started."""

    name: str
    type: str
    url: str
    seen: int
    matched: int
    rejected: int
    recovered: int  # deliveries that GitHub was asked for again
    last_event_at: str | None
    last_error: str | None
    last_error_at: str | None
    degraded: bool  # it cannot do its work now: its secret is unset, or its token is refused


class RunnerJson(TypedDict):
    """A separate runner. There are several while one that was upgraded sees its runs out."""

    pid: int
    version: str | None
    state: str  # ready, upgrading, retiring, stopping, stopped, silent or unusable
    running: int
    problem: str | None  # why it is unusable


WorkerState = Literal["ready", "draining", "silent", "lost", "refused"]


class WorkerJson(TypedDict):
    """A worker on another machine. One that is `silent` keeps its runs until its lease ends, and is then `lost`."""

    name: str
    state: WorkerState
    pools: list[str]
    slots: int
    runs: list[int]
    version: str
    last_contact_at: str
    problem: str | None  # why it is refused


class BrokerJson(TypedDict):
    url: str
    problem: str | None  # why the daemon cannot use it
    version: str | None
    syncs_every_write: bool | None  # null where it does not let the daemon ask


class PoolJson(TypedDict):
    name: str
    workers: int  # that are ready; `slots` are theirs
    slots: int
    running: int
    queued: int


class WorkersAnswer(TypedDict):
    broker: BrokerJson | None  # null without a [cluster] table
    pools: list[PoolJson]
    workers: list[WorkerJson]


class StarvationJson(TypedDict):
    """A trigger whose runs hold what others wait for."""

    trigger: str
    holds: int
    agent: str | None  # whose slots those are; null for workers
    starved: list[str]  # the first few


class BacklogJson(TypedDict):
    """Calls to another service that are not yet made."""

    destination: str
    kind: str
    waiting: int
    since: str
    error: str | None
    stuck: bool


class NotifierJson(TypedDict):
    name: str
    default: bool  # [daemon] notify names it
    sent: int  # since the daemon started
    waiting: int
    last_sent_at: str | None
    error: str | None  # why it cannot send, or why its last try failed


class NotifyAnswer(TypedDict):
    notifier: str
    sent_at: str


class StatusAnswer(HealthAnswer):
    version: str
    caller: str  # of this request
    role: Role | None
    pid: int
    started_at: str
    now: str
    config: str
    state_dir: str
    listen: str  # as bound, so a port of 0 shows the one chosen
    public_url: str
    api_url: str | None
    workers: int
    runner: Literal["embedded", "separate"]  # where new runs go
    runners: list[RunnerJson]  # the separate ones, oldest first
    cluster: WorkersAnswer | None
    timezone: str
    cost_usd: float
    cost_today_usd: float
    store_error: str | None  # while writes fail
    warnings: list[ProblemJson]
    connections: list[ConnectionJson]
    awaiting_approval: int
    starving: list[StarvationJson]
    outbox: list[BacklogJson]
    notifiers: list[NotifierJson]
    overdue: list[str]  # slugs


class ReloadAnswer(TypedDict):
    added: list[str]
    changed: list[str]
    removed: list[str]
    needs_restart: list[str]
    errors: list[ProblemJson]
    warnings: list[ProblemJson]


class SendAnswer(TypedDict):
    """What the listener answered to a test delivery."""

    url: str
    http_status: int
    text: NotRequired[str]  # an answer that is not JSON, as with respond = "output"
    status: NotRequired[str]
    run_id: NotRequired[int]
    reason: NotRequired[str]
    run_status: NotRequired[Status]
    summary: NotRequired[str | None]
    output: NotRequired[Any]
    error: NotRequired[ErrorJson]


class PreviewAnswer(TypedDict):
    """What a delivery would do."""

    filter: str | None
    matched: bool
    seen: dict[str, Any]  # each path in the filter, and its value
    prompt: str | None
    command: list[str] | None
    agent: str | None


class DeployAnswer(TypedDict):
    matched: int
    runs: list[RunJson]


class RowsAnswer(TypedDict):
    rows: int
    matched: int
    run_ids: list[int]


class ExportAnswer(TypedDict):
    toml: str
    withheld: list[str]  # values left out because they may be secret


class FindingJson(TypedDict):
    level: Literal["error", "warning"]
    subject: str
    message: str
    remedy: str


class DiskJson(TypedDict):
    """What the state folder holds, in bytes."""

    database: int
    logs: int
    backups: int
    workspaces: int
    largest_triggers: dict[str, int]  # their runs' inputs, results and logs


class DoctorAnswer(TypedDict):
    checked: list[str]
    findings: list[FindingJson]
    disk: DiskJson


class BackupAnswer(TypedDict):
    path: str
    bytes: int


class CallerAnswer(TypedDict):
    """Who made this request, and what it may do."""

    caller: str
    role: Role | None  # null for a run
    run_id: int | None
    may_fire: dict[str, str | None]  # a run's: each slug, and its trigger's description
    may_schedule: bool  # a run's
    timezone: str  # of a schedule that names none


class LinkAnswer(TypedDict):
    url: str
    expires_at: str
    role: Role


class MarkJson(TypedDict):
    """Runs with one status that lie too close together to be drawn apart."""

    run_id: int  # the newest of them
    status: Status
    count: int
    start: str
    end: str | None  # null while one is unfinished


class LaneJson(TypedDict):
    trigger: str
    marks: list[MarkJson]
    slots: list[str]  # future ones, at most one in each bucket


class TimelineAnswer(TypedDict):
    since: str
    now: str
    until: str
    lanes: list[LaneJson]


class EventJson(TypedDict):
    """A server-sent event. `type` repeats the event's name, and says which other fields are there."""

    type: str
    at: str
    trigger: NotRequired[str]
    connection: NotRequired[str]  # trigger.rejected, in place of the trigger
    run_id: NotRequired[int]
    agent: NotRequired[str | None]
    source: NotRequired[Source]
    input: NotRequired[Any]  # trigger.fired, if it is small
    status: NotRequired[Status]  # run.finished; "queued" in run.retrying
    reason: NotRequired[str | None]  # trigger.rejected, run.finished, stream.dropped
    summary: NotRequired[str | None]
    attempt: NotRequired[int]
    change: NotRequired[str]  # trigger.changed: created, updated, paused, resumed, deleted, ...
    caller: NotRequired[str]  # trigger.changed and config.reloaded, where someone asked for it
    added: NotRequired[list[str]]  # config.reloaded
    changed: NotRequired[list[str]]
    removed: NotRequired[list[str]]
