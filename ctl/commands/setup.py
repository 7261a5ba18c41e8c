"""Commands that need no daemon: writing a config, checking it, and setting up an editor or a shell."""

import os
import shlex
import time
from contextlib import suppress
from importlib.resources import files
from typing import Any

import click
import msgspec

from ctl.checking import load_as_daemon, load_as_worker
from ctl.display.spans import BOLD, DIM, GREEN, RED, Span, Text
from ctl.display.table import Column, show_table
from ctl.display.words import show_problems, upcoming
from ctl.root import COMPLETION_VARIABLE, PROGRAM
from ctl.session import DONE, REFUSED, Session, command
from triggerd.config.locations import find_config
from triggerd.config.schema import config_schema
from triggerd.config.writing import shown_keys
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.text import plural
from triggerd.model.times import iso_slot
from triggerd.schedule.schedules import schedule_of
from triggerd.schedule.words import describe

_DEFAULT_NAME = "triggerd.toml"
_COLUMNS = [Column("TRIGGER", "whole"), Column("WHEN", "wrap"), Column("NEXT")]
_file_argument = click.argument("file", required=False, type=click.Path(readable=False))


@command()
@_file_argument
def init(session: Session, file: str | None) -> None:
    """Write a starter config, and the conf.d folder that it includes.

    FILE is ./triggerd.toml unless it is given. An existing file is never overwritten.
    """
    named = file or session.config
    path = os.path.expanduser(named or _DEFAULT_NAME)
    if os.path.isdir(path) or path.endswith("/"):
        path = os.path.join(path, _DEFAULT_NAME)
    os.makedirs(os.path.dirname(path) or ".", exist_ok=True)
    try:
        with open(path, "xb") as config:
            config.write(files("triggerd.config").joinpath("starter.toml").read_bytes())
    except FileExistsError:
        raise click.ClickException(f"{path} exists, and was left as it is. Name another file.") from None
    with suppress(FileExistsError):
        os.mkdir(os.path.join(os.path.dirname(path), "conf.d"))
    if session.as_json({"path": os.path.abspath(path)}):
        return
    option = f" --config {shlex.quote(path)}" if named else ""
    session.out.line("Wrote ", Span(path, BOLD))
    session.out.hint("Start the daemon", f"triggerd{option}")
    session.out.hint("Then, in another terminal", f"triggerctl{option} fire hello --follow")


@command()
@_file_argument
def check(session: Session, file: str | None) -> int:
    """Check a config, without a daemon. Exits 1 on errors.

    Under sudo, it also checks that the service's user can read the files. FILE may be a worker's config.
    """
    path = find_config(file or session.config)
    config, summary = load_as_worker(path) or (load_as_daemon(path), None)
    now = time.time()
    triggers = [_checked(trigger, now) for trigger in config.triggers.values()]
    errors, warnings = msgspec.json.decode(msgspec.json.encode([config.errors, config.warnings]))
    if not session.as_json({"triggers": triggers, "errors": errors, "warnings": warnings}):
        screen = session.out
        if triggers:
            show_table(screen, _COLUMNS, map(_row, triggers))
        show_problems(screen, errors, warnings)
        if triggers or errors or warnings:
            screen.line()
        verdict = Span(f"✗ {plural(len(errors), 'error')}", RED) if errors else Span("✓ No errors", GREEN)
        summary = summary or f"{plural(len(triggers), 'trigger')} would load"
        screen.say(verdict, f" in {config.path}; {summary}.")
    return REFUSED if errors else DONE


def _checked(trigger: Trigger, now: float) -> dict[str, Any]:
    slot = schedule_of(trigger, now).next_after(now) if trigger.is_schedule and trigger.enabled else None
    return shown_keys(trigger) | {
        "defined_in": trigger.defined_in,
        "when": describe(trigger),
        "next_run_at": None if slot is None else iso_slot(slot),
    }


def _row(trigger: dict[str, Any]) -> list[Text]:
    at = trigger["next_run_at"]
    idle = Span("-" if trigger["enabled"] else "disabled", DIM)
    return [Span(trigger["slug"], BOLD), trigger["when"], upcoming(at, trigger["timezone"]) if at else idle]


@command()
def schema(session: Session) -> None:
    """Print the config's JSON Schema, for an editor."""
    session.out.json(config_schema())


@command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"], case_sensitive=False))
def completion(session: Session, shell: str) -> None:
    """Print a shell's completion script.

    \b
      bash, in ~/.bashrc:  eval "$(triggerctl completion bash)"
      zsh, in ~/.zshrc:    eval "$(triggerctl completion zsh)"
      fish:                triggerctl completion fish | source
    """
    from click.shell_completion import BashComplete, FishComplete, ZshComplete

    completer = {"bash": BashComplete, "zsh": ZshComplete, "fish": FishComplete}[shell]
    root = click.get_current_context().find_root().command
    session.out.bytes(completer(root, {}, PROGRAM, COMPLETION_VARIABLE).source().encode())
