"""The control app. On the socket, being able to connect is the credential; over TCP, a bearer token is."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from quart import Response, request

from triggerd.api import timeline
from triggerd.api.access.callers import Caller, current_caller, socket_peer
from triggerd.api.access.tokens import Tokens
from triggerd.api.context import Context
from triggerd.api.doctor import checks as doctor
from triggerd.api.routes import approvals, conversations, fires, notifiers, runs, status, triggers
from triggerd.api.routing import Route, Routes
from triggerd.host.web import App, create_app, request_scope
from triggerd.model.errors import PermissionDenied, Unauthorized
from triggerd.model.text import shorten

ROUTES = Routes(
    route
    for module in (status, triggers, fires, runs, approvals, conversations, timeline, notifiers, doctor)
    for route in module.routes
)


@ROUTES.add("GET", "/api/openapi.json", role="read", when_disabled=True)
async def openapi(context: Context) -> dict[str, Any]:
    """This description."""
    from triggerd.api.openapi import describe_api

    return describe_api(ROUTES)


@ROUTES.add("GET", "/api/schema.json", role="read", when_disabled=True)
async def schema(context: Context) -> dict[str, Any]:
    """The config file's JSON Schema."""
    from triggerd.config.schema import config_schema

    return config_schema()


Proof = Callable[[], Callable[[], Caller]]  # takes the current request's, to be checked now and again later


async def _answer(route: Route, context: Context, proof: Proof, **path_values: Any) -> Response:
    try:
        response = await route.answer(context, proof(), path_values)
    except (Unauthorized, PermissionDenied) as error:
        asker = current_caller.get(None) if isinstance(error, PermissionDenied) else None
        run = asker.run if asker else None
        context.engine.reject(f"api_{error.code.lower()}", trigger=run.trigger if run else None)
        if run and route.method != "GET":
            context.engine.warn(run.id, shorten(f"It was refused {route.method} {route.path}: {error}", 500))
        raise
    response.headers["Cache-Control"] = "no-store"
    response.headers["X-Content-Type-Options"] = "nosniff"  # a log must never be taken for a page
    return response


def api_app(context: Context, routes: Iterable[Route], proof: Proof) -> App:
    app = create_app("control")
    for route in routes:
        view = partial(_answer, route, context, proof)
        app.add_url_rule(route.path, f"{route.method} {route.path}", view, methods=[route.method])
    return app


def socket_app(context: Context) -> App:
    return api_app(context, ROUTES, lambda: partial(socket_peer, request_scope()["state"]["socket"]))


def tcp_app(context: Context, tokens: Tokens) -> App:
    from triggerd.api.dashboard.serving import add_dashboard

    app = api_app(context, ROUTES, lambda: partial(tokens.identify, request.headers.get("Authorization", "")))
    add_dashboard(app)
    return app
