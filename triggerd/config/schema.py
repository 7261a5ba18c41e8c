"""JSON Schemas of the config, for editors and for the API's description."""

from typing import Any, get_args

from msgspec import Struct

from triggerd.config.checks.rules import SECRET_NAME_PATTERN
from triggerd.config.coercion import ENV_NAME_PATTERN, FLAGS
from triggerd.config.fields import MAX_ITEMS, PRICES, Field, fields_of
from triggerd.config.readers.tables import NAME_PATTERN
from triggerd.config.writing import written
from triggerd.model.definitions.agent import AgentKeys
from triggerd.model.definitions.cluster import POOL_PATTERN, ClusterSettings
from triggerd.model.definitions.connection import ConnectionKeys
from triggerd.model.definitions.notifier import Notifier, NotifyEvent
from triggerd.model.definitions.settings import ApiSettings, ApiToken, Settings
from triggerd.model.definitions.trigger import SLUG_PATTERN, TriggerKeys
from triggerd.model.schemes import SCHEMES, SchemeKeys

Schema = dict[str, Any]

_PATTERNS = {
    "slug": SLUG_PATTERN,
    "pool": POOL_PATTERN,
    "password_env": SECRET_NAME_PATTERN,
    "may_fire": SLUG_PATTERN,
    "secret_hash": "[0-9A-Fa-f]{64}",
    **dict.fromkeys(
        (
            "secret_env",
            "secrets",
            "bot_token_env",
            "verify_token_env",
            "token_env",
            "url_env",
            "ping_url_env",
        ),
        SECRET_NAME_PATTERN,
    ),
}


def config_schema() -> Schema:
    """The file in its canonical spelling, which is what an editor should suggest."""
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "triggerd config",
        "type": "object",
        "properties": {
            "include": {
                "description": "Further files to read, as globs.",
                **_one_or_more({"type": "string"}),
            },
            "daemon": _table(Settings),
            "api": _table(ApiSettings),
            "cluster": _table(ClusterSettings),
            "agents": _named(AgentKeys),
            "schemes": _named(SchemeKeys),
            "connections": _named(ConnectionKeys),
            "notifiers": _named(Notifier),
            "triggers": {"type": "array", "items": _table(TriggerKeys)},
        },
    }


def trigger_schema() -> Schema:
    """A trigger as the API takes it: the slug may be left out, and null resets a key."""
    schema = _table(TriggerKeys)
    del schema["required"]
    for name, field in fields_of(TriggerKeys).items():
        schema["properties"][name] = {
            "description": field.key.about,
            "anyOf": [_value(field), {"type": "null"}],
        }
    return schema


def _named(table: type[Struct]) -> Schema:
    names = {"pattern": f"^{NAME_PATTERN}$"}
    return {"type": "object", "propertyNames": names, "additionalProperties": _table(table)}


def _table(table: type[Struct]) -> Schema:
    fields = fields_of(table)
    return {
        "type": "object",
        "properties": {name: _property(field) for name, field in fields.items()},
        "required": [name for name, field in fields.items() if field.required],
        "additionalProperties": False,
    }


def _property(field: Field) -> Schema:
    schema = {"description": field.key.about, **_value(field)}
    if not field.required and field.default not in (None, "", (), {}) and field.name != "type":
        schema["default"] = written(field.default, field)
    return schema


def _value(field: Field) -> Schema:
    text: Schema = {
        "type": "string",
        "minLength": 0 if field.key.verbatim else 1,
        "maxLength": int(field.most),
    }
    if field.name in _PATTERNS:
        text["pattern"] = f"^{_PATTERNS[field.name]}$"
    if field.name == "notify_on":
        text["enum"] = list(get_args(NotifyEvent))
    if field.name == "auth":
        text["examples"] = list(SCHEMES)
    word = text | {"type": ["string", "number", "boolean"]}
    bounds = {"minimum": field.key.least, "maximum": field.most}
    with_unit = {"type": "string", "pattern": r"^\s*[0-9][0-9.A-Za-z ]*$"}
    shapes: dict[str, Schema] = {
        "text": text,
        "path": text,
        "texts": _list(word) if field.key.verbatim else _one_or_more(text),
        "command": {"anyOf": [text | {"minLength": 1}, _list(word) | {"minItems": 1}]},
        "choice": {"type": "string", "enum": list(field.choices)},
        "flag": {"anyOf": [{"type": "boolean"}, {"enum": list(FLAGS)}]},
        "condition": {"anyOf": [{"type": "boolean"}, text]},
        "count": {"type": "integer", **bounds},
        "counts": _one_or_more({"type": "integer", **bounds}),
        "amount": {"type": "number", **bounds},
        "duration": {"anyOf": [with_unit, {"type": "number", **bounds}]},
        "size": {"anyOf": [with_unit, {"type": "integer", **bounds}]},
        "keep": {"anyOf": [{"type": "integer", **bounds}, with_unit, {"enum": ["errors", "all"]}]},
        "env": {
            "type": "object",
            "propertyNames": {"pattern": f"^{ENV_NAME_PATTERN}$"},
            "additionalProperties": word,
        },
        "price": {
            "type": "object",
            "properties": {name: {"type": "number", **bounds} for name in PRICES},
            "required": ["input", "output"],
            "additionalProperties": False,
        },
        "json": {},
        "sandbox": {
            "type": ["boolean", "object"],
            "properties": {
                "network": {"anyOf": [{"type": "boolean"}, _one_or_more(text)]},
                "read": _one_or_more(text),
                "write": _one_or_more(text),
            },
            "additionalProperties": False,
        },
    }
    return _named(ApiToken) if field.shape == "tokens" else shapes[field.shape]


def _list(item: Schema) -> Schema:
    return {"type": "array", "items": item, "maxItems": MAX_ITEMS}


def _one_or_more(item: Schema) -> Schema:
    return {"anyOf": [item, _list(item)]}
