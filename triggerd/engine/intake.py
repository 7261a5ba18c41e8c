"""Carries out admission's decisions, inside the transaction that looked at the facts."""

from typing import Literal

from msgspec import Struct

from triggerd.engine.activity import Activity
from triggerd.engine.admission import (
    Duplicate,
    Enqueue,
    Situation,
    Skip,
    Wait,
    admit,
    debounce_key,
    dedupe_keys,
    leaves_a_run,
)
from triggerd.engine.catalog import InForce
from triggerd.model.fire import Fire
from triggerd.model.run import Outcome, Run
from triggerd.model.state import TriggerState
from triggerd.model.trigger import Trigger
from triggerd.model.vocabulary import AUTOMATIC
from triggerd.store.runs import Debounce
from triggerd.store.tables import Transaction

MAX_EVENT_INPUT = 4096  # bytes of payload up to which `trigger.fired` shows the input


class Receipt(Struct, frozen=True):
    status: Literal["fired", "queued", "duplicate", "skipped"]
    reason: str | None = None
    run_id: int | None = None
    why: str | None = None  # a skip, in words


def as_outcome(skip: Skip) -> Outcome:
    return Outcome(status="skipped", reason=skip.reason, summary=skip.why)


class Intake:
    def __init__(self, in_force: InForce, activity: Activity) -> None:
        self._in_force = in_force
        self._activity = activity

    def submit(self, tx: Transaction, trigger: Trigger, fire: Fire, payload: bytes) -> Receipt:
        """`payload` is the fire's, encoded beforehand because it may be large."""
        state = tx.triggers.get(trigger.slug)
        if state is None or not state.present:
            return Receipt("skipped", "paused", why="the trigger has just been removed")
        keys = dedupe_keys(trigger, fire, tx.now)
        seen = next(filter(None, (tx.dedupe.find(trigger.slug, key.digest, tx.now) for key in keys)), None)
        quiet_key = debounce_key(trigger, fire, tx.now)
        earlier, since = (quiet_key and tx.line.debounced(trigger.slug, quiet_key)) or (None, None)
        displaceable = _displaceable(tx, trigger, state)
        situation = Situation(
            now=tx.now,
            state=state,
            settings=self._in_force.for_writes.config.daemon,
            size=len(payload),
            duplicate_of=seen.run_id if seen else None,
            displaceable=len(displaceable),
            displaceable_bytes=sum(tx.runs.size(run.id) for run in ([earlier] if earlier else displaceable)),
            debounced_since=since,
            previous=tx.triggers.previous(trigger.slug).as_variables()
            if "previous" in (trigger.filter or "")
            else {},
        )
        decision = admit(trigger, fire, situation)

        if isinstance(decision, Duplicate):
            if fire.scheduled_at is None:
                return Receipt("duplicate", run_id=decision.run_id)
            decision = Skip("superseded", f"run {decision.run_id} had the same dedupe_key")  # a slot says why
        if isinstance(decision, Skip):
            if not leaves_a_run(decision, fire.source):
                return Receipt("skipped", decision.reason, why=decision.why)
            keys = [key for key in keys if key.covers_skips and decision.reason != "queue_full"]
        own_key = next((key.digest for key in keys if not key.covers_skips), None)

        match decision:
            case Skip():
                run = self.record_skip(tx, trigger, fire, payload, as_outcome(decision))
                receipt = Receipt("skipped", decision.reason, run.id, decision.why)
            case Wait():
                debounce = Debounce(quiet_key, since or tx.now) if quiet_key else None
                run = tx.runs.add(
                    trigger,
                    fire,
                    payload,
                    tx.now,
                    not_before=decision.until,
                    dedupe_key=own_key,
                    debounce=debounce,
                )
                self._supersede(tx, [earlier] if earlier else [], run, "came within the debounce time")
                receipt = Receipt("queued", decision.reason, run.id)
            case Enqueue():
                counted = fire.source in AUTOMATIC
                run = tx.runs.add(trigger, fire, payload, tx.now, counted=counted, dedupe_key=own_key)
                self._make_way(tx, trigger, run, decision, displaceable)
                receipt = Receipt("queued", "previous_run_active" if decision.at_limit else None, run.id)
        for key in keys:
            tx.dedupe.remember(trigger.slug, key.digest, run.id, tx.now, key.window)
        if not run.ended:
            shown = {"input": fire.payload.value} if len(payload) <= MAX_EVENT_INPUT else {}
            tx.after_commit(self._activity.fired, run, shown)
        return receipt

    def record_skip(self, tx: Transaction, trigger: Trigger, fire: Fire, payload: bytes, how: Outcome) -> Run:
        run = tx.runs.add(trigger, fire, payload, tx.now, skipped=how)
        tx.after_commit(self._activity.ended, run)
        return run

    def end_wait(self, tx: Transaction, run: Run) -> None:
        """A debounced or delayed fire meets the checks that were put off. A retry just joins the line."""
        trigger, state = self._in_force.for_writes.triggers.get(run.trigger), tx.triggers.get(run.trigger)
        if run.attempt > 1 or trigger is None or state is None:
            tx.runs.join_line(run, tx.now, counted=False)
            tx.may_start_runs = True
            return
        displaceable = _displaceable(tx, trigger, state)
        situation = Situation(now=tx.now, state=state, displaceable=len(displaceable), has_waited=True)
        decision = admit(trigger, Fire(source=run.source), situation)
        if isinstance(decision, Enqueue):
            tx.runs.join_line(run, tx.now, counted=True)
            self._make_way(tx, trigger, run, decision, displaceable)
        elif isinstance(decision, Skip):
            tx.after_commit(self._activity.ended, tx.runs.end(run, as_outcome(decision), tx.now))

    def cancel(self, tx: Transaction, run: Run, why: str) -> None:
        """A waiting run ends here. A running one is marked, so that not even a crash lets it try again."""
        if run.status == "running":
            tx.runs.mark_cancelling(run.id, why)
            tx.after_commit(self._activity.stop, run.id, why)
        elif run.status == "queued":
            ended = tx.runs.end(run, Outcome(status="cancelled", summary=why), tx.now)
            tx.after_commit(self._activity.ended, ended)

    def _make_way(
        self, tx: Transaction, trigger: Trigger, run: Run, how: Enqueue, waiting: list[Run]
    ) -> None:
        tx.may_start_runs = True
        if how.supersede_waiting:
            self._supersede(tx, waiting, run, f'came while this one waited (overlap = "{trigger.overlap}")')
        if how.cancel_running:
            for old in tx.line.replaceable(trigger.slug)[:1]:
                self.cancel(tx, old, f"replaced by run {run.id}")

    def _supersede(self, tx: Transaction, older: list[Run], newer: Run, how: str) -> None:
        for run in older:
            outcome = as_outcome(Skip("superseded", f"run {newer.id} {how}"))
            tx.after_commit(self._activity.ended, tx.runs.end(run, outcome, tx.now))


def _displaceable(tx: Transaction, trigger: Trigger, state: TriggerState) -> list[Run]:
    return (
        tx.line.displaceable(trigger.slug)
        if state.in_line and trigger.overlap in ("latest", "replace")
        else []
    )
