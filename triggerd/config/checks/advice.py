"""Warnings: what loads, but will not do what its author seems to expect."""

from collections.abc import Iterable, Iterator

from triggerd.config.checks.commands import command_risk, unfilled_in_line
from triggerd.config.checks.github import github_warnings
from triggerd.config.checks.presets import (
    PRESETS_WITHOUT_COST,
    PRICE_EXAMPLE,
    preset_warnings,
    why_it_cannot_resume,
)
from triggerd.config.checks.rules import SECRET_SOURCES, needs
from triggerd.config.coercion import misplaced
from triggerd.config.errors import BadKey
from triggerd.config.fields import fields_of
from triggerd.config.readers.notifiers import notify_warnings
from triggerd.config.text import file_named_by, typing_hint
from triggerd.model.definitions.agent import Agent, AgentKeys
from triggerd.model.definitions.config import Config
from triggerd.model.definitions.keys import Authenticated, Command
from triggerd.model.definitions.settings import ApiSettings
from triggerd.model.definitions.trigger import API, Trigger, TriggerKeys
from triggerd.model.errors import did_you_mean
from triggerd.model.templates import VARIABLES, near_placeholders, placeholders
from triggerd.model.text import quoted

# On the wrong type or kind these only draw a warning. Any other key there is an error, because to
# pass over it would lose a schedule, or run something that its author meant to rule out.
HARMLESS_TRIGGER_KEYS = ("catch_up", "catch_up_window", "jitter", "respond", "reply")
HARMLESS_AGENT_KEYS = ("cwd", "env", "secrets", "user", "idle_timeout", "kill_grace")

_NOTHING_IS_KEPT = BadKey("leftovers", "nothing outlives a sandbox, so this has no effect; remove it")
_FOR_AUTOMATIC_FIRES = ("filter", "gate", "debounce", "cooldown", "max_runs")


def trigger_warnings(trigger: Trigger, config: Config) -> Iterator[BadKey]:
    for key in ("prompt", "debounce_key", "dedupe_key", "conversation"):
        if (template := getattr(trigger, key)) and "{{" in template:
            yield from _unknown_variables(
                "prompt_file" if key == "prompt" and trigger.prompt_file else key, template
            )
    for_an_agent = trigger.agent_name and trigger.defined_in != API
    if for_an_agent and file_named_by(trigger.prompt or "", trigger.folder):
        yield BadKey("prompt", "is the name of a file, and the agent gets only that name; use prompt_file")
    if trigger.env:
        yield from _unfilled("env", trigger.env.values())
    for key, command in (("command", trigger.command), ("gate", trigger.gate)):
        if command:
            yield from _command_warnings(key, command, trigger.type)
    agents = list(config.agents_within(trigger.agent_name))
    if trigger.max_cost_per_day or any(agent.steps and agent.max_cost for agent in agents):
        for agent in agents:
            if agent.preset in PRESETS_WITHOUT_COST and not agent.price:
                message = f"the {agent.preset} preset reports no cost, so its runs do not count"
                key = "max_cost_per_day" if trigger.max_cost_per_day else "agent"
                yield BadKey(key, f"{message}; give the agent {agent.name} its {PRICE_EXAMPLE}")
    if trigger.type == "manual":
        for key in _FOR_AUTOMATIC_FIRES:
            if getattr(trigger, key):
                yield BadKey(key, "has no effect on a manual trigger: only schedules and events obey it")
    if trigger.sandbox and trigger.leftovers == "keep":
        yield _NOTHING_IS_KEPT
    yield from _idle_keys(trigger)
    yield from notify_warnings(trigger, config)
    if trigger.conversation:
        yield from _conversation_warnings(trigger.conversation, agents)
    if trigger.pending:
        yield from secret_warnings(trigger)
    if trigger.listens_to and config.connections[trigger.listens_to].type == "slack":
        yield from _slack_warnings(trigger, config)
    if trigger.type == "github":
        yield from github_warnings(trigger, config)


def _conversation_warnings(template: str, agents: list[Agent]) -> Iterator[BadKey]:
    for path in placeholders(template):
        if path.partition(".")[0] in ("run", "previous", "prompt", "gate"):
            yield BadKey("conversation", f"is filled in before there is a run, so it cannot use {path}")
    for agent in agents:
        if why := why_it_cannot_resume(agent):
            yield BadKey(
                "conversation", f"the agent {agent.name} cannot go on from one run to the next: {why}"
            )


def _idle_keys(trigger: Trigger) -> Iterator[BadKey]:
    fields = fields_of(TriggerKeys)
    for key in HARMLESS_TRIGGER_KEYS:
        if getattr(trigger, key) == fields[key].default:
            continue
        if not fields[key].applies_to(trigger.type):
            yield misplaced(fields[key], trigger.type, "trigger")
        elif trigger.runs_at_boot and len(trigger.cron) == 1:
            yield BadKey(key, "has no effect on @reboot, which runs as soon as the daemon starts; remove it")
    if not trigger.debounce:
        for key in ("debounce_key", "debounce_max"):
            if getattr(trigger, key):
                yield needs(key, "debounce")
    elif trigger.debounce_max and trigger.debounce_max < trigger.debounce:
        yield BadKey("debounce_max", "is shorter than debounce, so every wait lasts just this long; raise it")
    if not trigger.may_ask_approval and trigger.approval_timeout != fields["approval_timeout"].default:
        yield needs("approval_timeout", "approval")
    if not trigger.conversation and trigger.conversation_idle != fields["conversation_idle"].default:
        yield needs("conversation_idle", "conversation")
    if trigger.sha and (trigger.max_runs or 1) > 1:
        yield BadKey("max_runs", "has no effect beside sha, which fires once; remove it")


def _slack_warnings(trigger: Trigger, config: Config) -> Iterator[BadKey]:
    connection = config.connections[str(trigger.listens_to)]
    if trigger.type == "slack_message_posted" and not (trigger.channels or connection.allowed_channels):
        yield BadKey("channels", "none is named, so each message in each of the app's channels fires it")
    if trigger.reply and not connection.bot_token_env:
        yield needs("reply", f"bot_token_env in [connections.{connection.name}]")


def secret_warnings(owner: Authenticated) -> Iterator[BadKey]:
    first = next(key for key in SECRET_SOURCES if getattr(owner, key))
    if owner.pending and first != "pending":
        yield BadKey("pending", f"a minted secret is accepted as well as that of {first}; keep one of them")


def api_warnings(api: ApiSettings) -> Iterator[BadKey]:
    if api.token_env and not api.listen:
        yield needs("token_env", "listen")
    if api.tokens and not api.listen:
        yield needs("tokens", "listen")


def agent_warnings(agent: Agent) -> Iterator[BadKey]:
    yield from preset_warnings(agent)
    yield from _unfilled("env", agent.env.values())
    yield from _unfilled("args", agent.args)
    if agent.command:
        yield from _command_warnings("command", agent.command)
    if agent.sandbox and agent.leftovers == "keep":
        yield _NOTHING_IS_KEPT
    if agent.setup:
        yield from _command_warnings("setup", agent.setup)
    if agent.base:
        yield from _unknown_variables("base", agent.base)
    if agent.cwd and agent.workspace:
        yield BadKey("cwd", "the agent runs in its workspace, so only a trigger's gate runs here")
    if agent.url:
        for key in HARMLESS_AGENT_KEYS:
            if getattr(agent, key) != fields_of(AgentKeys)[key].default:
                yield BadKey(key, "a url agent starts no process, so this applies only to a trigger's gate")


def _command_warnings(key: str, command: Command, trigger_type: str | None = None) -> Iterator[BadKey]:
    if isinstance(command, str):
        if unfilled := unfilled_in_line(command, trigger_type):
            yield BadKey(key, unfilled)
        if not command.isascii() and (hint := typing_hint(command)):
            yield BadKey(key, f"a shell will not read it as it looks: {hint}")
    elif "{" in "".join(command):
        if risk := command_risk(command):
            yield BadKey(key, risk)
        yield from _unfilled(key, command)


def _unknown_variables(key: str, template: str) -> Iterator[BadKey]:
    roots = dict.fromkeys(path.partition(".")[0] for path in placeholders(template))
    for root in [root for root in roots if root not in VARIABLES][:5]:
        hint = did_you_mean(root, VARIABLES)
        yield BadKey(key, f"{quoted(root)} is not a template variable, so it will be empty.{hint}")
    yield from _unfilled(key, [template])


def _unfilled(key: str, templates: Iterable[str]) -> Iterator[BadKey]:
    """As another template language has it, or as a Markdown editor saves it."""
    for text in [text for template in templates for text in near_placeholders(template)][:5]:
        remedy = typing_hint(text) or "write only a dotted path, such as body.commits.0.id"
        yield BadKey(key, f"{quoted(text)} will not be filled in; {remedy}")
