"""Commands that act on triggers that are already there."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from typing import TYPE_CHECKING

import click

from ctl.arguments import Slug
from ctl.display.output import show_output
from ctl.display.runs import show_runs
from ctl.display.spans import BOLD, YELLOW, Span
from ctl.display.triggers import announce, show_changes, show_trigger
from ctl.session import Session, command
from ctl.several import for_each
from triggerd.client import ApiError

if TYPE_CHECKING:
    from triggerd.model.wire import TriggerAnswer, TriggerJson

_LATEST_RUNS = 5
_ACTIVE, _PAUSED = "status = 'active'", "status = 'paused'"


@command()
@click.argument("slug", type=Slug())
def show(session: Session, slug: str) -> None:
    """Show a trigger's state, keys and latest runs."""
    trigger = session.client.get_trigger(slug)
    if session.as_json({"trigger": trigger}):
        return
    show_trigger(session.out, trigger)
    with suppress(ApiError):  # an older daemon keeps none
        show_changes(session.out, session.client.changes(slug)[:_LATEST_RUNS])
    for warning in trigger.get("warnings", ()):
        session.out.line()
        session.out.say(Span("Warning: ", YELLOW), warning)
    with suppress(ApiError):  # a run may not read its follow-ups' runs
        if latest := list(islice(session.client.list_runs(slug, page_size=_LATEST_RUNS), _LATEST_RUNS)):
            session.out.line()
            show_runs(session.out, latest, with_trigger=False)


@command()
@click.argument("slugs", nargs=-1, metavar="[SLUG]...", type=Slug(_ACTIVE))
@click.option("--all", "everything", is_flag=True, help="Every active trigger.")
def pause(session: Session, slugs: tuple[str, ...], everything: bool) -> int:
    """Stop triggers from firing by themselves.

    Running work goes on. Deliveries are kept as skipped runs, which can be replayed.
    """

    def tell(answer: TriggerAnswer) -> None:
        session.out.say("Paused ", Span(answer["trigger"]["slug"], BOLD), ".")

    return _switch(session, slugs, everything, _ACTIVE, session.client.pause, tell)


@command()
@click.argument("slugs", nargs=-1, metavar="[SLUG]...", type=Slug(_PAUSED))
@click.option("--all", "everything", is_flag=True, help="Every paused trigger.")
def resume(session: Session, slugs: tuple[str, ...], everything: bool) -> int:
    """Let paused triggers fire again."""

    def tell(answer: TriggerAnswer) -> None:
        announce(session.out, "Resumed", answer["trigger"])

    return _switch(session, slugs, everything, _PAUSED, session.client.resume, tell)


def _switch(
    session: Session,
    slugs: tuple[str, ...],
    everything: bool,
    affected: str,
    act: Callable[[str], TriggerJson],
    tell: Callable[[TriggerAnswer], None],
) -> int:
    if bool(slugs) == everything:
        raise click.UsageError("Give either one or more slugs, or --all.")
    chosen = slugs or [trigger["slug"] for trigger in session.client.list_triggers(filter=affected)]
    if not chosen and not session.json:
        session.out.say(f"No trigger is {'active' if affected == _ACTIVE else 'paused'}.")

    def answer(slug: str) -> TriggerAnswer:
        return {"trigger": act(slug)}

    return for_each(session, [(slug, slug) for slug in chosen], answer, tell, single=len(slugs) == 1)


@command()
@click.argument("slug", type=Slug("defined_in = 'api'", deleted=True))
@click.option("--purge", is_flag=True, help="Also remove its history and free its slug, for good.")
def delete(session: Session, slug: str, purge: bool) -> None:
    """Delete a trigger, keeping its history."""
    session.client.delete_trigger(slug, purge=purge)
    if session.as_json({"ok": True}):
        return
    if purge:
        session.out.say("Purged ", Span(slug, BOLD), " and its history.")
    else:
        session.out.say("Deleted ", Span(slug, BOLD), ". Its history is kept.")
        session.out.hint("To undo", f"triggerctl restore {slug}")


@command()
@click.argument("slug", type=Slug("status = 'deleted'", deleted=True))
def restore(session: Session, slug: str) -> None:
    """Bring a deleted trigger back."""
    trigger = session.client.restore(slug)
    if not session.as_json({"trigger": trigger}):
        announce(session.out, "Restored", trigger)


@command()
@click.option("--filter", default="", metavar="PREDICATE", help="Such as \"defined_in = 'api'\".")
@click.option("--triggers-only", is_flag=True, help="Leave out the agents and connections they use.")
def export(session: Session, filter: str, triggers_only: bool) -> None:
    """Print triggers as TOML that loads as a config."""
    answer = session.client.export(filter=filter, triggers_only=triggers_only)
    if session.as_json(answer):
        return
    show_output(session.out, [answer["toml"].encode()])
    for withheld in answer["withheld"]:
        session.err.say(f"Left out, as it may be secret: {withheld}")
