"""Commands by which a person decides on the runs that wait for approval."""

from __future__ import annotations

import shlex
from typing import TYPE_CHECKING

import click

from ctl.arguments import RunId
from ctl.awaiting import await_run, awaiting_options, exit_code, report_run
from ctl.commands.inspection import show_value
from ctl.display.clock import relative
from ctl.display.runs import tell_of
from ctl.display.screen import Screen
from ctl.display.spans import BOLD, DIM, Span
from ctl.session import Session, command

if TYPE_CHECKING:
    from triggerd.model.wire import RunDetailJson


@command()
@click.option("--full", is_flag=True, help="Do not shorten prompts, commands and inputs.")
def approvals(session: Session, full: bool) -> None:
    """List the runs that wait for approval, with what they would run."""
    runs, screen = list(session.client.approvals()), session.out
    if session.as_json({"runs": runs}):
        return
    for run in runs:
        _show(screen, run, full)
        screen.line()
    if runs:
        screen.hint(
            "To decide", f"triggerctl approve {runs[0]['id']}, or triggerctl reject {runs[0]['id']} -m WHY"
        )
    else:
        screen.say("No run waits for approval.")


def _show(screen: Screen, run: RunDetailJson, full: bool) -> None:
    origin = f"{run['source']}, {relative(run['created_at'])}" + (
        f", from run {run['parent_id']}" if run["parent_id"] else ""
    )
    about = Span(f"  {origin}; expires {relative(run['not_before'] or run['created_at'])}", DIM)
    screen.say(Span(f"Run {run['id']}", BOLD), " of ", Span(run["trigger"], BOLD), about)
    if run["summary"]:
        screen.paragraphs(run["summary"], indent=2)
    approval = run["approval"]
    if approval is None:
        screen.say("Its trigger does not load, so nobody can tell what it would run.", indent=2)
        return
    if event := approval.get("about"):
        screen.paragraphs(event, indent=2)
    for each in approval["commands"]:
        show_value(
            screen,
            f"Command of {each['agent']}" if each["agent"] else "Command",
            shlex.join(each["argv"]),
            full,
        )
    for title, value in [("Prompt", approval["prompt"]), ("Input", run["input"])]:
        if value is not None and value != "":
            show_value(screen, title, value, full)


@command()
@click.argument("run_id", metavar="RUN", type=RunId())
@click.option("--version", metavar="VERSION", help="Refuse if the definition is no longer this one.")
@awaiting_options
def approve(session: Session, run_id: int, version: str | None, wait: bool, follow: bool) -> int:
    """Let a run that waits for approval go on, and show what it runs."""
    pending = session.client.get_run(run_id)
    if approval := pending["approval"]:
        version = version or approval["version"]
        if not session.json:
            _show(screen := session.err if follow else session.out, pending, full=False)
            screen.line()
    run = session.client.approve(run_id, version=version)
    if wait or follow:
        run = await_run(session, run_id, follow=follow)
    if not session.as_json({"run": run}):
        report_run(session, run, followed=follow)
    return exit_code(run, awaited=wait or follow)


@command()
@click.argument("run_id", metavar="RUN", type=RunId())
@click.option("-m", "--message", metavar="WHY", help="Why; it becomes the run's summary.")
def reject(session: Session, run_id: int, message: str | None) -> None:
    """Skip a run that waits for approval."""
    run = session.client.reject(run_id, message=message)
    if not session.as_json({"run": run}):
        tell_of(session.out, run)
