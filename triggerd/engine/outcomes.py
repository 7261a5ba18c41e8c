"""What follows from the end of an attempt. All of it commits together with the outcome."""

import logging

import msgspec
from msgspec.structs import replace

from triggerd.engine.activity import Activity
from triggerd.engine.catalog import InForce
from triggerd.engine.connections import Errands
from triggerd.engine.intake import Intake
from triggerd.model.fire import Fire, Payload
from triggerd.model.run import Outcome, Run
from triggerd.model.state import day_of
from triggerd.model.text import plural
from triggerd.model.trigger import Trigger
from triggerd.model.vocabulary import FAILURES
from triggerd.runner.reports import GatePassed, Prompted, Report, Stepped
from triggerd.store.tables import Transaction

log = logging.getLogger(__name__)

MAX_RETRY_DELAY = 3600.0


def retry_delay(trigger: Trigger, failed_attempt: int) -> float:
    doubled = trigger.retry_delay * 2.0 ** min(failed_attempt - 1, 32)
    return min(doubled, max(MAX_RETRY_DELAY, trigger.retry_delay))


class Outcomes:
    def __init__(self, in_force: InForce, activity: Activity, intake: Intake, errands: Errands) -> None:
        self._in_force = in_force
        self._activity = activity
        self._intake = intake
        self._errands = errands

    def record(self, tx: Transaction, run: Run, report: Report) -> None:
        match report:
            case Prompted(prompt):
                tx.notes.replace(run, "prompt", prompt, tx.now)
            case GatePassed(output):
                tx.notes.replace(run, "gate", output, tx.now)
            case Stepped(name, data):
                tx.notes.add(run, "step", {"name": name, "data": data}, tx.now)
                tx.after_commit(self._activity.events.publish, "run.step", trigger=run.trigger, run_id=run.id)

    def settle(self, tx: Transaction, run: Run, outcome: Outcome) -> None:
        """`run` is running, and its process is gone."""
        tx.may_start_runs = True
        trigger = self._in_force.for_writes.triggers.get(run.trigger)
        if outcome.status in FAILURES and (why := tx.runs.cancelling(run.id)):
            outcome = replace(outcome, status="cancelled", summary=why)
        if trigger and outcome.cost_usd:
            tx.triggers.charge(run.trigger, day_of(tx.now, trigger.zone), cost=outcome.cost_usd)
        if awaited := tx.line.awaited_by(run.id):
            tx.runs.stop_lending(run.id)
        for child in awaited:
            if outcome.status in ("cancelled", "timed_out") and child.parent_id == run.id:
                self._intake.cancel(tx, child, f"its parent, run {run.id}, ended {outcome.status}")
        if trigger and outcome.status in FAILURES and run.attempt <= trigger.retries:
            self._retry(tx, trigger, run, outcome)
        else:
            self.end(tx, run, outcome)

    def end(self, tx: Transaction, run: Run, outcome: Outcome) -> None:
        run = tx.runs.end(run, outcome, tx.now)
        tx.after_commit(self._activity.ended, run)
        trigger = self._in_force.for_writes.triggers.get(run.trigger)
        if trigger is None or run.status == "skipped":
            return
        if trigger.reply:
            self._reply(tx, trigger, run)
        if run.status in FAILURES:
            self._pause_if_failing(tx, trigger)
            self._chain(tx, run, trigger.on_failure)
        elif run.status == "completed":
            self._chain(tx, run, trigger.on_success)

    def _retry(self, tx: Transaction, trigger: Trigger, run: Run, outcome: Outcome) -> None:
        note = {"status": outcome.status, "exit_code": outcome.exit_code, "summary": outcome.summary}
        tx.notes.add(run, "attempt", note | {"started_at": run.started_at}, tx.now)
        delay = retry_delay(trigger, run.attempt)
        tx.after_commit(self._activity.retrying, tx.runs.retry(run, outcome, tx.now, delay), delay)

    def _pause_if_failing(self, tx: Transaction, trigger: Trigger) -> None:
        limit = trigger.pause_after_failures
        if not limit or (state := tx.triggers.get(trigger.slug)) is None or state.failures_in_row < limit:
            return
        why = f"paused after {plural(state.failures_in_row, 'failed run')} in a row"
        if tx.triggers.pause(trigger.slug, why):
            tx.after_commit(self._activity.trigger_changed, trigger.slug, "paused")

    def _chain(self, tx: Transaction, run: Run, slug: str | None) -> None:
        if slug is None:
            return
        if (target := self._in_force.for_writes.triggers.get(slug)) is None:
            tx.after_commit(
                log.warning, "%s: run %d cannot fire '%s', which is gone", run.trigger, run.id, slug
            )
            tx.after_commit(self._activity.rejected, "chain_target_missing", run.trigger, None)
            return
        payload = Payload(input={"run": run.as_json()})
        fire = Fire(source="chain", payload=payload, parent_id=run.id, depth=run.depth + 1)
        self._intake.submit(tx, target, fire, msgspec.json.encode(payload))

    def _reply(self, tx: Transaction, trigger: Trigger, run: Run) -> None:
        payload = msgspec.json.decode(tx.runs.payload(run.id), type=Payload)
        if payload.input_name != "slack" or trigger.listens_to is None:
            return
        errand = {"run": run.as_json() | {"output": None}, "slack": payload.input}
        if not self._errands.add_within(tx, trigger.listens_to, "reply", errand):
            tx.after_commit(log.warning, "%s: run %d gets no reply: too many wait", run.trigger, run.id)
