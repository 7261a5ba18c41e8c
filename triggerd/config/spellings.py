"""Other spellings of keys and values. They are accepted on input and never written back."""

import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from triggerd.model.errors import InvalidValue

TRIGGER_KEYS = {
    "schedule": "cron",
    "expr": "cron",
    "cron_expression": "cron",
    "prompt_template": "prompt",
    "instructions": "prompt",
    "agent_name": "agent",
    "workflow_id": "agent",
    "display_name": "name",
    "trigger_type": "type",
    "kind": "type",
    "trigger_id": "slug",
    "id": "slug",
    "user_id": "created_by",
    "associated_resources": "labels",
    "interval_ms": "interval",
    "scheduled_at_iso": "at",
    "slack_connection": "connection",
    "create_time": "created_at",
    "update_time": "updated_at",
}
VALUES = {"wake_mode": {"inject_now": "now", "next_autonomy_cycle": "idle"}}
MEANINGLESS_KEY = "workflow_name"
MEANINGLESS_KINDS = ("text", "workflow")
# Hosted platforms name a thing by a path such as `agents/reviewer`. None of our names holds a slash.
_RESOURCE_PATHS = {
    key: re.compile(rf"(?:.*/)?{collection}/([^/]+)/?")
    for collection, keys in {
        "triggers": ("slug", "on_failure", "on_success"),
        "(?:agents|workflows)": ("agent", "steps"),
        "connections": ("connection",),
        "[^/]+": ("slack_handle", "channels"),
    }.items()
    for key in keys
}


@lru_cache(maxsize=512)
def snake_case(name: str) -> str:
    return re.sub("(?<=[a-z0-9])(?=[A-Z])", "_", name.strip()).lower()


def canonical_key(name: str) -> str:
    """Our name for a trigger's key."""
    name = snake_case(name)
    return TRIGGER_KEYS.get(name, name)


def canonical_keys(raw: dict[str, Any]) -> dict[str, Any]:
    """A trigger's keys under our names. None stays, because to the API it means "reset"."""
    return dict(raw) if all(map(_is_canonical, raw)) else _renamed(raw, _trigger_pair)


def bare_name(key: str, name: str) -> str:
    """The name at the end of a resource path."""
    path = _RESOURCE_PATHS[key].fullmatch(name) if "/" in name else None
    return path[1] if path else name


def with_bare_names(values: dict[str, Any]) -> dict[str, Any]:
    """`values` are an entry's, checked for their types."""
    for key in _RESOURCE_PATHS.keys() & values.keys():
        names = values[key]
        values[key] = (
            bare_name(key, names) if isinstance(names, str) else tuple(bare_name(key, name) for name in names)
        )
    return values


def snake_case_keys(raw: dict[str, Any]) -> dict[str, Any]:
    """The keys of any other table, which have no second names."""
    return _renamed(raw, lambda name, value: (name, value))


@lru_cache(maxsize=512)
def _is_canonical(name: str) -> bool:
    return canonical_key(name) == name != MEANINGLESS_KEY and name not in VALUES


def _trigger_pair(name: str, value: Any) -> tuple[str, Any] | None:
    if name == MEANINGLESS_KEY or (name == "kind" and str(value).strip().lower() in MEANINGLESS_KINDS):
        return None
    if name == "interval_ms" and value is not None:
        value = f"{value}ms"
    elif name in ("id", "trigger_id") and type(value) in (int, str):
        value = bare_name("slug", str(value))
    elif name in VALUES and isinstance(value, str):
        value = VALUES[name].get(value.strip().lower(), value)
    return TRIGGER_KEYS.get(name, name), value


def _renamed(raw: dict[str, Any], pair_of: Callable[[str, Any], tuple[str, Any] | None]) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    spelled: dict[str, str] = {}
    for written, given in raw.items():
        if pair := pair_of(snake_case(written), given):
            name, value = pair
            if keys.get(name) is None or (keys[name] == "" and value is not None):
                keys[name], spelled[name] = value, written
            elif value not in (None, "") and not _agree(name, keys[name], value):
                from triggerd.config.errors import BadKey  # it loads msgspec, which triggerctl avoids

                raise BadKey(written, f"is the same key as {spelled[name]!a} but differs; keep one of them")
    return keys


def _agree(name: str, first: Any, second: Any) -> bool:
    from triggerd.model.units import parse_duration

    try:
        if name == "interval":
            return parse_duration(first) == parse_duration(second)
    except InvalidValue:
        return False
    return bool(first == second)
