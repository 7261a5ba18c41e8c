"""Kinds of argument that several commands take."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import click

from ctl.session import Session
from triggerd.client import ClientError
from triggerd.model.text import quoted

if TYPE_CHECKING:
    from click.shell_completion import CompletionItem

MAX_RUN_ID = 2**63 - 1
_COMPLETION_TIMEOUT = 2


class Slug(click.types.StringParamType):
    """Completes from the daemon, with the triggers that `filter` picks."""

    name = "slug"

    def __init__(self, filter: str = "", *, deleted: bool = False) -> None:
        self.filter = filter
        self.deleted = deleted

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        if not (slug := str(value).strip()):
            self.fail("it is empty", param, ctx)
        return slug

    def shell_complete(self, ctx: click.Context, param: click.Parameter, incomplete: str) -> list[Any]:
        def slugs(session: Session) -> Iterable[tuple[str, str]]:
            client = session.connect(_COMPLETION_TIMEOUT)
            for trigger in client.list_triggers(filter=self.filter, show_deleted=self.deleted):
                yield trigger["slug"], trigger["when"]

        return _completions(ctx, incomplete, slugs)


class RunId(click.types.StringParamType):
    name = "run"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if (number := as_run_id(str(value))) is None:
            self.fail(f"{quoted(str(value))} is not a run's number; `triggerctl runs` lists them", param, ctx)
        return number

    def shell_complete(self, ctx: click.Context, param: click.Parameter, incomplete: str) -> list[Any]:
        def latest(session: Session) -> Iterable[tuple[str, str]]:
            for _, run in zip(range(20), session.connect(_COMPLETION_TIMEOUT).list_runs(), strict=False):
                yield str(run["id"]), f"{run['trigger']}, {run['status']}"

        return _completions(ctx, incomplete, latest)


def as_run_id(text: str) -> int | None:
    digits = text.strip().removeprefix("#")
    is_number = digits.isascii() and digits.isdecimal() and len(digits) < 20
    return int(digits) if is_number and 0 < int(digits) <= MAX_RUN_ID else None


def _completions(
    context: click.Context, incomplete: str, fetch: Callable[[Session], Iterable[tuple[str, str]]]
) -> list[CompletionItem]:
    from click.shell_completion import CompletionItem

    from triggerd.model.text import printable

    try:
        found = list(fetch(context.obj))
    except (ClientError, click.UsageError, OSError):  # a complaint would land in the line being typed
        return []
    return [
        CompletionItem(word, help=printable(about).replace(",", ""))  # fish's script cuts at a comma
        for word, about in found
        if word.startswith(incomplete)
    ]


def pairs(values: Iterable[str], separator: str, option: str) -> dict[str, str]:
    """From an option that is given as NAME=VALUE, any number of times."""
    found = {}
    for text in values:
        name, separated, value = text.partition(separator)
        if not separated or not name.strip():
            raise click.BadParameter(f"write {quoted(text)} as NAME{separator}VALUE", param_hint=option)
        found[name.strip()] = value
    return found
