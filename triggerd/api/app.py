"""The control app. On the socket, being able to connect is the credential; over TCP, a bearer token is."""

from functools import partial
from typing import Any

from quart import Response, request
from quart_trio import QuartTrio

from triggerd.api import approvals, doctor, fires, runs, status, timeline, triggers
from triggerd.api.access.callers import socket_peer
from triggerd.api.context import Context
from triggerd.api.routing import Route, Routes
from triggerd.api.tokens import Tokens
from triggerd.host.web import create_app, request_scope

ROUTES = Routes(
    route
    for module in (status, triggers, fires, runs, approvals, timeline, doctor)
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


async def _answer(route: Route, context: Context, tokens: Tokens | None, **path_values: Any) -> Response:
    if tokens:
        identify = partial(tokens.identify, request.headers.get("Authorization", ""))
    else:
        identify = partial(socket_peer, request_scope()["state"]["socket"])
    response = await route.answer(context, identify, path_values)
    response.headers["Cache-Control"] = "no-store"
    response.headers["X-Content-Type-Options"] = "nosniff"  # a log must never be taken for a page
    return response


def _api(context: Context, tokens: Tokens | None) -> QuartTrio:
    app = create_app("control")
    for route in ROUTES:
        view = partial(_answer, route, context, tokens)
        app.add_url_rule(route.path, f"{route.method} {route.path}", view, methods=[route.method])
    return app


def socket_app(context: Context) -> QuartTrio:
    return _api(context, None)


def tcp_app(context: Context, tokens: Tokens) -> QuartTrio:
    from triggerd.api.dashboard.serving import add_dashboard

    app = _api(context, tokens)
    add_dashboard(app)
    return app
