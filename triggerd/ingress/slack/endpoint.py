"""The Events API's request URL, and keeping one `Workspace` at work for each Slack connection."""

import logging

import trio
from quart import Response

from triggerd.engine.engine import Engine
from triggerd.engine.outbox import MAX_PAUSE
from triggerd.host.web import json_answer
from triggerd.ingress.receiver import Receiver, request_headers
from triggerd.ingress.slack.messages import read_message
from triggerd.ingress.slack.workspace import Workspace
from triggerd.ingress.subscriptions import Subscriptions
from triggerd.model.connection import Connection
from triggerd.model.values import text_at

log = logging.getLogger(__name__)


class Slack:
    def __init__(self, engine: Engine, receiver: Receiver, subscriptions: Subscriptions) -> None:
        self._engine = engine
        self._receiver = receiver
        self._subscriptions = subscriptions
        self._workspaces: dict[str, Workspace] = {}

    async def receive(self, connection: Connection) -> Response:
        headers = request_headers()
        async with self._receiver.content(connection, headers) as data:
            body = await self._receiver.parse(connection, data, headers)
        if answer := self._receiver.signed_handshake(connection, headers, body):
            return answer
        stored = False
        # A reload may have come while the body arrived.
        if current := self._connections().get(connection.name):
            self._subscriptions.count("slack", current.name, 1, {})
            if message := read_message(body):
                stored = await self._workspace(current).take(message)
            elif text_at(body, "type") == "app_rate_limited":
                self._engine.connections[current.name].failed(
                    "Slack is dropping events: the app gets too many"
                )
        return json_answer({"status": "accepted" if stored else "ignored"})

    async def serve(self) -> None:
        running: dict[Workspace, trio.CancelScope] = {}
        async with trio.open_nursery() as nursery:
            while True:
                changed = self._engine.changed
                self._workspaces = {name: self._workspace(each) for name, each in self._connections().items()}
                for workspace in running.keys() - self._workspaces.values():
                    running.pop(workspace).cancel()
                for workspace in self._workspaces.values() - running.keys():
                    running[workspace] = trio.CancelScope()
                    nursery.start_soon(_keep_serving, workspace, running[workspace])
                await changed.wait()

    def _connections(self) -> dict[str, Connection]:
        return {name: each for name, each in self._engine.config.connections.items() if each.type == "slack"}

    def _workspace(self, connection: Connection) -> Workspace:
        token = self._engine.secrets.get(connection.bot_token_env) if connection.bot_token_env else None
        known = self._workspaces.get(connection.name)
        if known and (known.connection, known.token) == (connection, token):
            return known
        return Workspace(self._engine, self._subscriptions, connection, token)


async def _keep_serving(workspace: Workspace, scope: trio.CancelScope) -> None:
    with scope:
        while True:
            try:
                await workspace.serve()
            except Exception:  # one broken connection must not take the daemon down
                log.exception("connection %s failed, and will be started again", workspace.connection.name)
                await trio.sleep(MAX_PAUSE)
