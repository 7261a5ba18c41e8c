"""Puts statuses, reactions, replies and pull requests into the outbox, in the commit that calls for them."""

import logging
import os
from contextlib import suppress
from typing import Any

import msgspec
from msgspec import Struct

from triggerd.engine.github.statuses import claim_status
from triggerd.engine.outbox import Outbox, to_connection
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.errors import Unavailable
from triggerd.model.fire import Fire, read_payload
from triggerd.model.github import GitHubEvent, event_in, repository_at
from triggerd.model.repositories import is_url
from triggerd.model.run import Run
from triggerd.runner.reports import Pushed
from triggerd.store.database import Database
from triggerd.store.tables import Tables, Transaction

log = logging.getLogger(__name__)

# Calls of one route go in order, so a reply can name the pull request of its run.
ROUTES = {"status": "status", "reaction": "reaction", "pull_request": "answer", "reply": "answer"}
_NOT_TAKEN_UP = ("filtered", "rejected", "expired")


class Promised(Struct, frozen=True):
    """Noted with a run as it is admitted, so that it is kept whatever becomes of the trigger."""

    connection: str
    event: GitHubEvent
    occurred_at: float
    has_status: bool
    reacts: bool


class Feedback:
    def __init__(self, outbox: Outbox) -> None:
        self._outbox = outbox

    def admitted(self, tx: Transaction, trigger: Trigger, fire: Fire, run: Run) -> None:
        event = None if fire.payload.continues else event_in(fire.payload)  # a question that GitHub never saw
        if not (
            event and event.repository and trigger.listens_to and (trigger.reply or trigger.commit_status)
        ):
            return
        # An issue's commit is only where the default branch stood.
        is_about_commit = bool(event.sha) and (event.is_on_pull_request or event.number is None)
        promised = Promised(
            trigger.listens_to,
            msgspec.structs.replace(event, text=None),
            fire.occurred_at or tx.now,
            has_status=trigger.commit_status and is_about_commit,
            reacts=trigger.reply and event.comment_id is not None,
        )
        tx.notes.replace(run, "github", promised, tx.now)
        self._show(tx, run, promised, react=not run.needs_approval)

    def moved(self, tx: Transaction, run: Run) -> None:
        """It has started for the first time, has begun or ceased to wait for approval, or has ended."""
        if promised := _promised(tx, run):
            self._show(tx, run, promised, react=run.needs_approval and run.status == "running")

    def _show(self, tx: Transaction, run: Run, promised: Promised, *, react: bool) -> None:
        connection, event = promised.connection, promised.event
        if promised.has_status and (call := claim_status(tx, run, connection, event)):
            self._owe(tx, connection, "status", call)
        if react and promised.reacts:
            self._owe(tx, connection, "reaction", {"run_id": run.id, "event": event})

    def reply(self, tx: Transaction, run: Run) -> bool:
        """Whether the run came from GitHub."""
        if (promised := _promised(tx, run)) is None:
            return False
        event = promised.event
        unapproved = run.needs_approval and not run.approved_version
        replaced = run.status == "cancelled" and run.superseded_by is not None
        if event.number and not (unapproved or replaced or run.reason in _NOT_TAKEN_UP):
            call = {
                "run_id": run.id,
                "run": {name: getattr(run, name) for name in ("trigger", "status", "summary")},
                "event": event,
                "occurred_at": promised.occurred_at,
                "nonce": os.urandom(12).hex(),
            }
            self._owe(tx, promised.connection, "reply", call)
        return True

    def pushed(self, tx: Transaction, run: Run, trigger: Trigger | None, push: Pushed) -> None:
        """The pull request is opened only if the run completes."""
        event = event_in(read_payload(tx.runs.payload(run.id)))
        repository = repository_at(push.remote)
        if event and not is_url(push.remote):  # a mirror on this machine
            repository = event.repository
        here = event if event and (event.repository or "").lower() == (repository or "").lower() else None
        base = (push.base or "").removeprefix("refs/heads/")
        if here and here.is_on_pull_request and base in (here.ref, here.sha):
            base = here.head_ref or here.base_ref or ""
        call = {
            "connection": push.connection,
            "repository": repository,
            "branch": push.branch,
            "commit": push.commit,
            "base": None if base == "HEAD" or base.startswith("refs/") else base or None,
            "title": here and here.number and not here.is_on_pull_request and here.title,
            "number": here and here.number,
            "name": trigger.display_name if trigger else run.trigger,
        }
        tx.notes.replace(run, "pushed", call, tx.now)

    def open_pull_request(self, tx: Transaction, run_id: int, summary: str | None) -> None:
        run, call = tx.runs.get(run_id), tx.notes.latest(run_id, "pushed")
        if call and run and run.status == "running" and not tx.triggers.by_id(run.trigger_id).purging:
            self._owe(tx, call["connection"], "pull_request", call | {"run_id": run_id, "summary": summary})

    async def pull_request_opened(self, db: Database, run_id: int) -> None:
        """Also returns if it is to have none, or if GitHub is in trouble."""

        def is_open(tables: Tables) -> bool:
            run = tables.runs.get(run_id)
            return run is None or run.pull_request_url is not None

        with suppress(Unavailable):
            if call := await db.read(lambda tables: tables.notes.latest(run_id, "pushed")):
                await self._outbox.flows_until(
                    to_connection(call["connection"], ROUTES["pull_request"]), is_open
                )

    def _owe(self, tx: Transaction, connection: str, kind: str, call: dict[str, Any]) -> None:
        route, owed = to_connection(connection, ROUTES[kind]), {"kind": kind, "since": tx.now, **call}
        if not self._outbox.add_within(tx, route, owed):
            sentence = "connection %s: run %d gets no %s, as too many calls already wait"
            tx.after_commit(log.warning, sentence, connection, call["run_id"], kind.replace("_", " "))


def _promised(tx: Transaction, run: Run) -> Promised | None:
    note = tx.notes.latest(run.id, "github")
    return msgspec.convert(note, Promised) if note else None
