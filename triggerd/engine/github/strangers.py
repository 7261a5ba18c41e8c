"""A stranger's run joins its conversation only once it is approved. Until then it would hold up the members'."""

from triggerd.engine.conversations import turns
from triggerd.model.run import Run
from triggerd.model.state import TriggerState
from triggerd.store.tables import Tables, Transaction


def keep_apart(tx: Transaction, run: Run, conversation_key: str | None) -> None:
    tx.notes.replace(run, "stranger", {"conversation": conversation_key}, tx.now)


def is_strangers(tables: Tables, run: Run) -> bool:
    return tables.notes.latest(run.id, "stranger") is not None


def let_in(tx: Transaction, run: Run, state: TriggerState) -> Run:
    if run.conversation_id or not run.approved_version or not (note := tx.notes.latest(run.id, "stranger")):
        return run
    return turns.join(tx, run, note["conversation"], turns.ongoing(tx, state, note["conversation"]))
