"""The control app. On the socket, being able to connect is the credential; over TCP, a bearer token is."""

from functools import partial
from typing import Any

from quart import Response, request
from quart_trio import QuartTrio

from triggerd.api import doctor, fires, runs, status, timeline, triggers
from triggerd.api.context import Context
from triggerd.api.routing import Route, Routes
from triggerd.api.tokens import Tokens
from triggerd.host.web import create_app

ROUTES = Routes(
    route for module in (status, triggers, fires, runs, timeline, doctor) for route in module.routes
)


@ROUTES.add("GET", "/api/openapi.json", when_disabled=True)
async def openapi(context: Context) -> dict[str, Any]:
    """This description."""
    from triggerd.api.openapi import describe_api

    return describe_api(ROUTES)


@ROUTES.add("GET", "/api/schema.json", when_disabled=True)
async def schema(context: Context) -> dict[str, Any]:
    """The config file's JSON Schema."""
    from triggerd.config.schema import config_schema

    return config_schema()


async def _answer(route: Route, context: Context, **path_values: Any) -> Response:
    response = await route.answer(context, path_values)
    response.headers["Cache-Control"] = "no-store"
    response.headers["X-Content-Type-Options"] = "nosniff"  # a log must never be taken for a page
    return response


def socket_app(context: Context) -> QuartTrio:
    app = create_app("control")
    for route in ROUTES:
        view = partial(_answer, route, context)
        app.add_url_rule(route.path, f"{route.method} {route.path}", view, methods=[route.method])
    return app


def tcp_app(context: Context, tokens: Tokens) -> QuartTrio:
    from triggerd.api.dashboard.serving import add_dashboard

    app = socket_app(context)
    protected = set(app.view_functions)
    add_dashboard(app)

    @app.before_request
    async def check_token() -> None:
        if request.endpoint in protected or request.path.startswith("/api/"):
            tokens.check(request.headers.get("Authorization", ""), main_only=request.path == "/api/dashboard")

    return app
