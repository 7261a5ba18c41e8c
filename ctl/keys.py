"""A trigger's keys as command-line options. They are made from the model, so the two cannot drift apart."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import click

from ctl.arguments import Slug, pairs
from ctl.reading import json_of
from ctl.session import Command
from triggerd.config.coercion import FLAGS
from triggerd.config.fields import Field, fields_of
from triggerd.config.readers.sandboxes import anchored_sandbox
from triggerd.config.spellings import snake_case
from triggerd.model.definitions.trigger import TriggerKeys

FIELDS = {name: field for name, field in fields_of(TriggerKeys).items() if name != "slug"}

# The headings of `--help`. The test of help fails for a key that is under none.
SECTIONS = {
    "What runs": "agent command handler prompt prompt_file input cwd env secrets user",
    "Schedule": "cron interval at timezone catch_up catch_up_window jitter max_runs",
    "Name and history": "name description labels created_by type enabled keep",
    "Failures": "timeout idle_timeout retries retry_delay retry_on limit_wait pause_after_failures "
    "on_failure on_success",
    "Notifications": "notify notify_on notify_after expect_every ping_url_env",
    "Which fires run": "filter gate approval approval_timeout concurrency_limit overlap wake_mode debounce "
    "debounce_key debounce_max cooldown dedupe_key dedupe_window max_runs_per_day max_cost_per_day",
    "Conversations": "conversation conversation_idle",
    "Confining its own command": "sandbox may_fire mask_secrets max_memory max_processes max_cpu "
    "kill_grace leftovers",
    "Webhook": "auth secret_env secret_file secret_hash pending verify_token_env rate_limit methods "
    "body_format respond",
    "GitHub and Slack": "connection reply events repository mention strangers commit_status channels "
    "include_thread_replies slack_handle",
    "Deploys and log rows": "environment sha delay table_name predicate",
}

_METAVARS = {
    "count": "N",
    "counts": "N,...",
    "size": "SIZE",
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
    "prompt_file": "A file that holds the prompt, or - for standard input. It is read once, now.",
    "secret_env": "The name of its secret.",
}


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


class KeysCommand(Command):
    """Also takes a key as a config spells it: `--max_runs 3`, `--enabled false`."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [each for each in self.get_params(ctx) if isinstance(each, click.Option)]
        rows = {each.name: row for each in options if (row := each.get_help_record(ctx))}
        sections = {title: [rows.pop(key) for key in keys.split()] for title, keys in SECTIONS.items()}
        for title, section in {"Options": list(rows.values()), **sections}.items():
            with formatter.section(title):
                formatter.write_dl(section, col_max=27)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with_value = {
            flag
            for option in self.params
            if isinstance(option, click.Option) and not option.is_flag
            for flag in option.opts
        }
        words, ahead = [], args[::-1]
        while ahead and ahead[-1] != "--":
            flag, equals, value = ahead.pop().partition("=")
            field = FIELDS.get(snake_case(flag[2:]).replace("-", "_")) if flag.startswith("--") else None
            flag = flag_of(field.name) if field else flag
            if field and field.shape == "flag":
                if not equals and ahead and ahead[-1].lower() in FLAGS:
                    value = ahead.pop()  # or it would be taken for the slug
                if value.lower() in FLAGS:
                    flag, equals, value = flag if FLAGS[value.lower()] else f"--no-{flag[2:]}", "", ""
            if field and field.shape == "sandbox" and not equals:  # what follows may be the slug
                has_value = ahead and (ahead[-1].lower() in FLAGS or ahead[-1].lstrip()[:1] in ("{", "@"))
                equals, value = "=", ahead.pop() if has_value else "true"
            words.append(flag + equals + value)
            if flag in with_value and not equals and ahead:
                words.append(ahead.pop())
        return super().parse_args(ctx, words + ahead[::-1])


def key_options() -> list[click.Parameter]:
    return [_option(field) for field in FIELDS.values()]


def _option(field: Field) -> click.Option:
    flag, about = flag_of(field.name), _HELP.get(field.name, field.key.about)
    if field.shape == "flag":
        return click.Option([f"{flag}/--no-{flag[2:]}"], default=None, help=about)
    if field.shape == "sandbox":
        return click.Option([flag], is_flag=False, flag_value="true", metavar="[false|JSON]", help=about)
    repeats = field.shape in ("texts", "env")
    about += f" One of: {', '.join(field.choices)}." if field.choices else " Repeatable." * repeats
    metavar = _METAVARS.get(field.shape, "WORD" if field.choices else "TEXT")
    metavar = "CORES" if field.name == "max_cpu" else metavar
    return click.Option([flag], type=_type(field), multiple=repeats, metavar=metavar, help=about)


def _type(field: Field) -> Any:
    """Values go to the daemon as text, so that one set of rules checks them. These only help to type."""
    if field.shape == "path":
        return click.Path(readable=False, allow_dash=field.name == "prompt_file")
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
        case "sandbox" if given.lstrip().startswith(("{", "@")):
            return anchored_sandbox(json_of(given, flag_of(field.name)), ".")
        case "path":
            return os.path.abspath(os.path.expanduser(given))
        case "command":
            with suppress(ValueError, RecursionError):  # "[ -f x ]" is for the shell
                if isinstance(arguments := json.loads(given), list):
                    return arguments
    return given
