"""A stranger's run joins its conversation only once it is approved. Until then it would hold up the members'."""

from triggerd.engine.conversations import turns
from triggerd.model.github import GitHubEvent
from triggerd.model.run import Run
from triggerd.model.state import TriggerState
from triggerd.model.text import printable
from triggerd.store.tables import Tables, Transaction


def keep_apart(tx: Transaction, run: Run, conversation_key: str | None, doubt: str) -> None:
    tx.notes.replace(run, "stranger", {"conversation": conversation_key, "doubt": doubt}, tx.now)


def is_strangers(tables: Tables, run: Run) -> bool:
    return tables.notes.latest(run.id, "stranger") is not None


def about(tables: Tables, run: Run, event: GitHubEvent) -> str:
    """For whoever decides, who would otherwise have to find it in the payload."""
    name = f"{event.event}.{event.action}" if event.action else event.event
    place = f"{event.repository}#{event.number}" if event.number else event.repository
    note = tables.notes.latest(run.id, "stranger")
    lines = [
        f"{name} by {event.author or 'nobody known'}" + (f" on {place}" if place else ""),
        event.url,
        event.sha and f"The commit is {event.sha}",
        note and f"It needs approval, as {note['doubt']}",
    ]
    return "\n".join(printable(line) for line in lines if line)


def let_in(tx: Transaction, run: Run, state: TriggerState) -> Run:
    if run.conversation_id or not run.approved_version or not (note := tx.notes.latest(run.id, "stranger")):
        return run
    return turns.join(tx, run, note["conversation"], turns.ongoing(tx, state, note["conversation"]))
