"""A follow-up is a schedule that a run made. The trigger that began it all is its sponsor, and pays for it."""

from typing import Any, NamedTuple

import msgspec

from triggerd.engine.triggers.catalog import Catalog
from triggerd.engine.triggers.over import newly_over
from triggerd.model.definitions.grant import Grant
from triggerd.model.definitions.trigger import DEFAULT_KEEP, SCHEDULE_TYPES, Trigger
from triggerd.model.errors import InvalidRequest, PermissionDenied, TriggerLimitReached
from triggerd.model.run import Run
from triggerd.model.state import TriggerState
from triggerd.model.text import plural, quoted
from triggerd.model.units import format_duration, format_size
from triggerd.store.tables import Tables

MAX_SIZE = 2**18  # bytes of JSON; the daemon holds every definition in memory
BUDGETS = ("max_runs_per_day", "max_cost_per_day")
# No key that starts other triggers, multiplies runs or lifts a limit.
_KEYS = (
    "at", "cron", "interval", "prompt", "input", "slug", "name", "description", "labels", "timezone",
    "max_runs", "jitter", "catch_up", "catch_up_window",
)  # fmt: skip


def grant_now(catalog: Catalog, run: Run) -> Grant:
    """The most that today's config allows any step of this run, so that a reload takes a right away at once."""
    config = catalog.config
    if run.agent is None:
        trigger = catalog.triggers.get(run.trigger)
        return Grant(trigger.may_fire if trigger else ())
    agents = list(config.agents_within(run.agent))
    # Never a step's own: a follow-up runs the whole workflow, whose other steps may be trusted with more.
    may_schedule = bool(agents) and agents[0].may_schedule
    is_unconfined = any(not (agent.has_own_socket or agent.steps) for agent in agents)
    if run.pool and is_unconfined and not agents[0].has_own_socket:
        return Grant(tuple(catalog.triggers), may_schedule)
    return Grant(tuple(slug for agent in agents for slug in agent.may_fire), may_schedule)


class Family(NamedTuple):
    """A sponsor and its follow-ups."""

    sponsor: TriggerState
    pending: list[TriggerState]  # that will fire again, or have a run that has not ended
    over: list[TriggerState]  # and not yet marked so


def sponsor_of(tables: Tables, run: Run) -> TriggerState:
    own = tables.triggers.by_id(run.trigger_id)
    if not (found := tables.triggers.by_ids([own.sponsor_id or own.id])):
        raise PermissionDenied("may_schedule: the trigger that began this run is gone.")
    return found[0]


def family_of(tables: Tables, catalog: Catalog, run: Run) -> Family:
    family = Family(sponsor := sponsor_of(tables, run), [], [])
    states = tables.triggers.follow_ups(sponsor.id)
    over = set(newly_over(catalog, states))
    for state in states:
        (family.over if state.id in over else family.pending).append(state)
    return family


def follow_up_keys(given: dict[str, Any], run: Run, family: Family, catalog: Catalog) -> dict[str, Any]:
    """The keys that a run gave, and those that it has no say in."""
    if not family.sponsor.present or (sponsor := catalog.triggers.get(family.sponsor.slug)) is None:
        raise PermissionDenied(f"may_schedule: '{family.sponsor.slug}', which began this run, is gone.")
    keys = {key: value for key, value in given.items() if value is not None}
    fixed: dict[str, Any] = {"agent": run.agent, "created_by": f"trigger:{sponsor.slug}"}
    for key, value in keys.items():
        if key in fixed and value != fixed[key]:
            raise PermissionDenied(f"may_schedule: a follow-up's {key} can only be '{fixed[key]}'.")
        if key not in (*_KEYS, *fixed, "type"):
            raise PermissionDenied(f"may_schedule: a run cannot set {quoted(key)}, only {', '.join(_KEYS)}.")
    if not keys.keys() & {"at", "cron", "interval"} or str(keys.get("type", "once")) not in SCHEDULE_TYPES:
        raise PermissionDenied("may_schedule: a run can make only a schedule; give at, cron or interval.")
    if len(msgspec.json.encode(keys)) > MAX_SIZE:
        raise InvalidRequest(f"prompt: with the input, a follow-up holds at most {format_size(MAX_SIZE)}.")
    if sponsor.approval:  # also a predicate, which cannot judge what the agent has written
        fixed |= {"approval": True, "approval_timeout": format_duration(sponsor.approval_timeout)}
    limits = {key: getattr(sponsor, key) for key in ("timeout", "idle_timeout")}
    if sponsor.notify is not None:  # whoever hears of the trigger hears of what it leaves for later
        fixed |= {"notify": [name for name in sponsor.notify if name in catalog.config.notifiers]}
    return keys | fixed | {key: format_duration(value) for key, value in limits.items() if value}


def check_room(family: Family, made: int, run: Run, limit: int) -> None:
    """A one-shot counts until its run has ended, or firing at once would be a way round the limit."""
    remedy = "delete one, or raise max_triggers_per_creator"
    if sum(not _is_ending(state, run) for state in family.pending) >= limit:
        has = plural(limit, "follow-up")
        raise TriggerLimitReached(f"may_schedule: '{family.sponsor.slug}' already has {has}; {remedy}.")
    if made >= limit:
        has = plural(made, "follow-up")
        raise TriggerLimitReached(
            f"may_schedule: this run has made {has}, which is max_triggers_per_creator."
        )


def _is_ending(state: TriggerState, run: Run) -> bool:
    """The one-shot that this run is for makes way for its successor."""
    return state.id == run.trigger_id and run.source == "once"


def surplus(sponsor: TriggerState, catalog: Catalog, tables: Tables) -> list[str]:
    """Follow-ups are their sponsor's history, so its `keep` bounds those that are over. A few go with each new one."""
    keep = catalog.triggers[sponsor.slug].keep
    if keep == "all":
        return []
    return tables.triggers.old_follow_ups(sponsor.id, keep if isinstance(keep, int) else DEFAULT_KEEP, 3)


def check_no_budget(trigger: Trigger) -> None:
    if key := next((key for key in BUDGETS if getattr(trigger, key) is not None), None):
        raise InvalidRequest(f"{key}: a follow-up is charged to the trigger that began it; set it there.")
