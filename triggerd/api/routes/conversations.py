"""Routes about the conversation that a run is part of."""

from functools import partial

from triggerd.api.access.callers import comes_from_a_run
from triggerd.api.context import Context
from triggerd.api.paging import MAX_PAGE_SIZE, make_token, read_token
from triggerd.api.routes.fires import message_names
from triggerd.api.routes.runs import Position
from triggerd.api.routing import Routes, actor, caller
from triggerd.api.views import show_run
from triggerd.engine.conversations.continuing import next_message, obstacle
from triggerd.engine.conversations.turns import is_over
from triggerd.engine.engine import find_run
from triggerd.host.web import until_disconnect
from triggerd.model import requests, wire
from triggerd.model.errors import InvalidRequest, NoConversation
from triggerd.model.fire import Fire, Payload, read_payload
from triggerd.model.run import Run
from triggerd.model.text import shorten
from triggerd.model.times import iso
from triggerd.model.values import SMALL, text_at
from triggerd.store.tables import Tables

routes = Routes()

MAX_PROMPT = 4000  # characters; the run itself has all of it


@routes.add("POST", "/api/runs/<run_id>/continue", role="operate")
async def continue_run(context: Context, run_id: int, body: requests.Continue) -> wire.RunAnswer:
    """Send the next message, as a new run at the end of this run's conversation."""
    if not body.message.strip():
        raise InvalidRequest("message: it is empty; say what the agent should do next.")
    engine, names = context.engine, message_names(body.message)

    def stored(tables: Tables) -> tuple[str, Payload]:
        run = find_run(tables, run_id)
        return run.trigger, next_message(tables, engine.catalog, run, engine.now(), names)

    slug, payload = await engine.db.read(stored)
    fire = Fire(
        source="manual", payload=payload, actor=actor(), caller=caller().name, from_a_run=comes_from_a_run()
    )
    new_id = (await engine.fire_by_request(slug, fire)).run_id or 0
    if body.wait:
        async with until_disconnect():
            await engine.ended(new_id)
    return {"run": await show_run(context, new_id)}


@routes.add("GET", "/api/runs/<run_id>/conversation", role="read", when_disabled=True)
async def get_conversation(context: Context, run_id: int, query: requests.Page) -> wire.ConversationAnswer:
    """List the runs of this run's conversation with their prompts, newest first."""
    return await context.engine.db.read(partial(_thread, context, run_id, query))


def _thread(context: Context, run_id: int, query: requests.Page, tables: Tables) -> wire.ConversationAnswer:
    run, catalog, now = find_run(tables, run_id), context.engine.catalog, context.engine.now()
    closed = obstacle(tables, catalog, run, now)
    if run.conversation_id is None:
        raise NoConversation(closed or "")
    before = read_token(query.page_token, "conversation", Position)
    runs, more = tables.history.page(
        size=min(query.page_size, MAX_PAGE_SIZE),
        before_id=before.id if before else None,
        conversation_id=run.conversation_id,
    )
    conversation, state = tables.conversations.get(run.conversation_id), tables.triggers.by_id(run.trigger_id)
    since = conversation.idle_since if conversation and not is_over(conversation, state, now) else None
    waits = context.engine.waits(tables)
    return {
        "key": run.conversation or "",
        "closed": closed,
        "expires_at": None if since is None else iso(since + (state.conversation_idle or 0)),
        "runs": [{**waits.shown(each), "prompt": _prompt(tables, each)} for each in runs],
        "next_page_token": make_token("conversation", Position(runs[-1].id)) if more else None,
    }


def _prompt(tables: Tables, run: Run) -> str | None:
    """A run that has not started has none yet, so its message stands in."""
    prompt: str | None = tables.notes.latest(run.id, "prompt")
    if prompt is None and run.size <= SMALL:
        payload = read_payload(tables.runs.payload(run.id))
        said = text_at(payload.input, "text") if payload.input_name == "slack" else None
        prompt = text_at(payload.context, "message.text") or said
    return prompt and shorten(prompt, MAX_PROMPT)
