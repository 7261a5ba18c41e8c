"""`runs` and `logs`."""

from __future__ import annotations

import sys
from itertools import islice
from typing import TYPE_CHECKING, get_args

import click

from ctl.arguments import Slug, as_run_id
from ctl.display.output import open_log, show_output
from ctl.display.runs import show_runs, tell_of
from ctl.display.spans import DIM, Span
from ctl.session import Session, command
from triggerd.client import ApiError, Client
from triggerd.model.vocabulary import Source, Status

if TYPE_CHECKING:
    from triggerd.model.wire import RunJson

_SHOWN = 20
_MAX_PAGE = 1000
_STATUSES: tuple[str, ...] = get_args(Status)
_STARTED = [status for status in _STATUSES if status not in ("queued", "skipped")]


class Statuses(click.Choice[str]):
    """One status, or several with commas between."""

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> str:
        convert = super().convert
        return ",".join(convert(word.strip(), param, ctx) for word in value.split(","))


@command()
@click.argument("slug", required=False, type=Slug(deleted=True))
@click.option(
    "--status",
    multiple=True,
    type=Statuses(_STATUSES, case_sensitive=False),
    metavar="STATUS",
    help=f"One or more of: {', '.join(_STATUSES)}.",
)
@click.option(
    "--source",
    type=click.Choice(get_args(Source), case_sensitive=False),
    metavar="SOURCE",
    help=f"One of: {', '.join(get_args(Source))}.",
)
@click.option("--since", default="", metavar="TIME", help='An ISO 8601 time, or a duration such as "2h".')
@click.option(
    "-n",
    "--limit",
    type=click.IntRange(min=0),
    metavar="COUNT",
    help=f"How many, or 0 for all. If not given: {_SHOWN}, but all with --json.",
)
def runs(
    session: Session,
    slug: str | None,
    status: tuple[str, ...],
    source: Source | None,
    since: str,
    limit: int | None,
) -> None:
    """List runs, newest first."""
    count = (None if session.json else _SHOWN) if limit is None else min(limit, sys.maxsize) or None
    page_size = min(count + 1, _MAX_PAGE) if count else _MAX_PAGE
    matching = session.client.list_runs(slug, status=status, source=source, since=since, page_size=page_size)
    found = list(islice(matching, count))
    if session.as_json({"runs": found, "next_page_token": None}):
        return
    if found:
        show_runs(session.out, found, with_trigger=slug is None)
        if limit is None and next(matching, None):
            session.err.say(Span("There are older runs; -n shows more.", DIM))
    elif status or source or since:
        session.out.say("No run matches.")
    else:
        session.out.say("No runs yet.")
        session.out.hint("Start one", f"triggerctl fire {slug or 'SLUG'}")


@command()
@click.argument("target", metavar="RUN|SLUG", type=Slug())
@click.option("-f", "--follow", is_flag=True, help="Go on until the run has ended.")
@click.option(
    "--text/--raw", default=None, help="An agent's transcript (as on a terminal), or its own bytes."
)
def logs(session: Session, target: str, follow: bool, text: bool | None) -> None:
    """Print the output of a run, or of a trigger's latest."""
    run = _find_run(session.client, target, follow)
    with open_log(session.client, run["id"], session.out, follow=follow, text=text) as chunks:
        any_output = show_output(session.out, chunks)
    if not any_output and session.out.is_terminal:
        session.err.say(Span("No output.", DIM))
        tell_of(session.err, session.client.get_run(run["id"]))


def _find_run(client: Client, target: str, follow: bool) -> RunJson:
    if (run_id := as_run_id(target)) is None:
        return _latest_run(client, target, follow)
    try:
        return client.get_run(run_id)
    except ApiError as no_such_run:
        try:
            return _latest_run(client, target, follow)  # a slug may be all digits
        except ApiError:
            raise no_such_run from None


def _latest_run(client: Client, slug: str, follow: bool) -> RunJson:
    """The newest one that has output or, to follow, will have."""
    preferences = [["running"], [*_STARTED, "queued"]] if follow else [_STARTED]
    for statuses in [*preferences, []]:
        if run := next(client.list_runs(slug, status=statuses, page_size=1), None):
            return run
    raise click.ClickException(f"{slug} has no runs yet. Start one with: triggerctl fire {slug}")
