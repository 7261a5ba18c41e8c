"""Reads the triggers in a TOML or JSON file, for `create` and `update`."""

import json
import os
import re
from typing import Any

import click

from ctl.reading import name_of, read_text
from triggerd.config.entries import meant_section
from triggerd.config.fields import fields_of
from triggerd.config.locations import absolute
from triggerd.config.readers.sandboxes import anchored_sandbox
from triggerd.config.spellings import canonical_keys
from triggerd.config.syntax import parse_toml
from triggerd.config.text import check_decoded, json_hint
from triggerd.model.definitions.trigger import TriggerKeys
from triggerd.model.errors import InvalidValue
from triggerd.model.text import quoted
from triggerd.model.values import check_nesting, parse_json, to_json

Keys = dict[str, Any]

_LOOKS_LIKE_JSON = re.compile(r"\s*(\{|\[\s*[{\]])")
_FOR_CONFIG_FILES = ("agents", "connections", "schemes", "notifiers", "daemon", "api", "include")


def read_triggers(path: str) -> tuple[list[Keys], list[str]]:
    """Each trigger's keys under their canonical names, and the other tables, which the API cannot take."""
    text = read_text(path, "--file", keep_undecoded=True)
    folder = "." if path == "-" else os.path.dirname(path)
    try:
        entries, others = _entries(_parse(text))
        return [_anchored(canonical_keys(entry), folder) for entry in entries], others
    except InvalidValue as error:
        raise click.BadParameter(f"{name_of(path)}: {error}", param_hint="--file") from None


def _parse(text: str) -> Any:
    if _LOOKS_LIKE_JSON.match(text):
        check_decoded(text)
        try:
            return parse_json(text)
        except InvalidValue as error:
            raise InvalidValue("; ".join(filter(None, [str(error), json_hint(text)]))) from None
    document = parse_toml(text)
    check_nesting(document)
    return json.loads(to_json(document))  # TOML's dates and times become text


def _entries(document: Any) -> tuple[list[Keys], list[str]]:
    entries, others = document, []
    if isinstance(document, dict):
        if not canonical_keys(document).keys() & fields_of(TriggerKeys).keys():
            for name, value in document.items():
                if meant := meant_section(name, value):
                    raise InvalidValue(f"unknown top-level key {quoted(name)}. Did you mean '{meant}'?")
        tables = {name.lower(): value for name, value in document.items()}
        others = [name for name in _FOR_CONFIG_FILES if name in tables]
        entries = tables.get("triggers", tables.get("trigger", [] if others else document))
    entries = [entries] if isinstance(entries, dict) and entries else entries
    if not isinstance(entries, list) or not entries or not all(isinstance(entry, dict) for entry in entries):
        raise InvalidValue("holds no trigger; write one trigger's keys, or a list such as [[triggers]]")
    return entries, others


def _anchored(keys: Keys, folder: str) -> Keys:
    """Relative paths count from the file that holds them, which the daemon does not see."""
    if "sandbox" in keys:
        keys = keys | {"sandbox": anchored_sandbox(keys["sandbox"], folder)}
    paths = [name for name, field in fields_of(TriggerKeys).items() if field.shape == "path"]
    return keys | {
        name: absolute(keys[name].strip(), folder) for name in paths if isinstance(keys.get(name), str)
    }


def chain_targets_first(entries: list[Keys]) -> list[Keys]:
    """A chain can only name a trigger that exists. Otherwise the order stays."""
    ordered: list[Keys] = []
    while entries:
        waiting = {str(keys["slug"]) for keys in entries if "slug" in keys}
        blocked = [bool(_targets(keys) & waiting) for keys in entries]
        if all(blocked):  # a ring, which the daemon will explain
            return ordered + entries
        ordered += [keys for keys, waits in zip(entries, blocked, strict=True) if not waits]
        entries = [keys for keys, waits in zip(entries, blocked, strict=True) if waits]
    return ordered


def _targets(keys: Keys) -> set[str]:
    return {str(keys[name]) for name in ("on_failure", "on_success") if keys.get(name)} - {
        str(keys.get("slug"))
    }
