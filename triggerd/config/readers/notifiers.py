"""Reads `[notifiers.NAME]`, and checks the keys that say who is told what."""

from collections.abc import Collection, Iterator
from typing import Any, get_args

from triggerd.config.checks.references import missing
from triggerd.config.checks.rules import check_secret_names, needs
from triggerd.config.coercion import read_keys
from triggerd.config.errors import BadKey
from triggerd.config.fields import fields_of
from triggerd.config.spellings import snake_case_keys
from triggerd.model.definitions.config import Config
from triggerd.model.definitions.notifier import DEFAULT_EVENTS, Notifier, NotifyEvent
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.errors import did_you_mean
from triggerd.model.text import quoted

_EVENTS = get_args(NotifyEvent)


def read_notifier(raw: dict[str, Any], folder: str) -> Notifier:
    keys = snake_case_keys(raw)
    if "url" in keys:
        raise BadKey("url", 'the URL is a secret; put it in env_file, and name it with url_env = "NAME"')
    values = read_keys(keys, fields_of(Notifier), folder)
    if "url_env" not in values:
        raise BadKey("url_env", "every notifier needs one: the name of the secret with its Apprise URL")
    check_secret_names(values, "url_env")
    return Notifier(**values)


def check_notify_keys(values: dict[str, Any]) -> None:
    """Of a trigger, or of `[daemon]`."""
    check_secret_names(values, "ping_url_env")
    if "notify" in values:
        if any(mark in name for name in values["notify"] for mark in "/:@"):  # not cited: it may be a secret
            raise BadKey("notify", "takes the names of [notifiers.NAME] tables, not addresses or URLs")
        values["notify"] = tuple(dict.fromkeys(values["notify"]))
    if "notify_on" in values:
        values["notify_on"] = tuple(dict.fromkeys(event.lower() for event in values["notify_on"]))
        for event in values["notify_on"]:
            if event not in _EVENTS:
                choices = ", ".join(_EVENTS)
                raise BadKey(
                    "notify_on", f"{quoted(event)} is not one of {choices}.{did_you_mean(event, _EVENTS)}"
                )


def check_notifiers_exist(names: Collection[str] | None, known: Collection[str]) -> None:
    for name in names or ():
        if name not in known:
            raise BadKey("notify", missing("notifiers", name, known))


def notify_warnings(trigger: Trigger, config: Config) -> Iterator[BadKey]:
    for name in trigger.notify or ():
        if name not in config.notifiers:  # which is no reason to stop the job itself
            yield BadKey("notify", missing("notifiers", name, config.notifiers))
    if not config.notifiers_of(trigger):
        if trigger.notify_on not in (DEFAULT_EVENTS, ()):
            yield needs("notify_on", "notify, here or in [daemon]")
        if trigger.notify_after > 1:
            yield needs("notify_after", "notify, here or in [daemon]")
    elif trigger.notify_after > 1 and not {"failure", "recovery"} & {*trigger.notify_on}:
        yield needs("notify_after", '"failure" in notify_on')
    if trigger.interval and trigger.expect_every and trigger.expect_every <= trigger.interval:
        yield BadKey("expect_every", "is no longer than interval, so it is overdue before each run; raise it")
