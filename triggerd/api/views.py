"""Triggers and runs as answers show them."""

from collections.abc import Callable
from typing import Any, cast

import msgspec

from triggerd.api.context import Context
from triggerd.config.checks.advice import trigger_warnings
from triggerd.config.fields import fields_of
from triggerd.config.readers.sandboxes import written_sandbox
from triggerd.config.writing import shown_key, shown_keys
from triggerd.engine.engine import Engine, find_run
from triggerd.engine.runs.previews import to_approve
from triggerd.engine.runs.waits import limited_until
from triggerd.engine.triggers.catalog import Catalog
from triggerd.model.definitions.trigger import Trigger, TriggerKeys
from triggerd.model.fire import read_payload
from triggerd.model.run import Run
from triggerd.model.state import TriggerState, is_overdue, status_of
from triggerd.model.times import iso, iso_slot
from triggerd.model.values import with_defaults
from triggerd.model.vocabulary import TriggerStatus
from triggerd.model.wire import AttemptJson, RunDetailJson, TriggerJson
from triggerd.schedule.words import describe
from triggerd.store.tables import Tables

MAX_CHILDREN = 100


def maybe_iso(instant: float | None) -> str | None:
    return None if instant is None else iso(instant)


class TriggerView:
    """Works a field out only when it is asked for, since a filter looks at few fields of many triggers."""

    def __init__(
        self,
        context: Context,
        catalog: Catalog,
        trigger: Trigger,
        state: TriggerState | None,
        limited_agents: dict[str, float],
    ) -> None:
        self.limited_agents = limited_agents
        self.context, self.catalog, self.trigger = context, catalog, trigger
        self.state = state or TriggerState(trigger.slug)  # purged a moment ago

    def field(self, name: str) -> Any:
        if name in _STANDING:
            return _STANDING[name](self)
        field = fields_of(TriggerKeys).get(name)
        return field and shown_key(self.trigger, field)

    def as_json(self) -> TriggerJson:
        return cast(
            TriggerJson, shown_keys(self.trigger) | {name: of(self) for name, of in _STANDING.items()}
        )

    def status(self) -> TriggerStatus:
        if self.trigger.slug in self.catalog.triggers:
            return status_of(self.trigger, self.state)
        return "deleted" if self.catalog.deleted_at(self.trigger.slug) else "disabled"

    def status_reason(self) -> str | None:
        trigger, status = self.trigger, self.status()
        if status == "disabled" and trigger.slug not in self.catalog.triggers:
            return f"it no longer loads: {self.catalog.faults.get(trigger.slug)}"
        if status == "paused" and self.state.paused != "paused":
            return self.state.paused
        if status == "active" and trigger.type == "webhook":
            return self.context.engine.keyring.problem(trigger)
        return None

    def agent_sandbox(self) -> bool | dict[str, Any] | None:
        agent = self.catalog.config.agents.get(self.trigger.agent_name or "")
        return written_sandbox(agent.sandbox) if agent and agent.sandbox else None

    def overdue(self) -> bool:
        is_live = self.trigger.slug in self.catalog.triggers
        return is_live and is_overdue(self.trigger, self.state, self.context.engine.now())

    def url(self) -> str | None:
        return (
            f"{self.context.public_url}/hooks/{self.trigger.slug}" if self.trigger.type == "webhook" else None
        )

    def next_run_at(self) -> str | None:
        due = self.context.engine.scheduler.due_at(self.trigger.slug)
        return iso_slot(due) if due is not None and self.status() == "active" else None


_STANDING: dict[str, Callable[[TriggerView], Any]] = {
    "status": TriggerView.status,
    "status_reason": TriggerView.status_reason,
    "defined_in": lambda view: view.trigger.defined_in,
    "url": TriggerView.url,
    "agent_sandbox": TriggerView.agent_sandbox,
    "when": lambda view: describe(view.trigger),
    "next_run_at": TriggerView.next_run_at,
    "last_run_at": lambda view: maybe_iso(view.state.last_run_at),
    "last_status": lambda view: view.state.last_status,
    "last_success_at": lambda view: maybe_iso(view.state.last_success_at),
    "overdue": TriggerView.overdue,
    "notifiers": lambda view: list(view.catalog.config.notifiers_of(view.trigger)),
    "last_refusal": lambda view: view.context.ingress.last_refusal(view.trigger.slug),
    "recent": lambda view: view.state.recent_outcomes,
    "run_count": lambda view: view.state.run_count,
    "queued": lambda view: view.state.waiting,
    "running": lambda view: view.state.running,
    "duplicates": lambda view: view.state.duplicates,
    "rate_limited_until": lambda view: maybe_iso(
        limited_until(view.catalog, view.trigger, view.limited_agents)
    ),
    "cost_usd": lambda view: round(view.state.cost_usd, 6),
    "cost_today_usd": lambda view: round(cost_today(view.state, view.context.engine.now()), 6),
    "created_at": lambda view: iso(view.state.created_at),
    "updated_at": lambda view: iso(view.state.updated_at),
    "deleted_at": lambda view: maybe_iso(view.catalog.deleted_at(view.trigger.slug)),
}


def cost_today(state: TriggerState, now: float) -> float:
    return state.spent_today(now)[1] if state.day_cost else 0.0


async def show_trigger(context: Context, slug: str) -> TriggerJson:
    catalog = context.engine.catalog
    if (trigger := catalog.find(slug)) is None:
        raise catalog.not_found(slug)
    state, limited = await context.engine.db.read(lambda t: (t.triggers.get(slug), t.queue.limited_agents()))
    shown = TriggerView(context, catalog, trigger, state, limited).as_json()
    warnings = list(map(str, trigger_warnings(trigger, catalog.config))) if slug in catalog.triggers else []
    if warnings := warnings + ([state.key_warning] if state and state.key_warning else []):
        shown["warnings"] = warnings
    return shown


def run_detail(tables: Tables, engine: Engine, run: Run) -> RunDetailJson:
    catalog, payload = engine.catalog, read_payload(tables.runs.payload(run.id))
    static = tables.notes.latest(run.id, "static_input")
    if (trigger := catalog.triggers.get(run.trigger)) and run.started_at is None:
        static = trigger.input  # what it would be given
    waits, asks = engine.waits(tables), run.waiting_for == "approval"
    return {
        **waits.shown(run),
        "approval": to_approve(tables, catalog.config, trigger, run, payload) if trigger and asks else None,
        "prompt": tables.notes.latest(run.id, "prompt"),
        "input": with_defaults(payload.value, static),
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
        "children": [waits.shown(child) for child in tables.history.children(run.id, MAX_CHILDREN)],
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
    engine = context.engine
    return await engine.db.read(lambda tables: run_detail(tables, engine, find_run(tables, run_id)))
