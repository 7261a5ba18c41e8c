"""What must follow from a run's move, in the same commit. It is pure, like the transitions."""

from collections.abc import Iterator

from msgspec import Struct

from triggerd.engine.runs.transitions import (
    AskApproval,
    AttemptEnded,
    End,
    Event,
    Facts,
    JoinLine,
    Move,
    Start,
    WaitAgain,
)
from triggerd.model.run import Outcome, ProviderLimit, Run
from triggerd.model.text import plural
from triggerd.model.vocabulary import BY_HAND, FAILURES, FROM_GITHUB
from triggerd.outbound.pings import Signal


class CountRun(Struct, frozen=True):
    """Toward the day's budget. A run that its gate turns away gives that back."""

    change: int


class NoteAttempt(Struct, frozen=True):
    outcome: Outcome


class PassTurn(Struct, frozen=True):
    """To the next run of its conversation."""


class CancelChildren(Struct, frozen=True):
    why: str


class GiveKeysBack(Struct, frozen=True):
    every_key: bool  # the delivery's id as well as the user's own


class LiftCooldown(Struct, frozen=True):
    pass


class SetStreak(Struct, frozen=True):
    failures_in_row: int


class Pause(Struct, frozen=True):
    why: str


class Reply(Struct, frozen=True):
    connection: str


class ShowOnGitHub(Struct, frozen=True):
    """As a commit's status or a comment's reaction, if the run was promised one."""


class Chain(Struct, frozen=True):
    slug: str
    failures_in_row: int | None = None  # for on_failure


class Notify(Struct, frozen=True):
    """Whether the ending is news to anyone is for `notifications/policy.py` to say."""

    streak: int | None  # its place among the failures in a row, if it counts as one


class Ping(Struct, frozen=True):
    secret_name: str
    signal: Signal


Consequence = (
    CountRun
    | NoteAttempt
    | PassTurn
    | CancelChildren
    | GiveKeysBack
    | LiftCooldown
    | SetStreak
    | Pause
    | Reply
    | ShowOnGitHub
    | Chain
    | Notify
    | Ping
)


def consequences(run: Run, event: Event, move: Move, facts: Facts) -> Iterator[Consequence]:
    """`run` is as it stood before the move."""
    if isinstance(move, Start) and not run.starts:
        yield CountRun(1)
    is_first_start = isinstance(move, Start) and not run.starts
    about_approval = isinstance(move, AskApproval) or run.waiting_for == "approval"
    if run.source in FROM_GITHUB and (is_first_start or about_approval or isinstance(move, End)):
        yield ShowOnGitHub()
    if isinstance(event, AttemptEnded):
        yield from _of_an_attempt(run, event.outcome, move)
    if isinstance(move, End):
        if run.conversation_id:
            yield PassTurn()
        yield from _given_back(run, move.outcome, facts)
        if not facts.state.purging:
            yield from _of_an_ending(run, move.outcome, facts)
    if facts.trigger and facts.trigger.ping_url_env and (signal := _signal(move)):
        yield Ping(facts.trigger.ping_url_env, signal)


def _signal(move: Move) -> Signal | None:
    """A gate that finds nothing to do is the job at work. A cancel or another skip says nothing of its health."""
    match move:
        case Start(gate_only=False):
            return "start"
        case End(outcome) if outcome.status == "completed" or outcome.reason == "gate":
            return "success"
        case End(outcome) if outcome.status in FAILURES:
            return "fail"
    return None


def _of_an_attempt(run: Run, outcome: Outcome, move: Move) -> Iterator[Consequence]:
    retried = isinstance(move, WaitAgain) and move.waiting_for == "retry"
    if retried or (
        isinstance(move, End) and move.outcome.reason == "superseded" and outcome.status in FAILURES
    ):
        yield NoteAttempt(outcome)
    # Nobody is left to read the answer of a child that was waited for, and another try makes its own.
    if isinstance(move, WaitAgain | JoinLine):
        yield CancelChildren(f"its parent, run {run.id}, ended {outcome.status} and will start again")
    elif isinstance(move, End) and move.outcome.status not in ("completed", "failed"):
        yield CancelChildren(f"its parent, run {run.id}, ended {move.outcome.status}")


def _given_back(run: Run, outcome: Outcome, facts: Facts) -> Iterator[Consequence]:
    if outcome.status == "skipped":
        yield GiveKeysBack(every_key=False)
    elif outcome.status == "cancelled" and run.status == "queued" and not facts.state.present:
        yield GiveKeysBack(every_key=True)  # so that the sender's resend runs, once the trigger is back
    if outcome.reason == "gate":
        yield CountRun(-1)
    if outcome.reason in ("gate", "budget") and run.counted and facts.state.admitted_at == run.due_at:
        yield LiftCooldown()


def _of_an_ending(run: Run, outcome: Outcome, facts: Facts) -> Iterator[Consequence]:
    state, trigger = facts.state, facts.trigger
    # These two skips are the trigger at work as intended: there was nothing to do, or a newer run answers.
    if state.replies_to and outcome.reason not in ("gate", "superseded"):
        yield Reply(state.replies_to)
    counts = outcome.status in FAILURES and _is_the_jobs_fault(run, outcome)
    streak = state.failures_in_row + counts
    yield Notify(streak if counts else None)
    if outcome.status == "completed":
        if state.failures_in_row:
            yield SetStreak(0)
        if state.present and state.on_success:
            yield Chain(state.on_success)
    elif outcome.status in FAILURES:
        if counts:
            yield SetStreak(streak)
            if trigger and trigger.pause_after_failures and streak >= trigger.pause_after_failures:
                yield Pause(f"paused after {plural(streak, 'failed run')} in a row")
        if trigger and trigger.on_failure:
            yield Chain(trigger.on_failure, streak)


def _is_the_jobs_fault(run: Run, outcome: Outcome) -> bool:
    turned_away = isinstance(outcome.cause, ProviderLimit) and run.source in BY_HAND
    return outcome.status != "interrupted" and not turned_away


def keeps_its_count(run: Run, outcome: Outcome) -> bool:
    """Toward max_runs, which counts only the runs that did work or might have."""
    return run.counted and (outcome.status != "skipped" or (run.starts > 0 and outcome.reason != "gate"))
