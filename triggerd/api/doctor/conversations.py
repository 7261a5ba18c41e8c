"""What `doctor` says of conversations."""

from collections.abc import Iterator

from triggerd.engine.engine import Engine
from triggerd.model.text import plural, quoted
from triggerd.model.times import iso
from triggerd.model.wire import FindingJson
from triggerd.store.tables import Tables

HELD_UP_AFTER = 3600.0
MAX_NAMED = 10


def check_conversations(engine: Engine, tables: Tables) -> Iterator[FindingJson]:
    """One run that waits keeps its turn, and so leaves everyone in its thread without an answer."""
    waits = engine.waits(tables)
    for conversation_id, behind, since in tables.conversations.held_up(
        engine.now() - HELD_UP_AFTER, MAX_NAMED
    ):
        if first := tables.queue.first_in(conversation_id):
            state = f"is queued ({why})" if (why := waits.of(first)) else "is still running"
            yield {
                "level": "warning",
                "subject": first.trigger,
                "message": f"The conversation {quoted(first.conversation or '')} has had {plural(behind, 'run')} "
                f"waiting since {iso(since)}, behind run {first.id}, which {state}.",
                "remedy": f"See `triggerctl inspect {first.id}`. Cancelling that run passes the turn on.",
            }
