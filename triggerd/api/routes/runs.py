"""Routes about runs."""

import math
from collections.abc import AsyncIterator
from contextlib import suppress
from functools import partial
from typing import TypeVar, get_args

import msgspec
import trio
from msgspec.structs import replace
from quart import Response, request

from triggerd.api.access.callers import comes_from_a_run
from triggerd.api.context import Context
from triggerd.api.log_reading import log_chunks
from triggerd.api.paging import MAX_PAGE_SIZE, make_token, read_token
from triggerd.api.routing import Routes, actor, caller
from triggerd.api.views import show_run
from triggerd.engine.engine import find_run
from triggerd.host.web import until_disconnect
from triggerd.model import requests, wire
from triggerd.model.errors import InvalidRequest, InvalidValue, NotFound, Unavailable, did_you_mean
from triggerd.model.fire import Fire, Payload, read_payload
from triggerd.model.text import quoted
from triggerd.model.times import parse_time
from triggerd.model.units import parse_duration
from triggerd.model.vocabulary import LOG_FRAMES, Source, Status
from triggerd.store.tables import Tables

routes = Routes()

CANCEL_PATIENCE = 10  # seconds that a cancel waits, so that its answer can show the run ended

T = TypeVar("T", bound=str)


@routes.add("GET", "/api/runs", role="read", when_disabled=True)
async def list_runs(context: Context, query: requests.ListRuns) -> wire.RunsAnswer:
    """List runs, newest first."""
    return await context.engine.db.read(partial(_page, context, query, None))


@routes.add("GET", "/api/triggers/<slug>/runs", role="read", when_disabled=True)
async def list_trigger_runs(context: Context, slug: str, query: requests.ListRuns) -> wire.RunsAnswer:
    """List one trigger's runs, newest first. They outlast the trigger until it is purged."""
    return await context.engine.db.read(partial(_page, context, query, slug))


def _page(context: Context, query: requests.ListRuns, slug: str | None, tables: Tables) -> wire.RunsAnswer:
    if slug is not None and tables.triggers.get(slug) is None:
        raise context.engine.catalog.not_found(slug)
    position = read_token(query.page_token, "runs", Position)
    runs, more = tables.history.page(
        size=min(query.page_size, MAX_PAGE_SIZE),
        before_id=position.id if position else None,
        slug=slug,
        statuses=_chosen("status", query.status, get_args(Status)),
        sources=_chosen("source", query.source, get_args(Source)),
        since=_since(query.since, context.engine.now()) if query.since else None,
        parent_id=query.parent_id,
    )
    token = make_token("runs", Position(runs[-1].id)) if more else None
    return {"runs": list(map(context.engine.waits(tables).shown, runs)), "next_page_token": token}


class Position(msgspec.Struct, array_like=True):
    id: requests.RunId


def _chosen(parameter: str, text: str, choices: tuple[T, ...]) -> set[T]:
    words = {word.strip().lower() for word in text.split(",")} - {""}
    if word := min(words.difference(choices), default=None):
        hint = did_you_mean(word, choices) or f" Choose from {', '.join(choices)}."
        raise InvalidRequest(f"{parameter}: {quoted(word)} is not a run's {parameter}.{hint}")
    return {choice for choice in choices if choice in words}


def _since(text: str, now: float) -> float:
    with suppress(InvalidValue):
        return parse_time(text)
    with suppress(InvalidValue):
        return parse_time(text.replace(" ", "+"))  # an offset whose plus sign was not escaped
    with suppress(InvalidValue):
        return now - parse_duration(text)
    raise InvalidRequest(
        f"since: {quoted(text)} is neither a time like 2027-03-01T09:30:00Z nor a duration like 2h."
    )


@routes.add("GET", "/api/runs/<run_id>", role="read", when_disabled=True)
async def get_run(context: Context, run_id: int, query: requests.GetRun) -> wire.RunAnswer:
    """Show a run with its prompt, input, steps, attempts and children."""
    if query.wait:
        async with until_disconnect():
            with trio.move_on_after(query.timeout or math.inf):
                await context.engine.ended(run_id, by_parent=comes_from_a_run())
    return {"run": await show_run(context, run_id)}


@routes.add("POST", "/api/runs/<run_id>/cancel", role="operate", when_disabled=True)
async def cancel_run(context: Context, run_id: int) -> wire.RunAnswer:
    """Cancel a run that waits, or kill one that is running."""
    await context.engine.cancel(run_id, f"cancelled by {actor()}", caller().name)
    with trio.move_on_after(CANCEL_PATIENCE), suppress(Unavailable):
        await context.engine.ended(run_id)
    return {"run": await show_run(context, run_id)}


@routes.add("POST", "/api/runs/<run_id>/replay", role="operate")
async def replay_run(context: Context, run_id: int) -> wire.RunAnswer:
    """Make a new run from a stored fire, with today's definition."""

    def stored(tables: Tables) -> tuple[str, Payload]:
        run = find_run(tables, run_id)
        if tables.triggers.by_id(run.trigger_id).purging:
            raise NotFound(f"The trigger of run {run_id} has been purged.")
        return run.trigger, read_payload(tables.runs.payload(run_id))

    slug, payload = await context.engine.db.read(stored)
    if payload.body and (trigger := context.engine.triggers.get(slug)):
        payload = replace(payload, body=replace(payload.body, format=trigger.body_format))
    receipt = await context.engine.fire_by_request(
        slug,
        Fire(
            source="replay",
            payload=payload,
            actor=actor(),
            caller=caller().name,
            from_a_run=comes_from_a_run(),
        ),
    )
    return {"run": await show_run(context, receipt.run_id or 0)}


@routes.add(
    "GET", "/api/runs/<run_id>/log", role="read", media_type="application/octet-stream", when_disabled=True
)
async def read_log(context: Context, run_id: int, query: requests.ReadLog) -> AsyncIterator[bytes] | Response:
    """A run's standard output and error, as bytes or as a transcript. With `follow`, until the run ends."""
    engine = context.engine
    await engine.db.read(partial(find_run, run_id=run_id))  # while an error can still be answered
    if request.headers.get("Accept") == LOG_FRAMES:
        return Response(log_chunks(engine, run_id, query, framed=True), content_type=LOG_FRAMES)
    return log_chunks(engine, run_id, query, framed=False)
