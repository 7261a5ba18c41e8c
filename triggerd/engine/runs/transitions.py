"""The life of a run, as one table. It is pure: it is handed the facts and the time, and says what must happen.

`admission.py` decides whether a fire becomes a queued run. Everything after that is decided here.
"""

from collections.abc import Callable

from msgspec import Struct
from msgspec.structs import replace

from triggerd.engine.fires.admission import Enqueue, Skip, Wait, over_budget, over_cost_budget
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.run import (
    CapReached,
    NeverSent,
    NoResources,
    Outcome,
    ProviderLimit,
    PushFailed,
    RetryAfter,
    Run,
)
from triggerd.model.state import TriggerState
from triggerd.model.times import iso_slot
from triggerd.model.units import format_duration
from triggerd.model.vocabulary import BY_HAND, FAILURES, WaitingFor

MAX_RETRY_DELAY = 3600.0
MAX_RESOURCE_DELAY = 30.0


class Facts(Struct, frozen=True, kw_only=True):
    now: float
    state: TriggerState  # of the run's own trigger, whoever has its slug now
    trigger: Trigger | None  # None if that is gone, or does not load
    sponsor: tuple[Trigger, TriggerState] | None = None  # of a follow-up, unless that is gone
    limit_wait: float = 0
    last: Outcome | None = None  # how the attempt before ended, while a retry waits
    only_push_is_left: bool = False
    lacks_approval: bool = False


# What can happen to a run.


class CameDue(Struct, frozen=True):
    """Its time has come, or a person has approved it."""

    admitted: Enqueue | Skip | Wait | None  # what admission now says, of a fire that has yet to be counted


class Redefined(Struct, frozen=True):
    """Its trigger or an agent may have been edited."""


class Chosen(Struct, frozen=True, kw_only=True):
    """It is next in line, and there is room."""

    gate_only: bool = False
    limited_until: float | None = None  # its agent waits for a provider


class AttemptEnded(Struct, frozen=True):
    outcome: Outcome
    at: float | None = None  # where it was not just now, as when there was no daemon


class Cancelled(Struct, frozen=True):
    why: str


class TurnedAway(Struct, frozen=True):
    skip: Skip


Event = CameDue | Redefined | Chosen | AttemptEnded | Cancelled | TurnedAway


# Where it can go.


class JoinLine(Struct, frozen=True, kw_only=True):
    first: bool = False  # it had got to the front once before
    counted: bool = False
    replaces: bool = False


class Start(Struct, frozen=True):
    gate_only: bool


class WaitAgain(Struct, frozen=True):
    waiting_for: WaitingFor  # only a retry is a further attempt
    until: float
    outcome: Outcome


class AskApproval(Struct, frozen=True):
    until: float


class AskToStop(Struct, frozen=True):
    why: str


class End(Struct, frozen=True):
    outcome: Outcome


Move = JoinLine | Start | WaitAgain | AskApproval | AskToStop | End


def transition(run: Run, event: Event, facts: Facts) -> Move | None:
    """None where the event comes too late to matter."""
    match run.status, event:
        case "queued", Cancelled(why):
            return End(Outcome(status="cancelled", summary=why))
        case "queued", TurnedAway(skip) | CameDue(Skip() as skip):
            return End(skip.as_outcome())
        case "queued", CameDue() if run.waiting_for == "approval" and not run.approved_version:
            return End(Skip("expired", "nobody approved it within approval_timeout").as_outcome())
        case "queued", CameDue(Wait(until)):
            return AskApproval(until)
        case "queued", Chosen() | Redefined() if facts.trigger and facts.lacks_approval:
            return AskApproval(facts.now + facts.trigger.approval_timeout)
        case "queued", CameDue(Enqueue() as how):
            return JoinLine(counted=not run.exempt, replaces=how.cancel_running)
        case "queued", CameDue() if run.waiting_for == "rate_limit" and facts.now >= _deadline(run, facts):
            return End(_limit_outlasted(run.summary, facts))
        case "queued", CameDue():
            return JoinLine(first=run.waiting_for in ("rate_limit", "worker"))
        case "queued", Chosen(gate_only=gate_only):
            return End(refused) if (refused := refusal(run, facts, event)) else Start(gate_only)
        case "running", Cancelled(why):
            return AskToStop(why)
        case "running", AttemptEnded(outcome) if run.cancelling and (
            outcome.status in FAILURES or run.gate_only
        ):
            return End(replace(outcome, status="cancelled", reason=None, summary=run.cancelling))
        case "running", AttemptEnded(Outcome(cause=NeverSent())) if facts.state.present:
            return _unless_superseded(run, JoinLine(first=True))
        case "running", AttemptEnded(Outcome(status="completed")) if run.gate_only:
            return _unless_superseded(run, JoinLine(first=True))
        case "running", AttemptEnded(outcome) if outcome.status in FAILURES:
            return _unless_superseded(run, _after_failure(run, outcome, facts))
        case "running", AttemptEnded(outcome):
            return End(outcome)
    return None


def _after_failure(run: Run, outcome: Outcome, facts: Facts) -> WaitAgain | End:
    trigger, now = facts.trigger, facts.now
    waits = run.starts - run.attempt + 1  # this one included, of those that are no retry
    match outcome.cause:
        case _ if not facts.state.present:
            return End(outcome)
        case CapReached():
            return End(outcome)
        case NoResources():
            return WaitAgain("worker", now + min(2.0 ** min(waits - 1, 32), MAX_RESOURCE_DELAY), outcome)
        case ProviderLimit(until) if run.source in BY_HAND:
            return End(replace(outcome, summary=f"{outcome.summary}; {_try_again(until)}"))
        case ProviderLimit() if now >= _deadline(run, facts):
            return End(replace(outcome, summary=_limit_outlasted(outcome.summary, facts).summary))
        case ProviderLimit(until):
            delay = max(retry_delay(trigger or Trigger(slug=""), waits), 1)
            reset = until if until and until > now else now + delay
            return WaitAgain("rate_limit", min(reset, _deadline(run, facts)), outcome)
    if trigger is None:  # its entry does not load, and only the mended one can say whether to retry
        return WaitAgain("retry", now, outcome)
    only_push = facts.only_push_is_left or isinstance(outcome.cause, PushFailed)
    if _worth_retrying(trigger, run.attempt, outcome, only_push):
        asked = outcome.cause.seconds if isinstance(outcome.cause, RetryAfter) else 0
        return WaitAgain("retry", now + max(retry_delay(trigger, run.attempt), asked), outcome)
    return End(outcome)


def refusal(run: Run, facts: Facts, chosen: Chosen) -> Outcome | None:
    """Why a run may not start after all: the definition and the day's spending change while it waits."""
    trigger, last = facts.trigger, facts.last
    assert trigger, "only the runs of a loaded trigger are chosen"
    if last and not _worth_retrying(trigger, run.attempt - 1, last, facts.only_push_is_left):
        return last
    if facts.only_push_is_left:  # which costs nothing
        return None
    if chosen.limited_until is not None:
        summary = f"its agent waits for a provider's rate or usage limit; {_try_again(chosen.limited_until)}"
        return Outcome(status="failed", summary=summary, cause=ProviderLimit(chosen.limited_until))
    if run.source in BY_HAND:
        return None
    # A run that has started before is no further run, so only its cost can stop it.
    check = over_cost_budget if run.starts else over_budget
    skip = _unsponsored(facts, check) if facts.state.sponsor_id else check(trigger, facts.state, facts.now)
    if skip and last:
        return replace(last, summary=f"{last.summary} (not tried again: {skip.why})")
    return skip.as_outcome() if skip else None


def _unsponsored(facts: Facts, check: Callable[[Trigger, TriggerState, float], Skip | None]) -> Skip | None:
    """A follow-up runs only while the trigger that began it could."""
    if facts.sponsor is None:
        return Skip("budget", "the trigger that began it, and pays for it, is gone or does not load")
    trigger, state = facts.sponsor
    if state.paused or not trigger.enabled:
        return Skip("paused", f"'{trigger.slug}', which began it, is {state.paused or 'disabled'}")
    skip = check(trigger, state, facts.now)
    return skip and Skip(skip.reason, f"'{trigger.slug}', which began it, has used its budget: {skip.why}")


def _unless_superseded(run: Run, move: JoinLine | WaitAgain | End) -> Move:
    if run.superseded_by is None or isinstance(move, End):
        return move
    if isinstance(move, JoinLine):
        return End(superseded(run.superseded_by, None).as_outcome())
    skipped = superseded(run.superseded_by, move.outcome.summary).as_outcome()
    return End(replace(skipped, branch=move.outcome.branch))


def superseded(newer_id: int, failure: str | None) -> Skip:
    after = f", so it was not tried again after: {failure}" if failure else ""
    return Skip("superseded", f"run {newer_id} is newer{after}")


def _worth_retrying(trigger: Trigger, failed_attempt: int, outcome: Outcome, only_push: bool) -> bool:
    chosen = not trigger.retry_on or outcome.exit_code in trigger.retry_on or only_push
    return chosen and failed_attempt <= trigger.retries


def retry_delay(trigger: Trigger, failed_attempt: int) -> float:
    doubled = trigger.retry_delay * 2.0 ** min(failed_attempt - 1, 32)
    return min(doubled, max(MAX_RETRY_DELAY, trigger.retry_delay))


def _deadline(run: Run, facts: Facts) -> float:
    return (run.limited_since or facts.now) + facts.limit_wait


def _limit_outlasted(summary: str | None, facts: Facts) -> Outcome:
    waited = f"it outlasted limit_wait ({format_duration(facts.limit_wait)})"
    return Outcome(status="failed", summary=f"{summary}; {waited if facts.limit_wait else 'limit_wait is 0'}")


def _try_again(until: float | None) -> str:
    return f"try again after {iso_slot(round(until))}" if until else "try again in a few minutes"
