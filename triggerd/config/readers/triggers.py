"""The one path from a trigger's keys to a checked trigger, for files and for the API."""

import datetime
import os
import re
import time
from collections.abc import Collection
from typing import Any

from msgspec import structs

from triggerd.config.checks.advice import HARMLESS_TRIGGER_KEYS
from triggerd.config.checks.commands import check_command
from triggerd.config.checks.github import check_token_use, check_trigger
from triggerd.config.checks.references import check_agent, check_chains, find_connection
from triggerd.config.checks.rules import SECRET_SOURCES, check_authentication, check_process, parsed
from triggerd.config.coercion import check_applies, read_keys
from triggerd.config.errors import BadKey
from triggerd.config.fields import fields_of
from triggerd.config.readers.notifiers import check_notify_keys
from triggerd.config.readers.schemes import find_scheme
from triggerd.config.spellings import canonical_keys, with_bare_names
from triggerd.config.text import BadText, read_text
from triggerd.model.definitions.config import Config
from triggerd.model.definitions.keys import LONG_TEXT
from triggerd.model.definitions.trigger import (
    API,
    CONNECTION_TYPES,
    METHODS,
    SLUG_PATTERN,
    Trigger,
    TriggerKeys,
    TriggerType,
)
from triggerd.model.errors import PermissionDenied
from triggerd.model.text import quoted
from triggerd.model.times import parse_time
from triggerd.model.vocabulary import is_minted
from triggerd.schedule.schedules import check_cron
from triggerd.schedule.zones import find_zone

# Of a trigger's own command or handler.
PROCESS_KEYS = (
    "cwd", "env", "secrets", "user", "kill_grace", "leftovers", "max_memory", "max_processes", "max_cpu",
    "sandbox", "mask_secrets", "may_fire",
)  # fmt: skip

_SLUG = re.compile(SLUG_PATTERN)
_PRIVILEGED = (
    "command", "handler", "gate", "env", "secret_env", "secret_file", "verify_token_env", "cwd", "secrets", "user",
    "prompt_file", "sandbox", "mask_secrets", "may_fire", "ping_url_env",
)  # fmt: skip
_TYPE_OF_KEY: dict[str, TriggerType] = {
    "cron": "cron",
    "interval": "interval",
    "at": "once",
    **dict.fromkeys(("auth", *SECRET_SOURCES), "webhook"),
    **dict.fromkeys(("table_name", "predicate"), "row"),
    **dict.fromkeys(("events", "mention"), "github"),
    **dict.fromkeys(("repository", "environment", "sha"), "post_deploy"),
    "slack_handle": "slack_agent_mentioned",
    "channels": "slack_message_posted",
}
_REQUIRED = {
    "cron": ("cron", '"30 2 * * *"'),
    "interval": ("interval", '"5m"'),
    "github": ("events", '["pull_request.opened"]'),
    "once": ("at", '"2027-03-01T09:30:00"'),
}


def parse_trigger(raw: dict[str, Any], config: Config, known_slugs: Collection[str] | None) -> Trigger:
    """A trigger made through the API. A webhook that is given no secret waits for a minted one."""
    keys = canonical_keys(raw)
    if not config.daemon.allow_api_commands:
        for key in _PRIVILEGED:
            if keys.get(key) not in (None, [], {}):
                raise PermissionDenied(
                    f"{key}: a trigger made through the API may only name a configured agent. "
                    "Define the trigger in a file, or set allow_api_commands = true in [daemon]"
                )
    if keys.get("created_by") in (None, ""):
        keys["created_by"] = API
    return build_trigger(keys, config, known_slugs, API, os.path.dirname(config.path))


def build_trigger(
    keys: dict[str, Any], config: Config, known_slugs: Collection[str] | None, defined_in: str, folder: str
) -> Trigger:
    """`keys` are canonical. `config` needs only its settings, agents and connections."""
    fields = fields_of(TriggerKeys)
    if "may_schedule" in keys:
        raise BadKey(
            "may_schedule", "a follow-up names an agent, so put this and the command in [agents.NAME]"
        )
    if isinstance(keys.get("at"), (datetime.date, datetime.time)):
        keys = keys | {"at": keys["at"].isoformat()}
    values = with_bare_names(read_keys(keys, fields, folder))
    _check_slug(values.get("slug"))
    kind = values["type"] = values.get("type") or _inferred_type(values, keys, config)
    check_applies(
        [key for key in values if fields[key].key.only and key not in HARMLESS_TRIGGER_KEYS],
        fields,
        kind,
        "trigger",
    )
    if kind in _REQUIRED:
        key, example = _REQUIRED[kind]
        if not values.get(key):
            raise BadKey(key, f"every {kind} trigger needs it, as in {key} = {example}")
    if kind == "webhook":
        if defined_in == API and not any(values.get(key) for key in SECRET_SOURCES):
            values["pending"] = True
        check_authentication(values)
        _check_methods(values)
        values["own_scheme"] = find_scheme(values, config)
    zone = _check_times(values, config.daemon.timezone)
    _check_flow(values)
    check_notify_keys(values)
    if "prompt_file" in values:
        values["prompt"] = _prompt_from_file(values)
    _check_work(values, config, folder)
    if known_slugs is not None:
        check_chains(values, known_slugs)
    listens_to = _check_listener(values, config) if kind in CONNECTION_TYPES else None
    trigger = Trigger(**values, defined_in=defined_in, folder=folder, zone=zone, listens_to=listens_to)
    check_token_use(trigger, config)
    if is_minted(trigger.slug):
        from triggerd.schedule.words import name_for

        return structs.replace(trigger, default_name=name_for(trigger))
    return trigger


def _check_slug(slug: str | None) -> None:
    if slug is None:
        raise BadKey("slug", 'every trigger needs one, as in slug = "nightly-backup"')
    if slug == "health":
        raise BadKey("slug", "'health' is reserved; choose another")
    if not _SLUG.fullmatch(slug):
        mended = re.sub("[^a-z0-9_]+", "-", slug.lower()).strip("-_")[:40] or "nightly-backup"
        raise BadKey(
            "slug",
            f"{quoted(slug)} must be up to 128 lower-case letters, digits, - and _, "
            f"starting with a letter or digit, such as '{mended}'",
        )


def _inferred_type(values: dict[str, Any], keys: dict[str, Any], config: Config) -> TriggerType:
    # An empty key counts last. It must count, or `cron = ""` would make a trigger that never fires.
    empty = [key for key, value in keys.items() if value in ("", [])]
    for given in (values, empty):
        for key, kind in _TYPE_OF_KEY.items():
            if key in given:
                return kind
    if "connection" not in values:
        return "manual"
    connection = config.connections.get(values["connection"])
    fitting = [kind for kind, of in CONNECTION_TYPES.items() if not connection or connection.type == of]
    if len(fitting) > 1:
        raise BadKey("type", f"a trigger with this connection needs one of {', '.join(fitting)}")
    return fitting[0]


def _check_methods(values: dict[str, Any]) -> None:
    if "methods" in values:
        values["methods"] = tuple(dict.fromkeys(method.upper() for method in values["methods"]))
        if "HEAD" in values["methods"]:
            raise BadKey("methods", "a HEAD always gets 200 and runs nothing; remove it")
        if not values["methods"] or not set(values["methods"]) <= set(METHODS):
            raise BadKey("methods", f"must list one or more of {', '.join(METHODS)}")


def _check_times(values: dict[str, Any], default_zone: str) -> str:
    """Returns the zone in force."""
    if "timezone" in values:
        values["timezone"] = parsed("timezone", find_zone, values["timezone"]).key
    zone = str(values.get("timezone", default_zone))
    for expression in values.get("cron", ()):
        parsed("cron", check_cron, expression, zone, time.time())
    if "at" in values:
        parsed("at", parse_time, values["at"])
        moment = datetime.datetime.fromisoformat(values["at"].upper())
        values["at"] = moment.isoformat().replace("+00:00", "Z")
    return zone


def _check_flow(values: dict[str, Any]) -> None:
    for key in ("filter", "predicate", "approval"):
        if isinstance(values.get(key), str):
            from triggerd.model.predicates import compile_predicate

            parsed(key, compile_predicate, values[key])
    if "gate" in values:
        check_command("gate", values["gate"], values["type"])


def _prompt_from_file(values: dict[str, Any]) -> str:
    path = values["prompt_file"]
    if "prompt" in values:
        raise BadKey("prompt_file", "cannot be combined with prompt; keep one of them")
    try:
        if os.path.exists(path) and not (os.path.isfile(path) and os.path.getsize(path) <= LONG_TEXT):
            raise BadText(f"must be a regular file of at most {LONG_TEXT >> 20} MiB")
        if not (text := read_text(path)).strip():
            raise BadText("is empty")
    except BadText as error:
        raise BadKey("prompt_file", f"{quoted(path, 300)} {error}") from None
    return text


def _check_work(values: dict[str, Any], config: Config, folder: str) -> None:
    given = [key for key in ("agent", "command", "handler") if key in values]
    if len(given) > 1:
        raise BadKey(given[1], f"cannot be combined with {given[0]}; keep one of them")
    if given and given != ["agent"]:
        check_process(values, folder)
        return
    check_agent(values.get("agent"), config)
    for key in PROCESS_KEYS:
        if key in values:
            table = f"[agents.{values.get('agent', 'default')}]"
            raise BadKey(key, f"applies only beside command or handler; move it to {table}")


def _check_listener(values: dict[str, Any], config: Config) -> str:
    """Returns the name of its connection."""
    if values["type"] == "github":
        check_trigger(values)
    if "sha" in values:
        values["sha"] = values["sha"].lower()
    return find_connection(values, config).name
