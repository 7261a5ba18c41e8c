"""A person's answer to a run that waits for approval."""

from triggerd.engine.activity import Activity
from triggerd.engine.fires.admission import Skip
from triggerd.engine.fires.intake import Intake
from triggerd.engine.runs.approvals import version_to_approve
from triggerd.engine.runs.transitions import TurnedAway
from triggerd.engine.triggers.catalog import InForce
from triggerd.model.errors import Conflict, NotFound, RunEnded
from triggerd.model.run import Run
from triggerd.model.text import printable
from triggerd.store.database import Database
from triggerd.store.tables import Transaction


class Decisions:
    def __init__(self, db: Database, in_force: InForce, activity: Activity, intake: Intake) -> None:
        self._db = db
        self._in_force = in_force
        self._activity = activity
        self._intake = intake

    async def approve(self, run_id: int, by: str, seen_version: str | None = None) -> None:
        """`seen_version` is that of the definition which the person was shown."""

        def approve(tx: Transaction) -> None:
            if (run := tx.runs.get(run_id)) and run.approved_version and run.decided_by == by:
                return  # the answer to the first request was lost
            run = _awaiting(run, run_id, tx.now)
            if (trigger := self._intake.lifecycle.facts(tx, run).trigger) is None:
                raise Conflict(
                    f"The trigger '{run.trigger}' does not load, so nobody can tell what would run."
                )
            version = version_to_approve(trigger, self._in_force.for_writes.config)
            if seen_version not in (None, version):
                raise Conflict(
                    f"version: what run {run_id} would run has changed since you saw it. Look again."
                )
            run = tx.runs.amend(run, approved_version=version, decided_by=by, decided_at=tx.now)
            tx.notes.replace(run, "previous", tx.triggers.previous(run.trigger).as_variables(), tx.now)
            tx.after_commit(self._activity.approval, run, "approved")
            self._intake.end_wait(tx, run)

        await self._db.write(approve)

    async def reject(self, run_id: int, by: str, why: str | None) -> None:
        def reject(tx: Transaction) -> None:
            if (run := tx.runs.get(run_id)) and run.reason == "rejected":
                return
            run = tx.runs.amend(_awaiting(run, run_id, tx.now), decided_by=by, decided_at=tx.now)
            said = f": {printable(why.strip())}" if why and why.strip() else ""
            tx.after_commit(self._activity.approval, run, "rejected")
            self._intake.lifecycle.apply(tx, run, TurnedAway(Skip("rejected", f"rejected by {by}{said}")))

        await self._db.write(reject)


def _awaiting(run: Run | None, run_id: int, now: float) -> Run:
    if run is None:
        raise NotFound(f"There is no run {run_id}; if there was, `keep` has pruned it.")
    if run.ended:
        raise RunEnded(
            f"Run {run_id} has already ended: it is {run.status}"
            + (f" ({run.reason})." if run.reason else ".")
        )
    if run.approved_version:
        raise Conflict(f"Run {run_id} has already been approved by {run.decided_by}; cancel it to stop it.")
    if run.waiting_for != "approval":
        raise Conflict(f"Run {run_id} does not wait for approval.")
    if (run.not_before or 0) <= now:
        raise RunEnded(f"The time to decide on run {run_id} is over; `triggerctl replay {run_id}` runs it.")
    return run
