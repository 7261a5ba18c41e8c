"""The one decision about what becomes of a fire. It is pure: it sees only the values that it is handed."""

from typing import Any

from msgspec import Struct

from triggerd.model.definitions.settings import Settings
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.fire import MAX_DEPTH, Fire, variables
from triggerd.model.predicates import compile_predicate
from triggerd.model.run import Outcome
from triggerd.model.state import TriggerState
from triggerd.model.text import plural, shorten
from triggerd.model.units import format_duration, format_size
from triggerd.model.values import to_json
from triggerd.model.vocabulary import AUTOMATIC, BY_HAND, SkipReason, Source, WaitingFor


class Situation(Struct, frozen=True, kw_only=True):
    """What the store knows that bears on one fire."""

    now: float
    state: TriggerState
    settings: Settings = Settings()
    size: int = 0  # of the payload
    duplicate_of: int | None = None
    displaceable: int = 0  # due runs that a newer fire may take the place of
    displaceable_bytes: int = 0  # of those, or of the run that waits with this debounce key
    debounced_since: float | None = None  # when the burst began, if a fire with this key waits
    behind: bool = False  # an earlier run of its conversation has yet to end
    previous: dict[str, Any] = {}
    has_waited: bool = False  # its debounce or delay has just ended
    needs_approval: bool = False
    awaiting_approval: int = 0  # of the trigger's runs
    approved: bool = False  # a moment ago, so neither a cooldown nor an overlap undoes that
    exempt: bool = False  # from max_runs


class Duplicate(Struct, frozen=True):
    run_id: int


class Skip(Struct, frozen=True):
    reason: SkipReason
    why: str

    def as_outcome(self) -> Outcome:
        return Outcome(status="skipped", reason=self.reason, summary=self.why)


class Wait(Struct, frozen=True):
    until: float
    reason: WaitingFor


class Enqueue(Struct, frozen=True, kw_only=True):
    at_limit: bool = False
    supersede_waiting: bool = False
    cancel_running: bool = False


Decision = Duplicate | Skip | Wait | Enqueue


def admit(trigger: Trigger, fire: Fire, situation: Situation) -> Decision:
    if situation.duplicate_of is not None:
        return Duplicate(situation.duplicate_of)
    state, automatic = situation.state, fire.source in AUTOMATIC
    fresh, obeys = not situation.has_waited, fire.source not in BY_HAND

    if fire.depth > MAX_DEPTH:
        return Skip(
            "depth", f"it would be {fire.depth} runs deep, and children and chains stop at {MAX_DEPTH}"
        )
    # A fire that was already waiting when its trigger was disabled or paused is held in line, not skipped.
    if obeys and fresh and not trigger.enabled:
        return Skip("paused", "the trigger is disabled (enabled = false)")
    if obeys and fresh and state.paused:
        return Skip("paused", f"the trigger is {state.paused}")
    if automatic and fresh and (skip := _filtered(trigger, fire, situation)):
        return skip
    if automatic and not situation.exempt and state.has_used_up(trigger.run_limit):
        return Skip(
            "max_runs", f"the trigger is finished: it has had its {plural(state.counted_runs, 'run')}"
        )
    if automatic and fresh and (wait := _wait(trigger, situation)):
        return _queue_full(situation, leaving=int(situation.debounced_since is not None)) or wait
    if automatic and not situation.approved and (skip := _cooling_down(trigger, situation)):
        return skip

    ahead = state.in_line + situation.awaiting_approval
    at_limit = trigger.slots is not None and state.running + ahead >= trigger.slots
    overlaps = situation.behind if trigger.overlaps_by_conversation else at_limit
    policy = trigger.overlap_policy if overlaps and automatic and not fire.catch_up else "queue"
    leaving = situation.displaceable if policy in ("latest", "replace") else 0
    if obeys and (skip := over_budget(trigger, state, situation.now, promised=state.promised - leaving)):
        return skip
    if policy == "skip" and not situation.approved:
        if trigger.overlaps_by_conversation:
            return Skip("previous_run_active", "an earlier run of its conversation is still active")
        busy = f"{state.running} running and {ahead} waiting"
        return Skip("previous_run_active", f"an earlier run is still active: {busy}, limit {trigger.slots}")
    if fresh and (skip := _queue_full(situation, leaving)):
        return skip
    if situation.needs_approval:
        return Wait(situation.now + trigger.approval_timeout, "approval")
    return Enqueue(
        at_limit=at_limit or situation.behind,
        supersede_waiting=policy in ("latest", "replace"),
        cancel_running=policy == "replace"
        and (
            trigger.overlaps_by_conversation
            or state.running + state.in_line - leaving >= (trigger.slots or 0)
        ),
    )


def over_budget(trigger: Trigger, state: TriggerState, now: float, promised: int = 0) -> Skip | None:
    """`promised` runs are already in line, and will count when they start."""
    if (skip := over_cost_budget(trigger, state, now)) or trigger.max_runs_per_day is None:
        return skip
    if (runs := state.spent_today(now)[0] + promised) < trigger.max_runs_per_day:
        return None
    used = f"{plural(runs, 'run')} on {state.budget_day(now)} ({trigger.zone})"
    return Skip("budget", f"{used}; max_runs_per_day is {trigger.max_runs_per_day}")


def over_cost_budget(trigger: Trigger, state: TriggerState, now: float) -> Skip | None:
    if trigger.max_cost_per_day is None:
        return None
    if (cost := round(state.spent_today(now)[1], 9)) < trigger.max_cost_per_day:
        return None
    spent = f"${cost:,.2f} spent on {state.budget_day(now)} ({trigger.zone})"
    return Skip("budget", f"{spent}; max_cost_per_day is ${trigger.max_cost_per_day:,.2f}")


def leaves_a_run(skip: Skip, source: Source) -> bool:
    """The others leave only a count. The sender of a fire that meets a full queue is told, and may try again."""
    if skip.reason == "cooldown":
        return source not in ("slack", "post_deploy", "row")
    return skip.reason != "queue_full" or source not in ("webhook", "post_deploy", "row", *BY_HAND)


def _filtered(trigger: Trigger, fire: Fire, situation: Situation) -> Skip | None:
    if fire.unwanted:
        return Skip("filtered", fire.unwanted)
    if trigger.filter is None:
        return None
    predicate = compile_predicate(trigger.filter)
    names = variables(trigger, fire.payload, fire.source, situation.now) | {"previous": situation.previous}
    if predicate.matches(names):
        return None
    seen = ", ".join(
        f"{path} = {shorten(to_json(value), 120)}" for path, value in predicate.seen(names).items()
    )
    return Skip("filtered", f"the filter did not match; it saw {shorten(seen, 2000) or 'no values'}")


def _wait(trigger: Trigger, situation: Situation) -> Wait | None:
    delay = trigger.delay or 0
    if not trigger.debounce:
        return Wait(situation.now + delay, "delay") if delay else None
    since = situation.now if situation.debounced_since is None else situation.debounced_since
    latest = since + (trigger.debounce_max or 10 * trigger.debounce)
    return Wait(min(situation.now + trigger.debounce, latest) + delay, "debounce")


def _cooling_down(trigger: Trigger, situation: Situation) -> Skip | None:
    if situation.state.admitted_at is None:
        return None
    # Negative after the clock was set back, which must not stretch a cooldown by hours.
    elapsed = situation.now - situation.state.admitted_at
    if not 0 <= elapsed < trigger.cooldown_period:
        return None
    ago, period = format_duration(round(elapsed, 1)), format_duration(trigger.cooldown_period)
    return Skip("cooldown", f"the last run was admitted {ago} ago, and the cooldown is {period}")


def _queue_full(situation: Situation, leaving: int) -> Skip | None:
    state, settings = situation.state, situation.settings
    if state.waiting - leaving >= settings.max_queued:
        return Skip(
            "queue_full", f"{plural(state.waiting, 'run')} waiting; max_queued is {settings.max_queued}"
        )
    freed = situation.displaceable_bytes if leaving else 0
    if state.waiting_bytes - freed + situation.size > settings.max_queued_bytes:
        held = f"{format_size(state.waiting_bytes)} of input waiting and {format_size(situation.size)} more"
        return Skip("queue_full", f"{held}; max_queued_bytes is {format_size(settings.max_queued_bytes)}")
    return None
