"""A route is a function whose annotations say what it takes and gives.

They are used both to check a request and to describe the API, so the two cannot drift apart.
"""

import re
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import aclosing
from typing import Any, TypeVar

import msgspec
import trio
from msgspec import Struct
from quart import Response, request

from triggerd.api.access.callers import Caller, current_caller
from triggerd.api.access.callers import actor as actor
from triggerd.api.access.callers import caller as caller
from triggerd.api.context import Context
from triggerd.config.coercion import FLAGS
from triggerd.config.spellings import snake_case
from triggerd.host.web import body_chunks, json_answer
from triggerd.model.errors import (
    BodyTooLarge,
    BodyTooSlow,
    InvalidRequest,
    InvalidValue,
    PermissionDenied,
    Unauthorized,
    did_you_mean,
)
from triggerd.model.requests import Execute, Strict
from triggerd.model.text import printable, quoted, shorten
from triggerd.model.units import format_size
from triggerd.model.values import parse_json
from triggerd.model.vocabulary import Role

BODY_SECONDS = 30
JSON = "application/json"
_TYPES = {"int": "a whole number", "float": "a number", "str": "text", "bool": "true or false"}

Handler = TypeVar("Handler", bound=Callable[..., Awaitable[Any]])
Keys = dict[str, Any]  # a trigger's keys, which the config's own rules check


class Route(Struct, frozen=True):
    method: str
    path: str
    handler: Callable[..., Awaitable[Any]]
    status: int
    media_type: str  # of the answer
    takes: dict[str, Any] | None  # schemas by media type, of a body that the handler reads itself
    role: Role | None  # the least that may call it; None on a run's own socket
    when_disabled: bool  # it still answers while [daemon] enabled is false

    def annotation(self, name: str) -> Any:
        return self.handler.__annotations__.get(name)

    async def answer(
        self, context: Context, identify: Callable[[], Caller], path_values: dict[str, Any]
    ) -> Response:
        current_caller.set(identify())
        caller().require(self.role)
        if not self.when_disabled:
            context.engine.check_enabled()
        if "run_id" in path_values:
            path_values["run_id"] = _run_id(path_values["run_id"])
        given = {name: ",".join(values) for name, values in request.args.lists() if any(values)}
        query = _checked(given, self.annotation("query") or Strict, "query")
        if self.annotation("query"):
            path_values["query"] = query
        if model := self.annotation("body"):
            body = await _json_body(context.engine.config.daemon.max_body, exact=model is Execute)
            path_values["body"] = body if model == Keys else _checked(body, model, "body")
        result = await self.handler(context, **path_values)
        if self.media_type == JSON:
            response = json_answer(result, self.status)
        elif isinstance(result, Response):
            response = result
        elif isinstance(result, AsyncGenerator):
            response = Response(
                self._while_allowed(result, identify), self.status, content_type=self.media_type
            )
        else:
            response = Response(result, self.status, content_type=self.media_type)
        if isinstance(result, AsyncIterator | Response):
            response.headers["X-Accel-Buffering"] = "no"
        runners = context.engine.runners
        if runners.is_separate or runners.cluster:  # tells a client that a wait is worth taking up again
            response.headers["X-Triggerd-Runner"] = "separate"
        return response

    async def _while_allowed(
        self, chunks: AsyncGenerator[bytes, None], identify: Callable[[], Caller]
    ) -> AsyncIterator[bytes]:
        """A stream can last for days, and must not outlast the token that opened it."""
        async with aclosing(chunks):
            async for chunk in chunks:
                try:
                    identify().require(self.role)
                except (Unauthorized, PermissionDenied):
                    return
                yield chunk


class Routes(list[Route]):
    def add(
        self,
        method: str,
        path: str,
        *,
        role: Role = "admin",  # so a new route is closed to the others until it is opened
        status: int = 200,
        media_type: str = JSON,
        takes: dict[str, Any] | None = None,
        when_disabled: bool = False,
    ) -> Callable[[Handler], Handler]:
        def register(handler: Handler) -> Handler:
            self.append(Route(method, path, handler, status, media_type, takes, role, when_disabled))
            return handler

        return register


def _run_id(text: str) -> int:
    if not re.fullmatch("[0-9]{1,18}", text):
        raise InvalidRequest(f"run_id: {quoted(text)} is not a run's id, which is a number.")
    return int(text)


async def _json_body(limit: int, *, exact: bool) -> dict[str, Any]:
    too_large = BodyTooLarge(f"body: it is larger than max_body, which is {format_size(limit)}.")
    if (request.content_length or 0) > limit:
        raise too_large
    data = bytearray()
    with trio.move_on_after(BODY_SECONDS) as deadline:
        async for chunk in body_chunks():
            data += chunk
            if len(data) > limit:
                raise too_large
    if deadline.cancelled_caught:
        raise BodyTooSlow(f"body: it did not arrive within {BODY_SECONDS} seconds.")
    try:
        body = parse_json(bytes(data), exact=exact) if data.strip() else {}
    except InvalidValue as error:
        raise InvalidRequest(f"body: {error}.") from None
    if not isinstance(body, dict):
        raise InvalidRequest("body: it must be a JSON object.")
    return body


def _checked(given: dict[str, Any], model: type[msgspec.Struct], where: str) -> msgspec.Struct:
    fields = model.__struct_fields__
    values = {snake_case(name): value for name, value in given.items() if value is not None}
    limit = values.pop("limit", None) if "page_size" in fields else None
    if limit is not None and values.setdefault("page_size", limit) != limit:
        raise InvalidRequest("limit: it is another name for page_size, but differs; keep one of them.")
    if (name := min(values.keys() - fields, default=None)) is not None:
        raise InvalidRequest(f"{quoted(name)} is not known in this {where}.{did_you_mean(name, fields)}")
    if where == "query":
        flags = [field.name for field in msgspec.structs.fields(model) if isinstance(field.default, bool)]
        values |= {name: FLAGS.get(values[name].lower(), values[name]) for name in flags if name in values}
    try:
        return msgspec.convert(values, model, strict=where == "body")
    except msgspec.ValidationError as error:
        problem, _, field = str(error).partition(" - at `$.")
        problem = re.sub(r"`(\w+)(?: \| null)?`", lambda type_: _TYPES.get(type_[1], type_[0]), problem)
        problem = printable(shorten(problem[0].lower() + problem[1:], 200))
        raise InvalidRequest(f"{field.rstrip('`') or where}: {problem}.") from None
