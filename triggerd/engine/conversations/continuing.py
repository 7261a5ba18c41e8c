"""A person's next message in a run's conversation."""

from typing import Any

from msgspec.structs import replace

from triggerd.engine.conversations.turns import is_over
from triggerd.engine.triggers.catalog import Catalog
from triggerd.model.errors import NoConversation
from triggerd.model.fire import Payload, read_payload
from triggerd.model.run import Run
from triggerd.store.tables import Tables


def obstacle(tables: Tables, catalog: Catalog, run: Run, now: float) -> str | None:
    """Why its conversation cannot be continued."""
    state = tables.triggers.by_id(run.trigger_id)
    trigger = catalog.triggers.get(state.slug) if state.present else None
    if run.conversation_id is None and trigger and trigger.conversation:
        return f"Run {run.id} is part of no conversation, as its fire was skipped or gave no key."
    if run.conversation_id is None:
        return f"Run {run.id} is part of no conversation. Set `conversation` on '{run.trigger}' for its later runs."
    if not state.present:
        return f"The trigger of run {run.id} has been removed, so its conversation cannot go on."
    if trigger is None:
        return f"'{run.trigger}' does not load, so its conversation cannot go on; see `triggerctl check`."
    if not trigger.conversation:
        return f"'{run.trigger}' no longer sets `conversation`, so that of run {run.id} cannot go on."
    conversation = tables.conversations.get(run.conversation_id)
    if conversation is None or is_over(conversation, state, now):
        return f"The conversation of run {run.id} was idle for longer than `conversation_idle`, and is forgotten."
    return None


def next_message(tables: Tables, catalog: Catalog, run: Run, now: float, names: dict[str, Any]) -> Payload:
    """It has that run's input, which `env`, `args` and `base` may need. `names` hold the message and its sender."""
    if why := obstacle(tables, catalog, run, now):
        raise NoConversation(why)
    earlier = read_payload(tables.runs.payload(run.id))
    return replace(earlier, context=earlier.context | names, continues=run.conversation)
