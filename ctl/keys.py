"""A trigger's keys as command-line options. They are made from the model, so the two cannot drift apart."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import click

from ctl.arguments import Slug, pairs
from ctl.reading import json_of
from triggerd.config.fields import Field, fields_of
from triggerd.model.trigger import TriggerKeys

FIELDS = {name: field for name, field in fields_of(TriggerKeys).items() if name != "slug"}

_METAVARS = {
    "count": "N",
    "amount": "USD",
    "duration": "DURATION",
    "env": "NAME=VALUE",
    "json": "JSON|@FILE|-",
    "command": "COMMAND",
    "keep": "KEEP",
    "path": "PATH",
}
_HELP = {
    "at": 'When it fires, once: "in 2h", "17:30", "tomorrow 09:00", or ISO 8601.',
    "command": "A shell line, or a JSON list of templates.",
    "cron": "A cron expression.",
    "secret_env": "The name of its secret.",
}


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def key_options() -> list[click.Parameter]:
    return [_option(field) for field in FIELDS.values()]


def _option(field: Field) -> click.Option:
    flag, about = flag_of(field.name), _HELP.get(field.name, field.key.about)
    if field.shape == "flag":
        return click.Option([f"{flag}/--no-{flag[2:]}"], default=None, help=about)
    repeats = field.shape in ("texts", "env")
    about += f" One of: {', '.join(field.choices)}." if field.choices else " Repeatable." * repeats
    metavar = _METAVARS.get(field.shape, "WORD" if field.choices else "TEXT")
    return click.Option([flag], type=_type(field), multiple=repeats, metavar=metavar, help=about)


def _type(field: Field) -> Any:
    """Values go to the daemon as text, so that one set of rules checks them. These only help to type."""
    if field.shape == "path":
        return click.Path(readable=False)
    if field.name in ("on_failure", "on_success"):
        return Slug()
    return Suggested(field.choices)


class Suggested(click.types.StringParamType):
    def __init__(self, words: tuple[str, ...]) -> None:
        self.words = words

    def shell_complete(self, ctx: click.Context, param: click.Parameter, incomplete: str) -> list[Any]:
        from click.shell_completion import CompletionItem

        return [CompletionItem(word) for word in self.words if word.startswith(incomplete)]


def given_keys(options: Mapping[str, Any]) -> dict[str, Any]:
    """The keys whose options were used."""
    return {name: _value(FIELDS[name], value) for name, value in options.items() if value not in (None, ())}


def _value(field: Field, given: Any) -> Any:
    match field.shape:
        case "texts" if field.name == "cron":  # its commas are its own
            return list(given)
        case "texts":
            return [word.strip() for words in given for word in words.split(",") if word.strip()]
        case "env":
            return pairs(given, "=", flag_of(field.name))
        case "json":
            return json_of(given, flag_of(field.name))
        case "path":
            return os.path.abspath(os.path.expanduser(given))
        case "command":
            with suppress(ValueError, RecursionError):  # "[ -f x ]" is for the shell
                if isinstance(arguments := json.loads(given), list):
                    return arguments
    return given
