"""Answers what runners pass on from their jobs' own sockets, with the run as the caller."""

import socket
from functools import cached_property, partial

from triggerd.api.access.callers import Caller
from triggerd.api.app import ROUTES, api_app
from triggerd.api.context import Context
from triggerd.engine.triggers.follow_ups import grant_now
from triggerd.host.server import Server
from triggerd.host.web import request_scope
from triggerd.model.definitions.grant import Grant
from triggerd.model.errors import Unauthorized
from triggerd.model.run import Run


class RunSockets:
    def __init__(self, context: Context) -> None:
        self._context = context

    async def attend(self, connection: socket.socket, run: Run, grant: Grant) -> None:
        """`grant` is that of the job at the other end, as it was when the run started."""
        await self._server.attend(connection, identify=partial(self._identify, run, grant))

    @cached_property
    def _server(self) -> Server:
        """An app of its own, which has no route that takes a caller's word or gives one a role."""
        from triggerd.api.access.run_routes import for_runs

        routes = map(for_runs, ROUTES)
        return Server(api_app(self._context, routes, lambda: request_scope()["state"]["identify"]), None, 0)

    def _identify(self, run: Run, grant: Grant) -> Caller:
        engine = self._context.engine
        stop = engine.activity.running.get(run.id)
        if stop is None or stop.requested.is_set():  # so a run that is cancelled cannot arrange its return
            raise Unauthorized(f"Run {run.id} has ended or is being stopped, and its socket with it.")
        return Caller(f"run:{run.id}", None, f"run {run.id}", run, grant & grant_now(engine.catalog, run))
