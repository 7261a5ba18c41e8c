"""The routes as a run's own socket has them. Each checks the run's grant, and calls the ordinary one.

A route that is not here is closed to runs, so no run can approve, cancel, pause or reload.
"""

from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, NoReturn, TypeVar, cast

from msgspec import structs
from quart import Response

from triggerd.api.access.callers import caller
from triggerd.api.context import Context
from triggerd.api.listing import page_of_triggers
from triggerd.api.routes import fires, runs, status, triggers
from triggerd.api.routing import Keys, Route
from triggerd.api.views import show_trigger
from triggerd.engine.triggers.follow_ups import family_of, sponsor_of
from triggerd.logs.masking import DISTINCTIVE, Masker
from triggerd.model import requests, wire
from triggerd.model.definitions.agent import Agent
from triggerd.model.definitions.grant import Grant, without_results
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.errors import PermissionDenied
from triggerd.model.run import Run
from triggerd.model.text import quoted
from triggerd.store.tables import Tables

T = TypeVar("T")
_Handler = Callable[..., Awaitable[Any]]
_STAND_INS: dict[_Handler, _Handler] = {status.show_caller: status.show_caller}


class _Closed(Route, frozen=True):
    async def answer(self, *_: Any) -> NoReturn:
        raise PermissionDenied(
            "No key lets a run do this. It can read its own run, fire the triggers in may_fire and read those "
            "runs, and with may_schedule create, list and delete its follow-ups."
        )


def for_runs(route: Route) -> Route:
    handler = _STAND_INS.get(route.handler)
    return structs.replace(route, role=None, handler=handler) if handler else _Closed(*structs.astuple(route))


def _in_place_of(ordinary: _Handler) -> Callable[[_Handler], _Handler]:
    return lambda handler: _STAND_INS.setdefault(ordinary, handler)


def _asker() -> tuple[Run, Grant]:
    run = caller().run
    assert run, "these routes are served only to runs"
    return run, caller().grant


def _scheduling() -> Run:
    run, grant = _asker()
    if not grant.may_schedule:
        where = f"[agents.{run.agent}]" if run.agent else "an agent, and have its trigger name that"
        raise PermissionDenied(
            f"may_schedule: this run has no follow-ups; set may_schedule = true in {where}."
        )
    return run


def _masked(context: Context, given: T) -> T:
    """What a run hands over is stored. A short secret stays, as it could as well be a part of any word."""
    catalog, run = context.engine.catalog, _asker()[0]
    owners: list[Agent | Trigger | None] = [*catalog.config.agents_within(run.agent)]
    owners = owners or [catalog.find(run.trigger)]
    if not (owners[0] and owners[0].mask_secrets):
        return given
    names = {name for owner in owners if owner and owner.mask_secrets for name in owner.secrets}
    return Masker(filter(None, map(catalog.secrets.get, names)), DISTINCTIVE).applied(given)


def _is_its_child(run: wire.RunJson) -> bool:
    own, grant = _asker()
    return run["parent_id"] == own.id and run["trigger"] in grant.may_fire


def _shown(run: wire.RunDetailJson) -> wire.RunDetailJson:
    if run["id"] == _asker()[0].id or _is_its_child(run):
        return {**run, "approval": None, "children": list(filter(_is_its_child, run["children"]))}
    return cast(wire.RunDetailJson, without_results(run))


def _outline(trigger: wire.TriggerJson) -> wire.TriggerJson:
    """Without its command, its prompt and its other keys, which being allowed to fire it does not show."""
    kept = {key: value for key, value in trigger.items() if key in wire.TriggerJson.__required_keys__}
    return cast(wire.TriggerJson, kept)


async def _check_readable(context: Context, run_id: int) -> None:
    if run_id != _asker()[0].id:
        run = await context.engine.db.read(lambda tables: tables.runs.get(run_id))
        if not (run and _is_its_child(run.as_json())):
            raise PermissionDenied(
                f"may_fire: a run can read only itself and the runs that it fired, and {run_id} is neither."
            )


@_in_place_of(runs.get_run)
async def get_run(context: Context, run_id: int, query: requests.GetRun) -> wire.RunAnswer:
    await _check_readable(context, run_id)
    return {"run": _shown((await runs.get_run(context, run_id, query))["run"])}


@_in_place_of(runs.read_log)
async def read_log(context: Context, run_id: int, query: requests.ReadLog) -> AsyncIterator[bytes] | Response:
    await _check_readable(context, run_id)
    return await runs.read_log(context, run_id, query)


def _children_only(query: requests.ListRuns) -> requests.ListRuns:
    run, grant = _asker()
    if not grant.may_fire or query.parent_id not in (None, run.id):
        raise PermissionDenied("may_fire: a run can list only the runs that this key let it fire.")
    return structs.replace(query, parent_id=run.id)


@_in_place_of(runs.list_runs)
async def list_runs(context: Context, query: requests.ListRuns) -> wire.RunsAnswer:
    answer = await runs.list_runs(context, _children_only(query))
    return {**answer, "runs": list(filter(_is_its_child, answer["runs"]))}


@_in_place_of(runs.list_trigger_runs)
async def list_trigger_runs(context: Context, slug: str, query: requests.ListRuns) -> wire.RunsAnswer:
    _asker()[1].check_fire(slug)
    return await runs.list_trigger_runs(context, slug, _children_only(query))


@_in_place_of(fires.execute)
async def execute(context: Context, slug: str, body: requests.Execute) -> wire.ExecuteAnswer:
    """Always as a child, which obeys pauses, budgets and the limit on depth."""
    run, grant = _asker()
    grant.check_fire(slug)
    if body.parent_id not in (None, run.id):
        raise PermissionDenied(f"may_fire: parent_id can only be this run, {run.id}.")
    # Apart from everyone else's keys, so that it cannot use up the id of a delivery that is yet to come.
    key = body.idempotency_key and f"from {run.trigger}: {body.idempotency_key}"
    message, given = _masked(context, (body.message, body.input))
    body = structs.replace(body, message=message, input=given, parent_id=run.id, idempotency_key=key)
    answer = await fires.execute(context, slug, body)
    return {**answer, "run": _shown(answer["run"]), "trigger": _outline(answer["trigger"])}


@_in_place_of(triggers.create_trigger)
async def create_trigger(context: Context, body: Keys) -> wire.CreatedAnswer:
    slug = await context.engine.manage.create_follow_up(_masked(context, body), _scheduling())
    return {"trigger": await show_trigger(context, slug)}


@_in_place_of(triggers.list_triggers)
async def list_triggers(context: Context, query: requests.ListTriggers) -> wire.TriggersAnswer:
    run, catalog = _scheduling(), context.engine.catalog

    def page(tables: Tables) -> wire.TriggersAnswer:
        slugs = [state.slug for state in family_of(tables, catalog, run).pending]
        found, token = page_of_triggers(context, tables, query, among=slugs)
        return {"triggers": found, "errors": [], "next_page_token": token}

    return await context.engine.db.read(page)


async def _is_its_follow_up(context: Context, slug: str) -> bool:
    run, grant = _asker()

    def look(tables: Tables) -> bool:
        state = tables.triggers.get(slug)
        return state is not None and state.sponsor_id == sponsor_of(tables, run).id

    return grant.may_schedule and await context.engine.db.read(look)


@_in_place_of(triggers.get_trigger)
async def get_trigger(context: Context, slug: str) -> wire.TriggerAnswer:
    if await _is_its_follow_up(context, slug):
        return await triggers.get_trigger(context, slug)
    if slug in _asker()[1].may_fire:
        return {"trigger": _outline(await show_trigger(context, slug))}
    raise PermissionDenied(
        f"{quoted(slug)} is not in this run's may_fire, nor a follow-up that may_schedule let it make."
    )


@_in_place_of(triggers.delete_trigger)
async def delete_trigger(context: Context, slug: str, query: requests.Delete) -> wire.OkAnswer:
    _scheduling()
    if not await _is_its_follow_up(context, slug):
        raise PermissionDenied(f"may_schedule: {quoted(slug)} is not one of this run's follow-ups.")
    if query.purge:
        raise PermissionDenied("may_schedule: a run can delete a follow-up, but not purge its history.")
    return await triggers.delete_trigger(context, slug, query)
