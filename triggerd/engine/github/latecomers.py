"""An event that comes late must not take the place of a newer one, where a trigger keeps only the newest."""

from triggerd.engine.fires.admission import Skip
from triggerd.engine.fires.fire_keys import FireKeys
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.fire import Fire
from triggerd.model.run import Run
from triggerd.model.state import TriggerState
from triggerd.store.tables import Transaction

KEPT_FOR = 7 * 86400.0  # an event can be three days late, and then wait three more for a look-up


def _keeps_newest(trigger: Trigger) -> bool:
    return bool(trigger.debounce) or trigger.overlap in ("latest", "replace")


def _memo(state: TriggerState, fire: Fire, keys: FireKeys) -> str:
    return f"newest {state.id} {fire.subject} {(keys.debounce or b'').hex()}"


def overtaken(
    tx: Transaction, trigger: Trigger, state: TriggerState, fire: Fire, keys: FireKeys
) -> Skip | None:
    if fire.occurred_at is None or not _keeps_newest(trigger):
        return None
    # One about the same thing counts even if it has ended, since the older one would undo its work.
    newest = tx.memos.get(_memo(state, fire, keys))
    times = [(newest["at"], newest["run_id"])] if newest else []
    for run in tx.queue.automatic(state):
        if _would_displace(trigger, fire, keys, run):
            times.append((tx.notes.latest(run.id, "occurred_at") or run.created_at, run.id))
    at, run_id = max(times, default=(0, 0))
    return (
        Skip("superseded", f"it came late, and run {run_id} is for a newer event")
        if at > fire.occurred_at
        else None
    )


def _would_displace(trigger: Trigger, fire: Fire, keys: FireKeys, run: Run) -> bool:
    if run.needs_approval and not run.approved_version and not fire.needs_approval:
        return False
    if trigger.overlap in ("latest", "replace"):
        return not trigger.overlaps_by_conversation or run.conversation == keys.conversation
    return run.debounce_key == keys.debounce


def note_arrival(
    tx: Transaction, trigger: Trigger, state: TriggerState, fire: Fire, keys: FireKeys, run: Run
) -> None:
    if fire.occurred_at is not None:
        tx.notes.replace(run, "occurred_at", fire.occurred_at, tx.now)
    if _keeps_newest(trigger) and not fire.needs_approval:
        newest = {"at": fire.occurred_at or tx.now, "run_id": run.id}
        tx.memos.put(_memo(state, fire, keys), newest, tx.now + KEPT_FOR)
