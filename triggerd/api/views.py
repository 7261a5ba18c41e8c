"""Triggers and runs as answers show them."""

from typing import cast

import msgspec

from triggerd.api.context import Context
from triggerd.config.advice import trigger_warnings
from triggerd.config.writing import shown_keys
from triggerd.engine.catalog import Catalog
from triggerd.engine.engine import find_run
from triggerd.model.fire import Payload
from triggerd.model.run import Run
from triggerd.model.state import TriggerState, day_of, status_of
from triggerd.model.times import iso, iso_slot
from triggerd.model.trigger import Trigger
from triggerd.model.values import with_defaults
from triggerd.model.vocabulary import TriggerStatus
from triggerd.model.wire import AttemptJson, RunDetailJson, TriggerJson
from triggerd.schedule.words import describe
from triggerd.store.tables import Tables

MAX_CHILDREN = 100


def maybe_iso(instant: float | None) -> str | None:
    return None if instant is None else iso(instant)


def _standing(
    context: Context, catalog: Catalog, trigger: Trigger, state: TriggerState
) -> tuple[TriggerStatus, str | None]:
    if catalog.deleted_at(trigger.slug):
        return "deleted", None
    if trigger.slug not in catalog.triggers:
        return "disabled", f"it no longer loads: {catalog.faults.get(trigger.slug)}"
    status = status_of(trigger, state)
    if status == "paused" and state.paused != "paused":
        return status, state.paused
    if status == "active" and trigger.type == "webhook":
        return status, context.engine.keyring.problem(trigger)
    return status, None


def trigger_json(
    context: Context, catalog: Catalog, trigger: Trigger, state: TriggerState | None
) -> TriggerJson:
    engine, slug = context.engine, trigger.slug
    state = state or TriggerState(slug)  # purged a moment ago
    status, reason = _standing(context, catalog, trigger, state)
    due = engine.scheduler.due_at(slug) if status == "active" else None
    standing = {
        "status": status,
        "status_reason": reason,
        "defined_in": trigger.defined_in,
        "url": f"{context.public_url}/hooks/{slug}" if trigger.type == "webhook" else None,
        "when": describe(trigger),
        "next_run_at": None if due is None else iso_slot(due),
        "last_run_at": maybe_iso(state.last_run_at),
        "last_status": state.last_status,
        "recent": state.recent_outcomes,
        "run_count": state.run_count,
        "queued": state.waiting,
        "running": state.running,
        "cost_usd": round(state.cost_usd, 6),
        "cost_today_usd": round(cost_today(trigger, state, engine.now()), 6),
        "created_at": iso(state.created_at),
        "updated_at": iso(state.updated_at),
        "deleted_at": maybe_iso(catalog.deleted_at(slug)),
    }
    return cast(TriggerJson, shown_keys(trigger) | standing)


def cost_today(trigger: Trigger, state: TriggerState, now: float) -> float:
    return state.spent_on(day_of(now, trigger.zone))[1] if state.day_cost else 0.0


async def show_trigger(context: Context, slug: str) -> TriggerJson:
    catalog = context.engine.catalog
    if (trigger := catalog.triggers.get(slug) or catalog.dormant.get(slug)) is None:
        raise catalog.not_found(slug)
    shown = trigger_json(
        context, catalog, trigger, await context.engine.db.read(lambda t: t.triggers.get(slug))
    )
    if slug in catalog.triggers and (warnings := list(map(str, trigger_warnings(trigger, catalog.config)))):
        shown["warnings"] = warnings
    return shown


def run_detail(tables: Tables, catalog: Catalog, run: Run) -> RunDetailJson:
    payload = msgspec.json.decode(tables.runs.payload(run.id), type=Payload)
    static = tables.notes.latest(run.id, "static_input")
    if run.started_at is None and (trigger := catalog.triggers.get(run.trigger)):
        static = trigger.input  # what it would be given
    return {
        **run.as_json(),
        "prompt": tables.notes.latest(run.id, "prompt"),
        "input": with_defaults(payload.input, static),
        "steps": [
            {
                "name": note.value["name"],
                "attempt": note.attempt,
                "at": iso(note.at),
                "data": note.value["data"],
            }
            for note in tables.notes.of(run.id, "step")
        ],
        "attempts": _attempts(tables, run),
        "children": [child.as_json() for child in tables.history.children(run.id, MAX_CHILDREN)],
    }


def _attempts(tables: Tables, run: Run) -> list[AttemptJson]:
    attempts = [(note.attempt, note.value, maybe_iso(note.at)) for note in tables.notes.of(run.id, "attempt")]
    # A run that waits for its next attempt still shows the start of the one before.
    if run.started_at is not None and all(
        values["started_at"] != run.started_at for _, values, _ in attempts
    ):
        attempts.append((run.attempt, msgspec.structs.asdict(run), maybe_iso(run.finished_at)))
    return [
        {
            "attempt": number,
            "status": values["status"],
            "exit_code": values["exit_code"],
            "summary": values["summary"],
            "started_at": iso(values["started_at"]),
            "finished_at": finished_at,
        }
        for number, values, finished_at in attempts
    ]


async def show_run(context: Context, run_id: int) -> RunDetailJson:
    catalog = context.engine.catalog
    return await context.engine.db.read(lambda tables: run_detail(tables, catalog, find_run(tables, run_id)))
