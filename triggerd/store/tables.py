"""The tables, as one connection sees them."""

import sqlite3
from collections.abc import Callable
from functools import partial
from typing import ParamSpec

from triggerd.model.fire import Payload
from triggerd.store.queries.alerts import Alerts
from triggerd.store.queries.assignments import Assignments
from triggerd.store.queries.changes import Changes
from triggerd.store.queries.conversations import Conversations
from triggerd.store.queries.dedupe import Dedupe
from triggerd.store.queries.definitions import Definitions
from triggerd.store.queries.history import History
from triggerd.store.queries.notes import Memos, Notes
from triggerd.store.queries.outbox import OutboxRows
from triggerd.store.queries.queue import Queue
from triggerd.store.queries.runs import Runs
from triggerd.store.queries.secrets import MintedSecrets
from triggerd.store.queries.triggers import Triggers
from triggerd.store.queries.uploads import Uploads

P = ParamSpec("P")


class Tables:
    def __init__(self, db: sqlite3.Connection) -> None:
        self.triggers = Triggers(db)
        self.definitions = Definitions(db)
        self.changes = Changes(db)
        self.secrets = MintedSecrets(db)
        self.runs = Runs(db)
        self.assignments = Assignments(db)
        self.queue = Queue(db)
        self.conversations = Conversations(db)
        self.history = History(db)
        self.notes = Notes(db)
        self.memos = Memos(db)
        self.uploads = Uploads(db)
        self.dedupe = Dedupe(db)
        self.outbox = OutboxRows(db)
        self.alerts = Alerts(db)


class Transaction(Tables):
    def __init__(self, db: sqlite3.Connection, now: float) -> None:
        super().__init__(db)
        self.now = now
        self.may_start_runs = False  # a run joined a line, or a slot came free
        self.deliveries: dict[int, Payload] = {}  # stored by this commit, so a start need not read them back
        self.effects: list[Callable[[], object]] = []
        self.undo: list[Callable[[], object]] = []  # called on the writer's thread if this does not commit

    def after_commit(self, effect: Callable[P, object], *args: P.args, **kwargs: P.kwargs) -> None:
        """Have the event loop call `effect` if this commits, before any writer is told."""
        self.effects.append(partial(effect, *args, **kwargs))
