"""Keeps a connection's background work going, and starts it anew when the connection or its token changes."""

import logging
from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import trio

from triggerd.engine.engine import Engine
from triggerd.engine.outbox import MAX_PAUSE
from triggerd.model.definitions.connection import Connection, ConnectionType

log = logging.getLogger(__name__)


class ConnectionService(Protocol):
    connection: Connection
    token: str | None

    async def serve(self) -> None: ...


S = TypeVar("S", bound=ConnectionService)


class ConnectionServices(Generic[S]):
    def __init__(
        self, engine: Engine, kind: ConnectionType, make: Callable[[Connection, str | None], S]
    ) -> None:
        self._engine = engine
        self._kind = kind
        self._make = make
        self._services: dict[str, S] = {}

    def connections(self) -> dict[str, Connection]:
        return {
            name: each for name, each in self._engine.config.connections.items() if each.type == self._kind
        }

    def of(self, connection: Connection) -> S:
        name = connection.token_env or connection.bot_token_env
        token = self._engine.secrets.get(name) if name else None
        known = self._services.get(connection.name)
        if known and (known.connection, known.token) == (connection, token):
            return known
        return self._make(connection, token)

    async def serve(self) -> None:
        running: dict[S, trio.CancelScope] = {}
        async with trio.open_nursery() as nursery:
            while True:
                changed = self._engine.changed
                self._services = {name: self.of(each) for name, each in self.connections().items()}
                for service in running.keys() - self._services.values():
                    running.pop(service).cancel()
                for service in self._services.values() - running.keys():
                    running[service] = trio.CancelScope()
                    nursery.start_soon(_keep_serving, service, running[service])
                await changed.wait()


async def _keep_serving(service: ConnectionService, scope: trio.CancelScope) -> None:
    with scope:
        while True:
            try:
                await service.serve()
            except Exception:  # one broken connection must not take the daemon down
                log.exception("connection %s failed, and will be started again", service.connection.name)
                await trio.sleep(MAX_PAUSE)
