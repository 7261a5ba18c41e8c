"""Commit statuses. Several runs can be about one commit, and a memo says which of them the status shows."""

from typing import Any

from triggerd.model.github import OWN_CONTEXT, GitHubEvent
from triggerd.model.run import Run
from triggerd.store.tables import Transaction

KEPT_FOR = 30 * 86400.0

_ENDED = {
    "completed": ("success", "completed"),
    "failed": ("failure", "failed"),
    "timed_out": ("failure", "timed out"),
    "cancelled": ("error", "was cancelled"),
    "interrupted": ("error", "was interrupted"),
}
_SKIPPED = {
    "gate": ("success", "had nothing to do"),
    "superseded": ("error", "was superseded by a newer one"),
    "rejected": ("error", "was rejected"),
    "expired": ("error", "was not approved in time"),
}


def _words(run: Run) -> tuple[str, str]:
    """None of them is the job's, as everyone who can see the commit reads them."""
    if run.status == "running":
        return "pending", "is at work"
    if run.status == "queued":
        return "pending", "waits for approval" if run.waiting_for == "approval" else "is waiting"
    return _ENDED.get(run.status) or _SKIPPED.get(run.reason or "", ("error", f"was skipped ({run.reason})"))


def claim_status(tx: Transaction, run: Run, connection: str, event: GitHubEvent) -> dict[str, Any] | None:
    """The call to make, unless the status stays with another run, which then has ended it or will."""
    context = OWN_CONTEXT + run.trigger
    key = f"status {connection} {event.repository} {event.sha} {context}"
    # A run that nobody has approved, or that came to nothing, gives way to any that does the work.
    counts = run.status not in ("skipped", "cancelled") and not (
        run.needs_approval and not run.approved_version
    )
    held = tx.memos.get(key)
    if held and held["run_id"] != run.id and (counts, run.id) < (held["counts"], held["run_id"]):
        return None
    state, words = _words(run)
    status = {"state": state, "context": context, "description": f"Run {run.id} {words}"}
    tx.memos.put(key, {"run_id": run.id, "counts": counts, "status": status}, tx.now + KEPT_FOR)
    # The sender reads the memo, so a call that was held up cannot bring an older state back.
    return {"run_id": run.id, "repository": event.repository, "sha": event.sha, "memo": key}
