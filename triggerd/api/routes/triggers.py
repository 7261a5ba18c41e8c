"""Routes that show and change triggers."""

from itertools import islice

from triggerd.api.context import Context
from triggerd.api.listing import page_of_triggers, parse_filter, views, without_old_finished
from triggerd.api.routing import Keys, Routes, caller
from triggerd.api.views import show_trigger
from triggerd.config.writing import export_toml
from triggerd.engine.triggers.edits import split_mask
from triggerd.engine.triggers.registry import problems_json
from triggerd.model import requests, wire
from triggerd.model.errors import InvalidRequest, InvalidValue
from triggerd.model.times import iso, iso_slot, parse_time
from triggerd.schedule.upcoming import upcoming
from triggerd.schedule.zones import find_zone
from triggerd.store.tables import Tables

routes = Routes()


@routes.add("GET", "/api/triggers", role="read")
async def list_triggers(context: Context, query: requests.ListTriggers) -> wire.TriggersAnswer:
    """List triggers, and the entries that did not load."""
    catalog = context.engine.catalog

    def page(tables: Tables) -> wire.TriggersAnswer:
        among = without_old_finished(catalog, tables, query)
        triggers, token = page_of_triggers(context, tables, query, among)
        answer = wire.TriggersAnswer(
            triggers=triggers, errors=problems_json(catalog.errors), next_page_token=token
        )
        if among is not None:
            answer["finished_left_out"] = len(catalog.triggers) - sum(
                slug in catalog.triggers for slug in among
            )
        return answer

    return await context.engine.db.read(page)


@routes.add("POST", "/api/triggers", status=201)
async def create_trigger(context: Context, body: Keys) -> wire.CreatedAnswer:
    """Create a trigger. A webhook that is given no secret gets one, which only this answer shows."""
    slug, secret = await context.engine.manage.create(body, by=caller().name)
    trigger = await show_trigger(context, slug)
    return {"trigger": trigger, "secret": secret} if secret else {"trigger": trigger}


@routes.add("GET", "/api/triggers/<slug>", role="read")
async def get_trigger(context: Context, slug: str) -> wire.TriggerAnswer:
    """Show a trigger, also a deleted one."""
    return {"trigger": await show_trigger(context, slug)}


@routes.add("PUT", "/api/triggers/<slug>")
@routes.add("PATCH", "/api/triggers/<slug>")
async def update_trigger(
    context: Context, slug: str, query: requests.Update, body: Keys
) -> wire.TriggerAnswer:
    """Change the keys that are given. Null resets a key."""
    await context.engine.manage.update(slug, *split_mask(body, query.update_mask), by=caller().name)
    return await get_trigger(context, slug)


@routes.add("DELETE", "/api/triggers/<slug>")
async def delete_trigger(context: Context, slug: str, query: requests.Delete) -> wire.OkAnswer:
    """Delete a trigger. Unless it is purged, it keeps its history and can be restored."""
    manage = context.engine.manage
    await (manage.purge if query.purge else manage.delete)(slug, by=caller().name)
    return {"ok": True}


@routes.add("POST", "/api/triggers/<slug>/restore")
async def restore_trigger(context: Context, slug: str) -> wire.TriggerAnswer:
    """Bring a deleted trigger back."""
    await context.engine.manage.restore(slug, by=caller().name)
    return await get_trigger(context, slug)


@routes.add("POST", "/api/triggers/<slug>/pause", role="operate")
async def pause_trigger(context: Context, slug: str) -> wire.TriggerAnswer:
    """Skip automatic fires, and hold the automatic runs that wait."""
    await context.engine.manage.pause(slug, by=caller().name)
    return await get_trigger(context, slug)


@routes.add("POST", "/api/triggers/<slug>/resume", role="operate")
async def resume_trigger(context: Context, slug: str) -> wire.TriggerAnswer:
    """End a pause."""
    await context.engine.manage.resume(slug, by=caller().name)
    return await get_trigger(context, slug)


@routes.add("POST", "/api/triggers/<slug>/secret")
async def mint_secret(context: Context, slug: str) -> wire.SecretAnswer:
    """Mint a webhook's secret, in place of any earlier one. Only this answer shows it."""
    return {"secret": await context.engine.manage.mint_secret(slug, by=caller().name)}


@routes.add("GET", "/api/triggers/<slug>/next", role="read")
async def next_slots(context: Context, slug: str, query: requests.NextSlots) -> wire.NextAnswer:
    """When a schedule is due next, jitter included."""
    trigger = context.engine.catalog.live(slug)
    if not trigger.is_schedule:
        raise InvalidRequest(f"'{slug}' is of type {trigger.type}, so it has no schedule.")
    try:
        after = parse_time(query.after, find_zone(trigger.zone)) if query.after else context.engine.now()
    except InvalidValue as error:
        raise InvalidRequest(f"after: {error}.") from None

    def slots(tables: Tables) -> list[str]:
        state = tables.triggers.get(slug)
        return list(
            map(iso_slot, islice(upcoming(trigger, state.anchor if state else after, after), query.count))
        )

    return {"next": await context.engine.db.read(slots)}


@routes.add("GET", "/api/triggers/<slug>/changes", role="read")
async def list_changes(context: Context, slug: str) -> wire.ChangesAnswer:
    """Who changed, paused or resumed a trigger, newest first."""

    def changes(tables: Tables) -> list[wire.ChangeJson]:
        if (state := tables.triggers.get(slug)) is None:
            raise context.engine.catalog.not_found(slug)
        return [
            {"at": iso(at), "change": what, "caller": who} for at, what, who in tables.changes.of(state.id)
        ]

    return {"changes": await context.engine.db.read(changes)}


@routes.add("GET", "/api/export")
async def export(context: Context, query: requests.Export) -> wire.ExportAnswer:
    """The triggers as a config file, without secrets."""
    catalog, matches = context.engine.catalog, parse_filter(query.filter)

    def write(tables: Tables) -> wire.ExportAnswer:
        live = [trigger for trigger in catalog.by_name if trigger.slug in catalog.triggers]
        chosen = [view.trigger for view in views(context, catalog, tables, live) if matches(view)]
        return export_toml(chosen, catalog.config, query.triggers_only)

    return await context.engine.db.read(write)
