"""`create` and `update`: triggers that the daemon keeps, as opposed to those in a file."""

from __future__ import annotations

import time
from collections.abc import Callable
from datetime import UTC
from typing import TYPE_CHECKING, Any

import click

from ctl import when
from ctl.arguments import Slug
from ctl.display.secrets import show_secret
from ctl.display.triggers import announce
from ctl.keys import FIELDS, KeysCommand, flag_of, given_keys, key_options
from ctl.reading import text_or_file
from ctl.session import Session
from ctl.several import for_each
from ctl.trigger_files import Keys, chain_targets_first, read_triggers
from triggerd.client import ApiError
from triggerd.config.spellings import canonical_key
from triggerd.model.errors import InvalidValue, did_you_mean
from triggerd.model.text import quoted
from triggerd.schedule.zones import find_zone

if TYPE_CHECKING:
    from triggerd.model.wire import CreatedAnswer, TriggerAnswer, TriggerJson

_file_option = click.option(
    "-f",
    "--file",
    type=click.Path(readable=False, allow_dash=True),
    metavar="FILE|-",
    help="TOML or JSON with one trigger or many. Options go over its keys.",
)


@click.command(cls=KeysCommand, params=key_options())
@click.argument("slug", required=False)
@click.option("--slug", "slug_option", metavar="SLUG", hidden=True)
@_file_option
def create(
    session: Session, slug: str | None, slug_option: str | None, file: str | None, **options: Any
) -> int:
    """Make a trigger, from options or from a file.

    Each option is a trigger's key. With no slug, one is minted.

    \b
      triggerctl create remind --at "in 2h" --agent default --prompt "Check CI"
      triggerctl create --file triggers.toml
    """
    keys = _given(session, options, file)
    if slug and slug_option:
        raise click.UsageError("Give the slug once.")
    if slug := slug or slug_option:
        keys["slug"] = slug
    if not keys and not file:
        raise click.UsageError("Give a slug, some keys as options, or --file.")
    entries = _read(session, file)
    if slug and len(entries) > 1:
        raise click.UsageError(
            f"The file holds {len(entries)} triggers, so they cannot all be {quoted(slug)}."
        )

    def make(entry: Keys) -> CreatedAnswer:
        return session.client.create_trigger(_with_time(entry, keys, lambda: _default_zone(session)))

    def tell(answer: CreatedAnswer) -> None:
        _announce(session, "Created", answer["trigger"])
        if "secret" in answer:
            show_secret(session.out, answer["trigger"]["slug"], answer["secret"], None)

    return for_each(session, _named(chain_targets_first(entries)), make, tell, single=len(entries) == 1)


@click.command(cls=KeysCommand, params=key_options())
@click.argument("slug", required=False, type=Slug("defined_in = 'api'"))
@click.option("--unset", multiple=True, metavar="KEY", help="Reset a key to its default. Repeatable.")
@_file_option
def update(
    session: Session, slug: str | None, unset: tuple[str, ...], file: str | None, **options: Any
) -> int:
    """Change some of a trigger's keys.

    Keys that are not given stay as they are. SLUG may be left out if the file names its triggers.

    \b
      triggerctl update remind --at "tomorrow 09:00" --unset timeout
    """
    keys = _given(session, options, file)
    keys |= _resets(unset, keys)
    if not keys and not file:
        raise click.UsageError("Say what to change: keys as options, --unset KEY, or --file.")
    entries = _addressed(_read(session, file), slug)

    def change(entry: Keys) -> TriggerAnswer:
        target = entry["slug"].strip()

        def zone() -> str:
            return (
                _default_zone(session)
                if "timezone" in keys
                else session.client.get_trigger(target)["timezone"]
            )

        return {"trigger": session.client.update_trigger(target, _with_time(entry, keys, zone))}

    def tell(answer: TriggerAnswer) -> None:
        _announce(session, "Updated", answer["trigger"])

    return for_each(session, _named(entries), change, tell, single=len(entries) == 1)


def _given(session: Session, options: dict[str, Any], file: str | None) -> Keys:
    # Read here, since the daemon may not read files for the API's callers, or may not see this one.
    prompt_file = options.pop("prompt_file")
    if [prompt_file, file, options["input"]].count("-") > 1:
        raise click.UsageError("Only one of --prompt-file, --file and --input can read standard input.")
    prompt = text_or_file(session, options["prompt"], prompt_file, "--prompt")
    return given_keys(options | {"prompt": prompt})


def _announce(session: Session, verb: str, trigger: TriggerJson) -> None:
    announce(session.out, verb, trigger)
    for warning in trigger.get("warnings", ()):
        session.err.say(f"Warning: {warning}")


def _read(session: Session, file: str | None) -> list[Keys]:
    if not file:
        return [{}]
    entries, others = read_triggers(file)
    if others:
        session.err.say(
            f"Only triggers are taken from the file. These belong in the config: {', '.join(others)}"
        )
    return entries


def _named(entries: list[Keys]) -> list[tuple[str, Keys]]:
    return [(str(entry.get("slug") or f"entry {number}"), entry) for number, entry in enumerate(entries, 1)]


def _addressed(entries: list[Keys], slug: str | None) -> list[Keys]:
    """The entries to apply, each with the slug of its trigger."""
    if slug is None:
        if not all(isinstance(entry.get("slug"), str) and entry["slug"].strip() for entry in entries):
            raise click.UsageError("Give the slug of the trigger to change.")
        return entries
    if len(entries) == 1 and "slug" not in entries[0]:
        return [entries[0] | {"slug": slug}]
    if not (matching := [entry for entry in entries if entry.get("slug") == slug]):
        raise click.UsageError(f"The file holds no trigger with the slug {quoted(slug)}.")
    return matching[:1]


def _resets(unset: tuple[str, ...], keys: Keys) -> dict[str, None]:
    names = [canonical_key(word.replace("-", "_")) for words in unset for word in words.split(",")]
    for name in names:
        if name not in FIELDS:
            message = f"{quoted(name)} is not a key that can be reset.{did_you_mean(name, FIELDS)}"
            raise click.BadParameter(message, param_hint="--unset")
        if name in keys:
            raise click.UsageError(f"{flag_of(name)} and --unset {name} contradict each other.")
    return dict.fromkeys(names)


def _with_time(entry: Keys, options: Keys, inherited_zone: Callable[[], str]) -> Keys:
    """The entry under the options, with a spoken `--at` turned into ISO 8601."""
    keys = entry | options
    if (at := options.get("at")) is None or when.is_iso(at):
        return keys
    zone = UTC if when.is_relative(at) else find_zone(str(keys.get("timezone") or inherited_zone()))
    try:
        moment = when.resolve(at, time.time(), zone)
    except InvalidValue as error:
        raise click.BadParameter(str(error), param_hint="--at") from None
    return keys | {"at": moment.isoformat(timespec="seconds")}


def _default_zone(session: Session) -> str:
    try:
        return session.client.caller()["timezone"]  # which a run may ask for too
    except ApiError:  # an older daemon
        return session.client.status()["timezone"]
