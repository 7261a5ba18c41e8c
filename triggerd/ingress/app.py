"""The public listener's routes, and what the control API may ask of the sources behind them."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import trio
from quart import Response

from triggerd.engine.engine import Engine, Receipt
from triggerd.host.web import create_app, json_answer, request_scope, text_answer
from triggerd.ingress.deploys import Deploys
from triggerd.ingress.hooks import Hooks
from triggerd.ingress.receiver import Receiver, request_headers
from triggerd.ingress.rows.otlp_answers import otlp_refusal
from triggerd.ingress.sending import preview_fire, send
from triggerd.ingress.subscriptions import Subscriptions
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.errors import NotFound, TriggerdError, WrongMethod
from triggerd.model.fire import Fire
from triggerd.model.requests import Delivery, Deployed, Ingest
from triggerd.model.text import quoted
from triggerd.model.wire import RefusalJson, RowsAnswer, SendAnswer

if TYPE_CHECKING:
    from triggerd.ingress.github.endpoint import GitHub
    from triggerd.ingress.rows.endpoints import Rows
    from triggerd.ingress.slack.endpoint import Slack


class Ingress:
    """The code for a type of connection is loaded once there is one."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._receiver = Receiver(engine)
        self._subscriptions = subscriptions = Subscriptions(engine)
        self._deploys = Deploys(engine, self._receiver, subscriptions)

        self.app = create_app("ingress")
        self.app.get("/healthz")(self._healthz)
        self.app.route_under("/hooks/", Hooks(engine, self._receiver).deliver)
        self.app.route_under("/connections/", self._connection_event)

    @cached_property
    def _rows(self) -> "Rows":
        from triggerd.ingress.rows.endpoints import Rows

        return Rows(self._engine, self._receiver, self._subscriptions)

    @cached_property
    def _slack(self) -> "Slack":
        from triggerd.ingress.slack.endpoint import Slack

        return Slack(self._engine, self._receiver, self._subscriptions)

    @cached_property
    def _github(self) -> "GitHub":
        from triggerd.ingress.github.endpoint import GitHub

        return GitHub(self._engine, self._receiver, self._subscriptions, self._deploys)

    async def serve(self) -> None:
        """Background work, until cancelled."""
        async with trio.open_nursery() as nursery:
            unserved: dict[str, Callable[[], object]] = {
                "rows": lambda: self._rows,
                "slack": lambda: nursery.start_soon(self._slack.workspaces.serve),
                "github": lambda: nursery.start_soon(self._github.accounts.serve),
            }
            while unserved:
                for kind in unserved.keys() & {
                    each.type for each in self._engine.config.connections.values()
                }:
                    unserved.pop(kind)()
                await self._engine.changed.wait()

    async def deployed(self, request: Deployed) -> list[Receipt]:
        return await self._deploys.announce(request)

    async def ingest(self, request: Ingest) -> RowsAnswer:
        """Take the current request's body as rows."""
        return await self._rows.ingest(request)

    async def send_test(self, trigger: Trigger, delivery: Delivery, address: str) -> SendAnswer:
        return await send(self._engine, self._receiver, trigger, delivery, address)

    def test_fire(self, trigger: Trigger, delivery: Delivery) -> Fire:
        """What `send_test` would come to."""
        return preview_fire(trigger, delivery, self._engine.now())

    def last_refusal(self, slug: str) -> RefusalJson | None:
        """Since the daemon started."""
        return self._receiver.last_refusals.get(slug)

    async def _healthz(self) -> Response:
        return json_answer({"status": "ok"})

    async def _connection_event(self, path: str) -> Response:
        name, _, rest = path.removesuffix("/").partition("/")
        try:
            return await self._receive(name, rest)
        except TriggerdError as error:
            if rest != "v1/logs":
                raise
            return otlp_refusal(request_headers(), error)

    async def _receive(self, name: str, rest: str) -> Response:
        connection = self._engine.config.connections.get(name)
        with self._receiver.counting_refusals(connection=name if connection else None):
            if connection is None:
                raise NotFound(f"there is no connection {quoted(name)}")
            if (method := request_scope()["method"]) == "HEAD":
                return text_answer("")
            if answer := await self._receiver.unsigned_handshake(connection, request_headers()):
                return answer
            if method != "POST":
                raise WrongMethod(method, ["POST"])
            match connection.type, rest.split("/", 1):
                case "slack", [""]:
                    return await self._slack.receive(connection)
                case "github", [""]:
                    return await self._github.receive(connection)
                case "deploys", [""]:
                    return await self._deploys.receive(connection)
                case "rows", ["tables", table]:
                    return await self._rows.receive_table(connection, table)
                case "rows", ["v1", "logs"]:
                    return await self._rows.receive_otlp(connection)
            base = f"/connections/{name}"
            paths = f"{base}/tables/<table> or {base}/v1/logs" if connection.type == "rows" else base
            raise NotFound(f"this connection has no path {quoted(rest)}; post to {paths}")
