"""The Events API's request URL."""

from functools import partial

from quart import Response

from triggerd.engine.engine import Engine
from triggerd.host.web import json_answer
from triggerd.ingress.receiver import Receiver, request_headers
from triggerd.ingress.services import ConnectionServices
from triggerd.ingress.slack.messages import read_message
from triggerd.ingress.slack.workspace import Workspace
from triggerd.ingress.subscriptions import Subscriptions
from triggerd.model.definitions.connection import Connection
from triggerd.model.values import text_at


class Slack:
    def __init__(self, engine: Engine, receiver: Receiver, subscriptions: Subscriptions) -> None:
        self._engine = engine
        self._receiver = receiver
        self._subscriptions = subscriptions
        self.workspaces = ConnectionServices(engine, "slack", partial(Workspace, engine, subscriptions))

    async def receive(self, connection: Connection) -> Response:
        headers = request_headers()
        async with self._receiver.content(connection, headers) as data:
            body = await self._receiver.parse(connection, data, headers)
        if answer := self._receiver.signed_handshake(connection, headers, body):
            return answer
        stored = False
        # A reload may have come while the body arrived.
        if current := self.workspaces.connections().get(connection.name):
            self._subscriptions.count("slack", current.name, 1, {})
            if message := read_message(body):
                stored = await self.workspaces.of(current).take(message)
            elif text_at(body, "type") == "app_rate_limited":
                self._engine.connections[current.name].failed(
                    "Slack is dropping events: the app gets too many"
                )
        return json_answer({"status": "accepted" if stored else "ignored"})
