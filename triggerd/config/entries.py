"""Finds the triggers, agents and connections in the files, however they were laid out."""

import os
from collections.abc import Iterator

from msgspec import Struct

from triggerd.config.files import Entry, File
from triggerd.config.locations import absolute
from triggerd.config.spellings import bare_name, canonical_key, snake_case
from triggerd.model.definitions.agent import AgentKeys
from triggerd.model.definitions.cluster import ClusterSettings
from triggerd.model.definitions.config import Problem
from triggerd.model.definitions.connection import ConnectionKeys
from triggerd.model.definitions.notifier import Notifier
from triggerd.model.definitions.settings import ApiSettings, Settings
from triggerd.model.definitions.trigger import TriggerKeys
from triggerd.model.errors import did_you_mean
from triggerd.model.schemes import SchemeKeys
from triggerd.model.text import quoted

_SECTIONS = (
    "include",
    "daemon",
    "api",
    "cluster",
    "agents",
    "connections",
    "schemes",
    "notifiers",
    "triggers",
)
_KEYS_OF: dict[str, type[Struct]] = {
    "daemon": Settings,
    "api": ApiSettings,
    "cluster": ClusterSettings,
    "agents": AgentKeys,
    "connections": ConnectionKeys,
    "schemes": SchemeKeys,
    "notifiers": Notifier,
    "triggers": TriggerKeys,
}
_IN_ANY_TABLE = {"id", "name", "description", "enabled", "type"}
_SURELY_A_TYPO, _MAYBE_A_TYPO = 0.83, 0.6  # how alike two names are; `collections` and `connections` are 0.82


def unknown_sections(file: File) -> Iterator[Problem]:
    """Warnings, as another tool may share the file. A typo would drop all that it heads, so it is fatal."""
    top = {canonical_key(key): key for key in file.document}
    if "slug" in top and top.keys() & {"command", "agent", "handler", "prompt", "cron"}:
        raise Entry(file, (top["slug"],), None).fatal("write [[triggers]] above this trigger's keys")
    for key, value in file.document.items():
        if is_another_tools(key, value):
            yield Entry(file, (key,), value).problem(
                f"{quoted(key)} is ignored: it has none of triggerd's keys."
            )
        elif snake_case(key) not in (*_SECTIONS, "trigger"):
            entry = Entry(file, (key,), value)
            if meant := meant_section(key, value):
                raise entry.fatal(f"unknown top-level key {quoted(key)}. Did you mean '{meant}'?")
            yield entry.problem(
                f"unknown top-level key {quoted(key)} is ignored.{did_you_mean(key, _SECTIONS)}"
            )


def is_another_tools(key: str, value: object) -> bool:
    """A shared file can have had a `cluster` before triggerd read one, and must not stop the daemon for it."""
    tables = value if isinstance(value, list) else [value]
    keys = {snake_case(name) for table in tables if isinstance(table, dict) for name in table}
    return snake_case(key) == "cluster" and value != {} and keys.isdisjoint(ClusterSettings.__struct_fields__)


def meant_section(key: str, value: object) -> str | None:
    """The section that `key` is a near miss of: by its letters alone, or by them and by what it holds."""
    from difflib import SequenceMatcher

    name = snake_case(key)[:64]
    if name in (*_SECTIONS, "trigger"):
        return None
    likeness, section = max((SequenceMatcher(None, name, known).ratio(), known) for known in _SECTIONS)
    if likeness >= _SURELY_A_TYPO or sorted(name) == sorted(section):
        return section
    return section if likeness >= _MAYBE_A_TYPO and _holds_keys_of(section, value) else None


def _holds_keys_of(section: str, value: object) -> bool:
    if isinstance(value, dict):
        value = [*value.values()] if section in ("agents", "connections", "schemes", "notifiers") else [value]
    if section not in _KEYS_OF or not isinstance(value, list):
        return False
    keys = {key for table in value if isinstance(table, dict) for key in table} - _IN_ANY_TABLE
    known = _KEYS_OF[section].__struct_fields__
    return bool(keys) and all(snake_case(key) in known or canonical_key(key) in known for key in keys)


def named_entries(files: list[File], table: str, errors: list[Problem]) -> dict[str, Entry]:
    """The `[table.NAME]` entries. Of two with one name, the first."""
    entries: dict[str, Entry] = {}
    for section in (section for file in files for section in file.sections(table)):
        if not isinstance(section.value, dict):
            errors.append(section.problem(f"write each as a table with a name: [{table}.NAME]"))
            continue
        for name in section.value:
            if name not in entries:
                entries[name] = section.child(name)
            # Two imported crontabs with one MAILTO define the same notifier.
            elif table != "notifiers" or entries[name].value != section.value[name]:
                errors.append(duplicate(section.child(name), name, entries[name]))
    return entries


def trigger_entries(file: File) -> Iterator[tuple[Entry, str | None]]:
    """Each trigger, and what is wrong with the way that it is laid out."""
    advice = "write [[triggers]], with double brackets, above each trigger"
    for key, value in file.document.items():
        if (name := snake_case(key)) not in ("triggers", "trigger"):
            continue
        section = Entry(file, (key,), value)
        if isinstance(value, list):
            for index, item in enumerate(value):
                yield section.child(index), None if isinstance(item, dict) else f"not a table; {advice}"
        elif name == "trigger" and isinstance(value, dict):
            yield section, None
        else:
            yield section, f"[{key}] is not a list of triggers; {advice}"


def written_slug(entry: Entry) -> str | None:
    if not isinstance(entry.value, dict):
        return None
    slug = entry.value.get("slug")
    if slug is None:
        slug = next((value for key, value in entry.value.items() if canonical_key(key) == "slug"), None)
    return bare_name("slug", str(slug).strip()) or None if type(slug) in (str, int) else None


def secret_names(entry: Entry) -> Iterator[str]:
    keys = (
        "secret_env",
        "secrets",
        "bot_token_env",
        "token_env",
        "verify_token_env",
        "url_env",
        "ping_url_env",
    )
    return _seeming_values(entry, keys)


def secret_files(entry: Entry) -> Iterator[str]:
    paths = (
        absolute(text, entry.file.folder)
        for text in _seeming_values(entry, ("secret_file",))
        if "\0" not in text
    )
    return filter(os.path.isfile, paths)


def _seeming_values(entry: Entry, keys: tuple[str, ...]) -> Iterator[str]:
    """What a bad entry seems to give for those keys. The fault may be a typo in that very key."""
    for key, value in entry.value.items() if isinstance(entry.value, dict) else ():
        if did_you_mean(snake_case(key), keys):
            yield from (
                text.strip()
                for text in (value if isinstance(value, list) else [value])
                if isinstance(text, str)
            )


def duplicate(entry: Entry, name: str, first: Entry) -> Problem:
    place = f"{first.file.path}:{first.file.line(first.place)}"
    return entry.problem(
        f"duplicate: already defined at {place}, which wins; rename or remove this one", name
    )
