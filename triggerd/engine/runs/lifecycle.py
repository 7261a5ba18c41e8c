"""The one place where a stored run changes state: it gathers the facts, asks the table, and writes the answer."""

import logging
from collections.abc import Callable
from typing import Any

import msgspec

from triggerd.engine.activity import Activity
from triggerd.engine.conversations.turns import pass_turn, rivals_of
from triggerd.engine.github.feedback import Feedback
from triggerd.engine.github.strangers import is_strangers
from triggerd.engine.notifications.notices import Notices
from triggerd.engine.outbox import Outbox, to_connection
from triggerd.engine.runs import consequences as then
from triggerd.engine.runs.approvals import lacks_approval
from triggerd.engine.runs.previews import variables_of
from triggerd.engine.runs.transitions import (
    AskApproval,
    AskToStop,
    AttemptEnded,
    Cancelled,
    End,
    Event,
    Facts,
    JoinLine,
    Move,
    Start,
    TurnedAway,
    WaitAgain,
    superseded,
    transition,
)
from triggerd.engine.triggers.catalog import InForce
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.fire import Fire, Payload, read_payload
from triggerd.model.run import MAX_WARNINGS, Outcome, ProviderLimit, PushFailed, Run
from triggerd.model.state import TriggerState
from triggerd.model.vocabulary import AUTOMATIC
from triggerd.runner.reports import (
    GatePassed,
    Prompted,
    Pushed,
    Report,
    SessionNamed,
    Spent,
    Stepped,
    TokenTried,
    Warned,
)
from triggerd.store.tables import Transaction

log = logging.getLogger(__name__)

_MAX_TOKENS = 2**63 - 1

Submit = Callable[[Transaction, Trigger, Fire, bytes], object]


class Lifecycle:
    def __init__(
        self, in_force: InForce, activity: Activity, outbox: Outbox, notices: Notices, submit: Submit
    ) -> None:
        self._in_force = in_force
        self._activity = activity
        self._outbox = outbox
        self.github = Feedback(outbox)
        self._notices = notices
        self._submit = submit

    def apply(self, tx: Transaction, run: Run, event: Event) -> Run:
        """`run` must have been read since the last change to it."""
        facts = self.facts(tx, run)
        if (move := transition(run, event, facts)) is None:
            return run
        ended_at = (event.at if isinstance(event, AttemptEnded) else None) or tx.now
        moved = self._write(tx, run, move, facts, ended_at)
        for consequence in then.consequences(run, event, move, facts):
            self._follow(tx, run, moved, consequence, facts, ended_at)
        return moved

    def facts(self, tx: Transaction, run: Run) -> Facts:
        state, catalog = tx.triggers.by_id(run.trigger_id), self._in_force.for_writes
        trigger = catalog.triggers.get(state.slug) if state.present else None
        last = tx.notes.latest(run.id, "attempt") if run.status == "queued" and run.attempt > 1 else None
        if last and last["started_at"] != run.started_at:  # the retry has begun, and waits for something else
            last = None
        return Facts(
            now=tx.now,
            state=state,
            trigger=trigger,
            sponsor=self._sponsor(tx, state.sponsor_id) if state.sponsor_id else None,
            limit_wait=catalog.config.limit_wait(trigger, run.limited_agent),
            last=last
            and Outcome(status=last["status"], exit_code=last["exit_code"], summary=last["summary"]),
            only_push_is_left=run.attempt > 1 and tx.notes.latest(run.id, "unpushed") is not None,
            lacks_approval=run.status == "queued"
            and trigger is not None
            and lacks_approval(run, trigger, catalog.config, lambda: variables_of(tx, trigger, run)),
        )

    def _sponsor(self, tx: Transaction, trigger_id: int) -> tuple[Trigger, TriggerState] | None:
        for state in tx.triggers.by_ids([trigger_id]):
            if state.present and (trigger := self._in_force.for_writes.triggers.get(state.slug)):
                return trigger, state
        return None

    def settle(self, tx: Transaction, started: Run, outcome: Outcome, at: float | None = None) -> None:
        """That start's processes are gone. Hearing so twice does nothing."""
        if run := _still_running(tx, started):
            tx.may_start_runs = True
            tx.runs.stop_lending(run.id)
            run = self._book(tx, run, Spent(outcome.cost_usd, outcome.tokens))
            if outcome.cpu_seconds is not None:
                run = tx.runs.amend(
                    run,
                    peak_memory=max(run.peak_memory or 0, outcome.peak_memory or 0),
                    cpu_seconds=round((run.cpu_seconds or 0) + outcome.cpu_seconds, 3),
                )
            if isinstance(outcome.cause, ProviderLimit):
                run = tx.runs.amend(run, limited_agent=outcome.cause.agent or run.agent)
            self.apply(tx, run, AttemptEnded(outcome, at))

    def record(self, tx: Transaction, started: Run, report: Report, at: float | None = None) -> None:
        """What that start says while it runs."""
        if (run := _still_running(tx, started)) is None:
            return
        match report:
            case Prompted(prompt):
                tx.notes.replace(run, "prompt", prompt, tx.now)
            case GatePassed(output):
                tx.notes.replace(run, "gate", output, tx.now)
                self.supersede_older(tx, run, self.facts(tx, run).trigger, gate_passed=True)
            case Stepped(name, data):
                tx.notes.add(run, "step", {"name": name, "data": data}, at or tx.now)
            case Spent():
                self._book(tx, run, report)
            case Warned(warning):
                warn(tx, run, warning)
            case Pushed():
                self.github.pushed(tx, run, self.facts(tx, run).trigger, report)
            case TokenTried():
                tx.after_commit(self._activity.token_tried, run, report)
            case SessionNamed(session_id):
                tx.runs.amend(run, session_id=session_id)
        if isinstance(report, Stepped | Spent | Warned):
            tx.after_commit(self._activity.events.publish, "run.step", trigger=run.trigger, run_id=run.id)

    def supersede_older(
        self, tx: Transaction, newer: Run, trigger: Trigger | None, *, gate_passed: bool = False
    ) -> None:
        """Where only the newest fire matters, no older run is tried again once a newer one is sure to run.

        Nor is a person left to decide on one, even if the newer one has yet to be approved itself.
        """
        if trigger is None or newer.source not in AUTOMATIC:
            return
        asks, will_run = newer.waiting_for == "approval", gate_passed or not trigger.gate
        if trigger.overlap in ("latest", "replace") or (trigger.debounce and not trigger.debounce_key):
            rivals = rivals_of(tx, newer, trigger)
        elif trigger.debounce and newer.debounce_key:
            rivals = tx.queue.with_debounce_key(newer.trigger_id, newer.debounce_key)
        else:
            return
        for run in rivals:
            if run.id >= newer.id or not (run.waiting_for == "approval" if asks else will_run):
                continue
            if asks and is_strangers(tx, newer) and not is_strangers(tx, run):
                continue
            if run.status == "queued" and (run.starts or run.waiting_for == "approval"):
                self.apply(tx, run, TurnedAway(superseded(newer.id, run.summary if run.starts else None)))
            elif run.superseded_by is None:
                tx.runs.amend(run, superseded_by=newer.id)

    def announce_approval(self, tx: Transaction, run: Run) -> None:
        tx.may_start_runs = True  # it may have been first in line
        tx.after_commit(self._activity.approval, run, "asked")
        if trigger := self._in_force.for_writes.triggers.get(run.trigger):
            self._notices.approval_needed(tx, trigger, run)

    def _book(self, tx: Transaction, run: Run, spent: Spent) -> Run:
        """`spent` is the start's total, so only what is new in it is added."""
        changes: dict[str, Any] = {}
        if spent.cost_usd is not None and spent.cost_usd != run.start_cost:
            more = spent.cost_usd - (run.start_cost or 0)
            changes |= {"start_cost": spent.cost_usd, "cost_usd": round((run.cost_usd or 0) + more, 12)}
            tx.triggers.charge(tx.triggers.by_id(run.trigger_id), tx.now, cost=more)
        if spent.tokens is not None and spent.tokens != run.start_tokens:
            total = (run.tokens or 0) + spent.tokens - (run.start_tokens or 0)
            changes |= {"start_tokens": spent.tokens, "tokens": min(total, _MAX_TOKENS)}
        return tx.runs.amend(run, **changes) if changes else run

    def _write(self, tx: Transaction, run: Run, move: Move, facts: Facts, ended_at: float) -> Run:
        match move:
            case JoinLine():
                if run.waiting_for == "rate_limit":
                    tx.queue.share_limit(run)
                tx.may_start_runs = True
                moved = tx.runs.join_line(
                    run, tx.now, first=move.first, counted=move.counted, replaces=move.replaces
                )
                if run.status == "running":
                    tx.after_commit(self._activity.waits_again, moved, 0)
            case Start(gate_only):
                agent = facts.trigger.agent_name if facts.trigger else run.agent
                moved = tx.runs.start(run, agent, tx.now, gate_only=gate_only)
            case WaitAgain(waiting_for, until, outcome):
                moved = tx.runs.wait(
                    run,
                    outcome,
                    tx.now,
                    waiting_for=waiting_for,
                    not_before=until,
                    attempt=run.attempt + (waiting_for == "retry"),
                    limited_since=(run.limited_since or tx.now) if waiting_for == "rate_limit" else None,
                )
                tx.after_commit(self._activity.waits_again, moved, until - tx.now)
            case AskApproval(until):
                again = (
                    "its definition changed after it was approved" if run.approved_version else run.summary
                )
                moved = tx.runs.ask_approval(run, tx.now, until, again)
                self.announce_approval(tx, moved)
            case AskToStop(why):  # marked, so that not even a crash lets it try again
                moved = tx.runs.amend(run, cancelling=run.cancelling or why)
                tx.after_commit(self._activity.stop, run.id, why)
            case End(outcome):
                if run.waiting_for == "rate_limit":
                    tx.queue.share_limit(run)
                tx.may_start_runs = True  # it may have held a slot, or its agent, or been first in line
                attempt = run.attempt - (facts.last is not None)  # the one that it waited for never began
                moved = tx.runs.end(
                    run,
                    outcome,
                    ended_at,
                    attempt=attempt,
                    counted=then.keeps_its_count(run, outcome),
                )
                tx.after_commit(self._activity.ended, moved, observed=not facts.state.purging)
        return moved

    def _follow(
        self,
        tx: Transaction,
        before: Run,
        run: Run,
        consequence: then.Consequence,
        facts: Facts,
        ended_at: float,
    ) -> None:
        state = facts.state
        match consequence:
            case then.CountRun(change):
                tx.triggers.charge(state, tx.now, runs=change)
            case then.NoteAttempt(outcome):
                note = {"status": outcome.status, "exit_code": outcome.exit_code, "summary": outcome.summary}
                tx.notes.add(before, "attempt", note | {"started_at": before.started_at}, ended_at)
                if isinstance(outcome.cause, PushFailed):
                    tx.notes.replace(before, "unpushed", outcome.cause.work, tx.now)
            case then.PassTurn():
                pass_turn(tx, run, state, self._activity)
            case then.CancelChildren(why):
                for child in tx.queue.tied_to(run.id):
                    self.apply(tx, tx.runs.get(child.id) or child, Cancelled(why))
                    tx.dedupe.give_back(child.id, every_key=True)  # or the next try would be given this one
            case then.GiveKeysBack(every_key):
                tx.dedupe.give_back(run.id, every_key=every_key)
            case then.LiftCooldown():
                tx.triggers.amend(state.id, admitted_at=None)
            case then.SetStreak(failures_in_row):
                tx.triggers.amend(state.id, failures_in_row=failures_in_row)
            case then.Pause(why):
                if tx.triggers.pause(state.slug, why):
                    tx.after_commit(self._activity.trigger_changed, state.slug, "paused")
                    if facts.trigger:
                        self._notices.paused_itself(tx, facts.trigger, state, run, why)
            case then.ShowOnGitHub():
                self.github.moved(tx, run)
            case then.Reply(connection):
                self._reply(tx, run, connection)
            case then.Chain(slug, streak):
                self._chain(tx, run, slug, streak)
            case then.Notify(streak) if facts.trigger:
                self._notices.run_ended(tx, facts.trigger, state, run, streak)
            case then.Ping(secret_name, signal):
                self._notices.ping(tx, secret_name, run, signal)

    def _chain(self, tx: Transaction, run: Run, slug: str, failures_in_row: int | None) -> None:
        if (target := self._in_force.for_writes.triggers.get(slug)) is None:
            warn(tx, run, f"It could not fire '{slug}', which is gone or does not load.")
            tx.after_commit(
                log.warning, "%s: run %d cannot fire '%s', which is gone", run.trigger, run.id, slug
            )
            tx.after_commit(self._activity.rejected, "chain_target_missing", run.trigger, None)
            return
        streak = {} if failures_in_row is None else {"failures_in_row": failures_in_row}
        payload = Payload(input={"run": run.as_json(), **streak})
        fire = Fire(source="chain", payload=payload, parent_id=run.id, depth=run.depth + 1)
        self._submit(tx, target, fire, msgspec.json.encode(payload))

    def _reply(self, tx: Transaction, run: Run, connection: str) -> None:
        if self.github.reply(tx, run):
            return
        payload = read_payload(tx.runs.payload(run.id))
        if payload.input_name != "slack" or payload.continues:  # whose question the thread never saw
            return
        reply = {"run": run.as_json() | {"output": None}, "slack": payload.input}
        if not self._outbox.add_within(tx, to_connection(connection, "reply"), reply):
            warn(tx, run, "It gets no reply, because too many replies already wait.")
            tx.after_commit(log.warning, "%s: run %d gets no reply: too many wait", run.trigger, run.id)


def warn(tx: Transaction, run: Run, sentence: str) -> None:
    if sentence not in run.warnings and len(run.warnings) < 2 * MAX_WARNINGS:
        tx.runs.amend(run, warnings=(*run.warnings, sentence))


def _still_running(tx: Transaction, started: Run) -> Run | None:
    run = tx.runs.get(started.id)
    return run if run and run.status == "running" and run.starts == started.starts else None
