"""The model back to keys: for the store, for answers and for an exported file."""

import os
from collections.abc import Callable, Iterable
from typing import Any
from urllib.parse import urlsplit

import tomli_w
from msgspec import Struct

from triggerd.config.fields import Field, fields_of
from triggerd.config.locations import absolute
from triggerd.config.readers.sandboxes import written_sandbox
from triggerd.model.definitions.agent import DEFAULT_KILL_GRACE, Agent, AgentKeys
from triggerd.model.definitions.config import Config
from triggerd.model.definitions.connection import ConnectionKeys
from triggerd.model.definitions.notifier import DEFAULT_EVENTS, Notifier
from triggerd.model.definitions.trigger import Trigger, TriggerKeys
from triggerd.model.repositories import without_login
from triggerd.model.schemes import SchemeKeys, Sender
from triggerd.model.templates import render, variables_in
from triggerd.model.units import format_duration
from triggerd.model.wire import ExportAnswer


def written_keys(entry: Struct, table: type[Struct]) -> dict[str, Any]:
    """The keys of `table` in which `entry` differs from the default, as JSON values."""
    keys = {}
    for name, field in fields_of(table).items():
        value = getattr(entry, name)
        # The type matters too: keep = 1000.0 is an age, and the default of 1000 is a count.
        if value != field.default or (field.shape == "keep" and isinstance(value, float)):
            keys[name] = written(value, field)
    return keys


def written(value: Any, field: Field) -> Any:
    if field.shape == "duration" or (field.shape == "keep" and isinstance(value, float)):
        return format_duration(value)
    if field.shape == "sandbox" and value:
        return written_sandbox(value)
    if isinstance(value, tuple):
        return (
            value[0]
            if field.name in ("cron", "secret_env", "header", "timestamp", "id") and len(value) == 1
            else list(value)
        )
    return value


def trigger_keys(trigger: Trigger) -> dict[str, Any]:
    """The least that parses to the same trigger, and its type."""
    keys = {"slug": trigger.slug, "type": trigger.type} | written_keys(trigger, TriggerKeys)
    if trigger.prompt_file:
        keys.pop("prompt", None)  # it holds the file's text
    return keys


# Where the value in force is not simply the one that was written.
_IN_FORCE: dict[str, Callable[[Trigger], Any]] = {
    "name": lambda t: t.display_name,
    "agent": lambda t: t.agent_name,
    "timezone": lambda t: t.zone,
    "concurrency_limit": lambda t: t.slots,
    "overlap": lambda t: t.overlap_policy,
    "cooldown": lambda t: t.cooldown_period or t.cooldown,
    "auth": lambda t: t.scheme,
    "connection": lambda t: t.listens_to,
    "env": lambda t: tuple(t.env),
    "secret_hash": lambda t: None,
    "notify_on": lambda t: None if t.notify_on == DEFAULT_EVENTS else t.notify_on,
    "approval": lambda t: t.approval or None,
    "approval_timeout": lambda t: t.approval_timeout if t.may_ask_approval else None,
    "conversation_idle": lambda t: t.conversation_idle if t.conversation else None,
    "notify_after": lambda t: None if t.notify_after == 1 else t.notify_after,
    "mask_secrets": lambda t: t.mask_secrets if t.secrets or not t.mask_secrets else None,
    "cwd": lambda t: None if t.agent_name else t.cwd or t.folder,
    "kill_grace": lambda t: DEFAULT_KILL_GRACE if t.kill_grace is None and not t.agent_name else t.kill_grace,
    "debounce_max": lambda t: t.debounce_max or (t.debounce and 10 * t.debounce) or None,
}


def shown_key(trigger: Trigger, field: Field) -> Any:
    """The value in force, or None where the key does not apply. Nothing here is secret."""
    value = _IN_FORCE[field.name](trigger) if field.name in _IN_FORCE else getattr(trigger, field.name)
    if value == () and field.name in (
        "notify",
        "notify_on",
    ):  # nobody and nothing, which are not the defaults
        return []
    if value is None or value == () or not field.applies_to(trigger.type):
        return [] if field.name == "labels" else None
    return written(value, field)


def shown_keys(trigger: Trigger) -> dict[str, Any]:
    keys: dict[str, Any] = {"slug": trigger.slug, "description": None, "created_by": None, "agent": None}
    for name, field in fields_of(TriggerKeys).items():
        if (value := shown_key(trigger, field)) is not None:
            keys[name] = value
    return keys


def export_toml(triggers: Iterable[Trigger], config: Config, triggers_only: bool) -> ExportAnswer:
    """A config file that stands alone and holds no secret."""
    triggers = list(triggers)
    tables: list[tuple[str, str, dict[str, Any]]] = []  # header, name, keys
    if not triggers_only:
        used = {trigger.agent_name for trigger in triggers}
        agents = {str(agent.name): agent for name in used for agent in config.agents_within(name)}
        placed = {step.name for name in agents if agents[name].cwd for step in config.agents_within(name)}
        tables += [("agents", name, _agent_keys(agents[name], name in placed)) for name in sorted(agents)]
        wanted = {trigger.listens_to for trigger in triggers} | {
            github.name
            for trigger in triggers
            for agent in config.agents_within(trigger.agent_name)
            if (github := config.github_of(trigger, agent))
        }
        names = sorted(name for name in config.connections if name in wanted)
        senders: list[Sender] = [*triggers, *(config.connections[name] for name in names)]
        schemes = {sender.scheme: sender.own_scheme for sender in senders if sender.own_scheme}
        tables += [("schemes", name, written_keys(schemes[name], SchemeKeys)) for name in sorted(schemes)]
        for name in names:
            tables.append(("connections", name, written_keys(config.connections[name], ConnectionKeys)))
        told = {name for trigger in triggers for name in config.notifiers_of(trigger)}
        for name in sorted(told & config.notifiers.keys()):
            tables.append(("notifiers", name, written_keys(config.notifiers[name], Notifier)))
    tables += [("triggers", trigger.slug, _standalone_keys(trigger, config)) for trigger in triggers]

    chunks, withheld = [], []
    for table, name, keys in tables:
        withheld += [f"{table}.{name}.{key}" for key in _withhold(keys)]
        chunks.append(_trigger_toml(keys) if table == "triggers" else tomli_w.dumps({table: {name: keys}}))
    notes = "".join(f"# Withheld: {key}\n" for key in withheld)
    return {"toml": "\n".join([notes, *chunks] if notes else chunks), "withheld": withheld}


def _standalone_keys(trigger: Trigger, config: Config) -> dict[str, Any]:
    """Its keys, and what it took from surroundings that the exported file will not have."""
    keys = trigger_keys(trigger)
    if trigger.is_schedule or trigger.zone != "UTC":
        keys["timezone"] = trigger.zone
    if notifiers := config.notifiers_of(trigger):
        keys["notify"] = list(notifiers)
    if trigger.listens_to:
        keys["connection"] = trigger.listens_to
    if trigger.agent_name is None:
        keys.setdefault("cwd", trigger.folder)
    _pin_program(keys, "command", trigger.folder)
    agent = config.agents.get(trigger.agent_name or "")
    _pin_program(keys, "gate", (agent or trigger).folder)
    return keys


def _agent_keys(agent: Agent, inherits_cwd: bool) -> dict[str, Any]:
    keys = written_keys(agent, AgentKeys)
    if agent.kind not in ("url", "steps") and not agent.workspace and not inherits_cwd:
        keys.setdefault("cwd", agent.folder)
    if agent.preset and isinstance(agent.command, str) and "/" in agent.command:
        keys["command"] = absolute(agent.command, agent.folder)
    _pin_program(keys, "command", agent.folder)
    _pin_program(keys, "setup", agent.folder)
    return keys


def _pin_program(keys: dict[str, Any], key: str, folder: str) -> None:
    command = keys.get(key)
    # A program that is not beside the config is looked for in the job's own folder.
    if (
        isinstance(command, list)
        and "/" in command[0]
        and os.path.exists(path := absolute(command[0], folder))
    ):
        command[0] = path


def _trigger_toml(keys: dict[str, Any]) -> str:
    # Left to itself, tomli-w would fold short triggers into one inline array.
    multiline = "\\r" not in repr(keys)  # it would turn CRLF into LF
    text = tomli_w.dumps({"triggers": keys}, multiline_strings=multiline)
    return "[[triggers]]" + text.removeprefix("[triggers]")


def _withhold(keys: dict[str, Any]) -> list[str]:
    """Takes out of `keys` what may be secret or cannot be written, and names it."""
    withheld = []
    if env := keys.pop("env", None):
        if kept := {name: value for name, value in env.items() if _is_only_variables(value)}:
            keys["env"] = kept
        withheld += [f"env.{name}" for name in env if name not in kept]
    if keys.pop("secret_hash", None):
        withheld.append("secret_hash")
        keys.setdefault("auth", "token")
        if not keys.get("secret_env") and not keys.get("secret_file"):
            keys["pending"] = True
    for key in keys.keys() & {"url", "api_url"}:
        parts = urlsplit(keys[key])
        if "@" in parts.netloc or parts.query:
            keys[key] = parts._replace(netloc=parts.netloc.rpartition("@")[2], query="").geturl()
            withheld.append(f"{key} (its credentials and query)")
    if "repository" in keys and (bare := without_login(keys["repository"])) != keys["repository"]:
        keys["repository"] = bare
        withheld.append("repository (its credentials)")
    if "input" in keys and (cleaned := _without_nulls(keys["input"])) != keys["input"]:
        keys["input"] = cleaned
        withheld.append("input (its nulls, which TOML cannot hold)")
    return withheld


def _is_only_variables(value: str) -> bool:
    return not value or (bool(variables_in(value)) and not render(value, {}, keep_foreign=True).strip())


def _without_nulls(value: Any) -> Any:
    """In a list an empty string holds the place. A template shows both as nothing."""
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    if isinstance(value, list):
        return ["" if item is None else _without_nulls(item) for item in value]
    return value
