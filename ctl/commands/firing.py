"""Commands that start or stop one run."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING

import click

from ctl.arguments import RunId, Slug, as_run_id
from ctl.awaiting import await_run, awaiting_options, exit_code, report_run
from ctl.display.runs import tell_of
from ctl.session import DONE, Session, command
from triggerd.client import ClientError
from triggerd.client.endpoints import enclosing_run
from triggerd.model.vocabulary import UNFINISHED

if TYPE_CHECKING:
    from triggerd.model.wire import RunDetailJson

_message_file_option = click.option(
    "--message-file",
    type=click.Path(readable=False, allow_dash=True),
    metavar="FILE|-",
    help="A file that holds the message.",
)


@command()
@click.argument("slug", type=Slug())
@click.option("-m", "--message", metavar="TEXT", help="A message for the agent.")
@_message_file_option
@click.option("--input", metavar="JSON|@FILE|-", help="The run's input.")
@click.option("--key", metavar="KEY", help="Firing again with the same key gives back the first run.")
@awaiting_options
def fire(
    session: Session,
    slug: str,
    message: str | None,
    message_file: str | None,
    input: str | None,
    key: str | None,
    wait: bool,
    follow: bool,
) -> int:
    """Fire a trigger by hand.

    This bypasses its pause, filter, gate and budgets. From inside a run it makes a child run
    instead, which obeys the pause and the budgets.
    """
    value = None
    if (input, message, message_file) != (None, None, None):
        from ctl.reading import json_of, text_or_file  # brings in msgspec

        if message_file == "-" and input in ("-", "@-"):
            raise click.UsageError("Only one of --message-file and --input can read standard input.")
        message = text_or_file(session, message, message_file, "--message")
        value = None if input is None else json_of(input, "--input", exact=True)
    parent_id = as_run_id(enclosing_run(session.client.address))
    answer = session.client.execute(
        slug,
        message=message,
        input=value,
        idempotency_key=key,
        parent_id=parent_id,
        # Otherwise the run's id is fetched first, to have it at hand if the wait is cut short.
        wait=wait and not follow and parent_id is not None,
        awaited=follow and parent_id is not None,
    )
    if answer["duplicate"] and not session.json:
        session.err.say("That key was used before, so nothing new was fired.")
    if follow or (wait and answer["run"]["status"] in UNFINISHED):
        answer["run"] = await_run(session, answer["run"]["id"], follow=follow)
        if session.json:
            with suppress(ClientError):  # it was removed while its run went on
                answer["trigger"] = session.client.get_trigger(slug)
    code = exit_code(answer["run"], awaited=wait or follow)
    answer["ok"] = code == DONE
    if not session.as_json(answer):
        report_run(session, answer["run"], followed=follow)
    return code


@command()
@click.argument("run_id", metavar="RUN", type=RunId())
@awaiting_options
def replay(session: Session, run_id: int, wait: bool, follow: bool) -> int:
    """Run a stored fire again, with today's definition."""
    return _see_through(session, session.client.replay(run_id), wait=wait, follow=follow)


@command("continue")
@click.argument("run_id", metavar="RUN", type=RunId())
@click.option("-m", "--message", metavar="TEXT", help="What to say to the agent.")
@_message_file_option
@awaiting_options
def continue_run(
    session: Session, run_id: int, message: str | None, message_file: str | None, wait: bool, follow: bool
) -> int:
    """Send the next message in a run's conversation.

    It is a new run, whose whole prompt is the message, and which starts after the conversation's others.
    """
    from ctl.reading import text_or_file

    if not (message := text_or_file(session, message, message_file, "--message")):
        raise click.UsageError("Give the message with -m TEXT or --message-file FILE.")
    return _see_through(session, session.client.continue_run(run_id, message), wait=wait, follow=follow)


def _see_through(session: Session, run: RunDetailJson, *, wait: bool, follow: bool) -> int:
    if wait or follow:
        run = await_run(session, run["id"], follow=follow)
    if not session.as_json({"run": run}):
        report_run(session, run, followed=follow)
    return exit_code(run, awaited=wait or follow)


@command()
@click.argument("run_id", metavar="RUN", type=RunId())
def cancel(session: Session, run_id: int) -> None:
    """Cancel a run that waits, or stop one that runs."""
    run = session.client.cancel(run_id)
    if session.as_json({"run": run}):
        return
    if run["status"] == "running":
        session.out.say(f"Run {run['id']} of {run['trigger']} is being stopped.")
    else:
        tell_of(session.out, run, with_summary=False)
