"""Routes that make something happen: manual fires, test deliveries, deploys and rows."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from quart import request

from triggerd.api.access.callers import comes_from_a_run
from triggerd.api.context import Context
from triggerd.api.routing import JSON, Routes, actor, caller
from triggerd.api.views import run_detail, show_run, show_trigger
from triggerd.engine.fires.fire_keys import keys_of
from triggerd.host.sockets import reachable
from triggerd.host.web import until_disconnect
from triggerd.model import requests, wire
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.errors import InvalidRequest, NotFound, Unavailable
from triggerd.model.fire import Fire, Payload, variables
from triggerd.model.predicates import compile_predicate
from triggerd.model.run import pruned_run
from triggerd.runner.preview import preview
from triggerd.store.tables import Tables

routes = Routes()


def message_names(text: str | None) -> dict[str, object]:
    """The template variables of a fire by hand."""
    through = "cli" if request.headers.get("User-Agent", "").startswith("triggerctl") else "api"
    return {"actor": actor(), "message": {"text": text, "source": through}}


@routes.add("POST", "/api/triggers/<slug>/execute", role="operate")
async def execute(context: Context, slug: str, body: requests.Execute) -> wire.ExecuteAnswer:
    """Fire a trigger by hand, or, with `parent_id`, from inside a run."""
    engine, who = context.engine, actor()
    fire = Fire(
        source="manual",
        payload=Payload(input=body.input, input_name="body", context=message_names(body.message)),
        delivery_id=body.idempotency_key,
        actor=who,
        caller=caller().name,
        parent_id=body.parent_id,
        from_a_run=comes_from_a_run(),
        awaited=body.parent_id is not None and (body.wait or body.awaited),
    )
    trigger = await show_trigger(context, slug) if body.wait else None  # it may be purged before the run ends
    receipt = await engine.fire_by_request(slug, fire)
    run_id = receipt.run_id or 0
    try:
        if body.wait:
            async with until_disconnect():
                await engine.ended(run_id, by_parent=fire.awaited)
        run = await show_run(context, run_id)
    except NotFound:
        pruned = await engine.db.read(partial(_pruned, context, slug, fire))
        if pruned is None:
            raise
        run = pruned
    if trigger is None or slug in engine.triggers:
        trigger = await show_trigger(context, slug)
    ok = run["status"] == "completed" if body.wait else run["status"] != "skipped"
    return {"ok": ok, "duplicate": receipt.status == "duplicate", "run": run, "trigger": trigger}


def _pruned(context: Context, slug: str, fire: Fire, tables: Tables) -> wire.RunDetailJson | None:
    """A key outlives its run's history, so a repeat is answered with what is still known."""
    catalog, now = context.engine.catalog, context.engine.now()
    state, keys = tables.triggers.get(slug), keys_of(catalog.live(slug), fire, now).dedupe
    if state and (seen := tables.dedupe.find(state.id, keys, now)) and seen.pruned_status:
        return run_detail(
            tables, context.engine, pruned_run(seen.run_id, slug, seen.pruned_status, seen.created_at)
        )
    return None


def _webhook(context: Context, slug: str) -> Trigger:
    trigger = context.engine.catalog.live(slug)
    if trigger.type != "webhook":
        raise InvalidRequest(
            f"'{slug}' is of type {trigger.type}, not a webhook; try `triggerctl fire {slug}`."
        )
    return trigger


@routes.add("POST", "/api/triggers/<slug>/send", role="operate")
async def send(context: Context, slug: str, body: requests.Delivery) -> wire.SendAnswer:
    """Sign a test delivery and post it through the public listener."""
    began = context.engine.now()
    answer = await context.ingress.send_test(_webhook(context, slug), body, reachable(context.listen))
    await _record_caller(context, [answer.get("run_id")], began)
    return answer


async def _record_caller(context: Context, run_ids: Iterable[int | None], began: float) -> None:
    """On the runs of an event that the caller made, which went in by the way that a sender's does."""
    name = caller().name
    if made := list(filter(None, run_ids)):
        with suppress(Unavailable):  # the fires are stored, so the answer must say so
            await context.engine.db.write(lambda tx: tx.runs.set_caller(made, name, began))


@routes.add("POST", "/api/triggers/<slug>/preview", role="operate")
async def preview_delivery(context: Context, slug: str, body: requests.Delivery) -> wire.PreviewAnswer:
    """What a delivery would do. Nothing is stored or run."""
    engine, trigger = context.engine, _webhook(context, slug)
    agent, fire = engine.config.agent_of(trigger), context.ingress.test_fire(trigger, body)
    names = variables(trigger, fire.payload, fire.source, engine.now())
    names["previous"] = await engine.db.read(lambda tables: tables.triggers.previous(slug).as_variables())
    predicate = compile_predicate(trigger.filter) if trigger.filter else None
    prompt, command = preview(agent, trigger.prompt, names)
    return {
        "filter": trigger.filter,
        "matched": predicate is None or predicate.matches(names),
        "seen": predicate.seen(names) if predicate else {},
        "prompt": prompt,
        "command": command,
        "agent": trigger.agent_name,
    }


@routes.add("POST", "/api/deploys", role="operate")
async def deployed(context: Context, body: requests.Deployed) -> wire.DeployAnswer:
    """Announce a successful deploy."""
    began = context.engine.now()
    receipts = await context.ingress.deployed(body)
    await _record_caller(context, (each.run_id for each in receipts), began)

    def shown(tables: Tables) -> list[wire.RunJson]:
        waits, runs = (
            context.engine.waits(tables),
            (tables.runs.get(each.run_id or 0) for each in receipts),
        )
        return [waits.shown(run) for run in runs if run]

    return {"matched": len(receipts), "runs": await context.engine.db.read(shown)}


_ROWS = {"application/x-ndjson": {"type": "string"}, JSON: {"type": "array", "items": {"type": "object"}}}


@routes.add("POST", "/api/rows", role="operate", takes=_ROWS)
async def ingest(context: Context, query: requests.Ingest) -> wire.RowsAnswer:
    """Offer rows, as JSON lines or an array, to the row triggers."""
    began = context.engine.now()
    answer = await context.ingress.ingest(query)
    await _record_caller(context, answer["run_ids"], began)
    return answer


@routes.add("POST", "/api/connections/<name>/secret")
async def mint_connection_secret(context: Context, name: str) -> wire.SecretAnswer:
    """Mint the secret of a connection that has `pending = true`."""
    return {"secret": await context.engine.manage.mint_connection_secret(name, caller().name)}
