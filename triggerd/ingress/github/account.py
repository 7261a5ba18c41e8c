"""One GitHub connection at work."""

from contextlib import suppress
from functools import partial
from typing import NoReturn

import trio

from triggerd.engine.engine import Engine
from triggerd.engine.github.feedback import ROUTES
from triggerd.engine.outbox import Owed, to_connection
from triggerd.ingress.github.arrivals import Arrivals
from triggerd.ingress.github.recovery import EVERY, Recovery
from triggerd.ingress.github.senders import Senders
from triggerd.ingress.subscriptions import Subscriptions
from triggerd.model.definitions.connection import Connection
from triggerd.outbound.github.api import GitHubError, RestApi


class GitHubAccount:
    """Replaced as a whole when the connection or its token changes. What is left to do is in the store."""

    def __init__(
        self, engine: Engine, subscriptions: Subscriptions, connection: Connection, token: str | None
    ) -> None:
        self.connection, self.token = connection, token
        self._engine = engine
        self._health = engine.connections[connection.name]
        self._api = RestApi(connection.api_url, token, connection.token_env, self._health.note_fault)
        self.arrivals = Arrivals(engine, subscriptions, connection, self._api)
        self.recovery = Recovery(engine, subscriptions, connection, self._api)
        self._senders = Senders(engine, connection.name, self._api)

    async def serve(self) -> None:
        self._health.forget_faults()
        deliver = partial(self._engine.outbox.deliver, on_expiry=self._expire)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._watch_token)
            nursery.start_soon(self._watch_reloads)
            nursery.start_soon(self.recovery.serve)
            nursery.start_soon(deliver, self.arrivals.route, self.arrivals.take_stored)
            nursery.start_soon(deliver, self._senders.held, self._senders.send_held)
            for kind in set(ROUTES.values()):
                nursery.start_soon(deliver, to_connection(self.connection.name, kind), self._senders.send)

    async def _watch_token(self) -> NoReturn:
        """Finds a wrong token before an event depends on it. This call counts against no limit."""
        while True:
            changed = self._engine.changed
            if self.connection.token_env:
                with suppress(GitHubError):  # Enterprise Server has no such route unless it sets limits
                    await self._api.get("/rate_limit", "Metadata: read", may_be_gone=True)
            await trio.sleep(1)
            with trio.move_on_after(EVERY):
                await (changed.wait() if self._health.degraded else trio.sleep_forever())

    async def _watch_reloads(self) -> NoReturn:
        """A permission may have been granted to the same token, and no call may come to show it."""
        while True:
            config = self._engine.config
            await self._engine.changed.wait()
            if self._engine.config is not config:
                self._health.forget_missing_permissions()

    def _expire(self, owed: Owed) -> None:
        self._engine.reject("expired", connection=self.connection.name)
        what = f"the {owed.data['kind']} of run {owed.data['run_id']}" if "kind" in owed.data else "an event"
        self._health.gave_up(f"gave up on {what}, which had waited for three days")
