"""What the public app and the control app share: one error shape, and bodies that are pulled, not pushed.

Stock Quart reads a body ahead without bound and cancels a handler when its client leaves. Here a handler
asks for the body when it has room for it, and says for itself when a disconnect should end it.
"""

import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, cast

import msgspec
import trio
from hypercorn.typing import ASGIReceiveCallable, ASGISendCallable
from quart import Response
from quart.routing import QuartRule
from quart.wrappers.response import DataBody
from quart_trio import QuartTrio
from quart_trio.asgi import TrioASGIHTTPConnection
from werkzeug.exceptions import HTTPException, MethodNotAllowed

from triggerd.model.errors import (
    InvalidRequest,
    InvalidValue,
    RateLimited,
    TriggerdError,
    Unauthorized,
    WrongMethod,
)
from triggerd.model.text import printable, quoted

log = logging.getLogger(__name__)

# A sender that is still writing would see a reset in place of our early answer, so the rest is read first.
DRAIN_SECONDS = 10
DRAIN_BYTES = 64 * 2**20

_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE")

DirectRoute = Callable[[], Awaitable[Response]]
RawHeaders = list[tuple[bytes, bytes]]


class _Body:
    def __init__(
        self, scope: dict[str, Any], receive: ASGIReceiveCallable, whole: bytes | None = None
    ) -> None:
        self.scope = scope
        self._receive = receive
        self.whole = whole
        self.complete = whole is not None
        self.disconnected = False
        self.peeked = whole or b""

    def __aiter__(self) -> "_Body":
        return self

    async def __anext__(self) -> bytes:
        if self.peeked:
            chunk, self.peeked = self.peeked, b""
            return chunk
        while not self.complete:
            if self.disconnected:
                raise InvalidRequest("The connection closed before the whole body had arrived.")
            if chunk := await self._next_message():
                return chunk
        raise StopAsyncIteration

    async def _next_message(self) -> bytes:
        message = await self._receive()
        if message["type"] != "http.request":
            self.disconnected = True
            return b""
        self.complete = not message["more_body"]
        return message["body"]

    async def peek(self, most: int) -> bytes:
        while len(self.peeked) <= most and not (self.complete or self.disconnected):
            self.peeked += await self._next_message()
        return self.peeked if self.complete and len(self.peeked) <= most else b""

    async def drain(self) -> bool:
        left = DRAIN_BYTES
        with trio.move_on_after(DRAIN_SECONDS):
            while left > 0 and not (self.complete or self.disconnected):
                left -= len(await self._next_message())
        return self.complete

    @asynccontextmanager
    async def until_disconnect(self) -> AsyncIterator[None]:
        async def watch() -> None:
            while not self.disconnected:
                await self._next_message()
            nursery.cancel_scope.cancel()

        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(watch)
                yield
                nursery.cancel_scope.cancel()
        except ExceptionGroup as group:
            raise group.exceptions[0] from None  # the watcher raises nothing, so this is the handler's


_current_body: ContextVar[_Body] = ContextVar("body")


class _Exchange(TrioASGIHTTPConnection):
    async def __call__(self, receive: ASGIReceiveCallable, send: ASGISendCallable) -> None:
        scope = cast(dict[str, Any], self.scope)
        _current_body.set(body := _Body(scope, receive))
        response = await self._response(send)
        status, headers = response.status_code, _raw_headers(response)
        await send(cast(Any, {"type": "http.response.start", "status": status, "headers": headers}))
        last = response.response.data if isinstance(response.response, DataBody) else b""
        if not isinstance(response.response, DataBody) and scope["method"] != "HEAD":
            async with body.until_disconnect(), response.response as chunks:
                async for chunk in chunks:
                    await send({"type": "http.response.body", "body": chunk, "more_body": True})
                    await trio.lowlevel.checkpoint()
        if not body.complete:
            await send({"type": "http.response.body", "body": last, "more_body": True})
            last = b""
            if not await body.drain():
                scope["state"]["hang_up"]()
        await send({"type": "http.response.body", "body": last, "more_body": False})

    async def _response(self, send: ASGISendCallable) -> Response:
        if route := cast(App, self.app).direct_route(self.scope["path"]):
            return await _answer(route)
        try:
            incoming = self._create_request_from_scope(send)
        except (ValueError, IndexError):
            return error_answer(InvalidRequest.code, "The request's target or headers are malformed.", 400)
        return cast(Response, await self.app.handle_request(incoming))


async def _answer(route: DirectRoute) -> Response:
    try:
        return await route()
    except Exception as error:
        return answer_error(error)


def _raw_headers(response: Response) -> RawHeaders:
    return [(name.encode(), value.encode()) for name, value in response.headers]


def request_scope() -> dict[str, Any]:
    """The current request, as ASGI describes it."""
    return _current_body.get().scope


def body_chunks() -> AsyncIterator[bytes]:
    """The current request's body. The sender is held back while this is not read."""
    return _current_body.get()


def whole_body() -> bytes | None:
    """The current request's body, if it came with the head."""
    return _current_body.get().whole


async def peek_body(most: int) -> bytes:
    """The current request's body if it is no longer than this, else nothing. It can still be read."""
    return await _current_body.get().peek(most)


@asynccontextmanager
async def until_disconnect() -> AsyncIterator[None]:
    """Ends the request if its client leaves during the block. Read the body first."""
    async with _current_body.get().until_disconnect():
        yield
        return
    raise InvalidRequest("The client left before the answer was ready.")


def json_answer(value: Any, status: int = 200) -> Response:
    return Response(msgspec.json.encode(value) + b"\n", status, content_type="application/json")


def text_answer(text: str | bytes, status: int = 200) -> Response:
    """It may be a stranger's or a job's, so no browser may take it for a page, and no cache keep it."""
    headers = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"}
    return Response(text, status, headers, content_type="text/plain; charset=utf-8")


def error_answer(code: str, message: str, status: int) -> Response:
    message = message.encode(errors="replace").decode()
    return json_answer({"error": {"code": code, "message": message}}, status)


def answer_error(error: Exception) -> Response:
    method, path = request_scope()["method"], request_scope()["path"]
    while isinstance(error, ExceptionGroup):
        error = error.exceptions[0]
    if isinstance(error, InvalidValue):
        error = InvalidRequest(str(error))
    if isinstance(error, TriggerdError):
        answer = error_answer(error.code, error.message, error.status)
        if isinstance(error, RateLimited):
            answer.headers["Retry-After"] = str(error.retry_after)
        if isinstance(error, Unauthorized):
            answer.headers.setlist(
                "WWW-Authenticate", [f'{way} realm="triggerd"' for way in error.challenges]
            )
        if isinstance(error, WrongMethod):
            answer.headers["Allow"] = error.allowed
        return answer
    if isinstance(error, MethodNotAllowed):
        allowed = ", ".join(sorted(error.valid_methods or ()))
        answer = error_answer("METHOD_NOT_ALLOWED", f"{quoted(path)} takes only {allowed}.", 405)
        answer.headers["Allow"] = allowed
        return answer
    if isinstance(error, HTTPException):
        if error.code == 404:
            return error_answer("NOT_FOUND", f"Nothing is served at {quoted(path)}.", 404)
        return error_answer(InvalidRequest.code, error.description or error.name, 400)
    log.error("%s %s failed", method, printable(path), exc_info=error)
    return error_answer(TriggerdError.code, "triggerd failed on this request; its log has the details.", 500)


async def _pass_on(handler: Callable[[str], Awaitable[Response]], rest: str) -> Response:
    """The router still knows the route: it reads a target with a host in it."""
    return await handler(rest)


class _Rule(QuartRule):
    def _compile_builder(self, append_unknown: bool = True) -> Callable[..., tuple[str, str]]:
        """No URL is ever built from a route, and compiling for that is most of what adding one costs."""
        return lambda *_, **__: ("", self.rule)


class App(QuartTrio):
    """Routes requests, and leaves out what no route uses: hooks, signals, sessions and teardown.

    Quart 0.23 passes these methods a context that 0.22 does not, hence `*context`.
    """

    asgi_http_class = _Exchange
    url_rule_class = _Rule  # type: ignore[assignment]
    direct_routes: dict[str, Callable[[str], Awaitable[Response]]]

    def route_under(self, prefix: str, handler: Callable[[str], Awaitable[Response]]) -> None:
        """A hot path, by any method. `handler` gets the rest of the path, and `request_scope` but no `quart.request`.

        Making that, with its contexts, is a tenth of all that a delivery costs. Its answer is never a stream.
        """
        self.direct_routes[prefix] = handler
        self.add_url_rule(f"{prefix}<path:rest>", prefix, partial(_pass_on, handler), methods=_METHODS)

    def direct_route(self, path: str) -> DirectRoute | None:
        for prefix, handler in self.direct_routes.items():
            if path.startswith(prefix) and path != prefix:
                return partial(handler, path.removeprefix(prefix))
        return None

    async def answer_whole(
        self, route: DirectRoute, scope: dict[str, Any], body: bytes, disconnect: ASGIReceiveCallable
    ) -> tuple[int, RawHeaders, bytes]:
        """For a request that is all there. `disconnect` returns if its client leaves."""
        earlier = _current_body.set(_Body(scope, disconnect, body))
        try:
            response = await _answer(route)
        finally:
            _current_body.reset(earlier)  # or an idle connection would hold its last body
        return response.status_code, _raw_headers(response), cast(DataBody, response.response).data

    async def full_dispatch_request(self, *context: Any) -> Response:
        try:
            return cast(Response, await self.dispatch_request(*context))
        except Exception as error:
            return answer_error(error)

    async def do_teardown_request(self, *context: Any) -> None:
        pass

    async def do_teardown_appcontext(self, *context: Any) -> None:
        pass

    def create_url_adapter(self, request: Any) -> Any:
        # No route depends on the Host header, so a malformed one need not be an error.
        if request is None:
            return None
        return self.url_map.bind("triggerd", path_info=request.path, default_method=request.method)


def create_app(name: str) -> App:
    app = App(name, static_folder=None)
    app.direct_routes = {}
    app.url_map.merge_slashes = False
    app.config["PROVIDE_AUTOMATIC_OPTIONS"] = False
    return app
