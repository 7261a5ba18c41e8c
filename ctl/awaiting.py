"""`--wait` and `--follow`, for the commands that start a run."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import click

from ctl.display.output import open_log, show_output
from ctl.display.runs import tell_of
from ctl.session import DONE, REFUSED, Session
from triggerd.client import Client, ConnectionLost
from triggerd.model.vocabulary import UNFINISHED

if TYPE_CHECKING:
    from concurrent.futures import Future

    from triggerd.model.wire import RunDetailJson, RunJson

F = TypeVar("F", bound=Callable[..., object])


def awaiting_options(function: F) -> F:
    follow = click.option("-f", "--follow", is_flag=True, help="Wait, and print its output meanwhile.")
    wait = click.option("-w", "--wait", is_flag=True, help="Wait for the run; exit 1 unless it completes.")
    return wait(follow(function))


def await_run(session: Session, run_id: int, *, follow: bool) -> RunDetailJson:
    try:
        if not follow:
            return session.client.get_run(run_id, wait=True)
        screen = session.err if session.json else session.out
        with open_log(session.client, run_id, screen, follow=True) as chunks:
            ending = _ending_of(session.client, run_id)
            show_output(screen, chunks)
        return ending.result()
    except ConnectionLost as error:
        raise ConnectionLost(f"{error}\nThe run is stored. See: triggerctl inspect {run_id}") from None
    except KeyboardInterrupt:
        session.err.line()
        session.err.hint("The run goes on. To stop it", f"triggerctl cancel {run_id}")
        raise


def _ending_of(client: Client, run_id: int) -> Future[RunDetailJson]:
    """Asked for beside the log, since `keep` may prune the run before a slow reader has got through it."""
    from concurrent.futures import Future

    ending: Future[RunDetailJson] = Future()

    def wait() -> None:
        try:
            ending.set_result(client.get_run(run_id, wait=True))
        except Exception as error:
            ending.set_exception(error)

    threading.Thread(target=wait, daemon=True).start()
    return ending


def report_run(session: Session, run: RunJson, *, followed: bool) -> None:
    if followed:  # standard output holds the log alone, and the summary is usually its last line
        tell_of(session.err, run, with_summary=run["status"] != "completed")
        return
    tell_of(session.out, run)
    if run["status"] in UNFINISHED:
        session.out.hint("Follow it", f"triggerctl logs -f {run['id']}")
    elif run["status"] != "completed" and run["started_at"]:
        session.out.hint("Its log", f"triggerctl logs {run['id']}")
    elif run.get("conversation"):
        session.out.hint("Go on", f"triggerctl continue {run['id']} -m TEXT")


def exit_code(run: RunJson, *, awaited: bool) -> int:
    went_well = run["status"] == "completed" if awaited else run["status"] != "skipped"
    return DONE if went_well else REFUSED
