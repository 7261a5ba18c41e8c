"""A conversation's runs take turns, oldest first. Whatever the oldest waits for, the others are `behind` it."""

from triggerd.engine.activity import Activity
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.fire import Fire
from triggerd.model.run import Run
from triggerd.model.state import TriggerState
from triggerd.store.queries.conversations import Conversation
from triggerd.store.tables import Tables, Transaction

WOULD_WAIT_FOR_ITSELF = "It is part of no conversation, as a run of that one waits for it to end."


def is_over(conversation: Conversation, state: TriggerState, now: float) -> bool:
    """Also in the moment before the store says so."""
    since, idle = conversation.idle_since, state.conversation_idle or 0
    return conversation.trigger_id is None or (since is not None and since <= now - idle)


def ongoing(tx: Transaction, state: TriggerState, key: str | None) -> Conversation | None:
    conversation = tx.conversations.find(state.id, key) if key else None
    if conversation and is_over(conversation, state, tx.now):
        tx.conversations.amend(conversation.id, trigger_id=None)
        return None
    return conversation


def waits_for_itself(tables: Tables, fire: Fire, conversation: Conversation) -> bool:
    """Whether the fire is a child that a run of the conversation waits for, directly or through others."""
    lender_id = fire.parent_id if fire.awaited else None
    for _ in range(fire.depth):
        if (lender := tables.runs.get(lender_id or 0)) is None:
            break
        if lender.conversation_id == conversation.id:
            return True
        lender_id = lender.awaited_by
    return False


def join(
    tx: Transaction, run: Run, key: str | None, conversation: Conversation | None, thread: str | None = None
) -> Run:
    if key is None:
        return run
    conversation_id = conversation.id if conversation else tx.conversations.begin(run.trigger_id, key)
    tx.conversations.amend(conversation_id, idle_since=None)
    if thread:
        tx.conversations.follow(conversation_id, thread)
    behind = conversation is not None and conversation.idle_since is None
    return tx.runs.amend(run, conversation=key, conversation_id=conversation_id, behind=behind)


def pass_turn(tx: Transaction, ended: Run, state: TriggerState, activity: Activity) -> None:
    assert ended.conversation_id
    if ended.branch:
        tx.conversations.amend(ended.conversation_id, branch=ended.branch)
    if ended.status == "completed":
        tx.conversations.amend(ended.conversation_id, answered=True)
    if ended.behind:  # the turn is another's, which an approval can have made a younger one
        return
    if following := tx.queue.first_in(ended.conversation_id):
        tx.runs.amend(following, behind=False)
    else:
        tx.conversations.amend(ended.conversation_id, idle_since=tx.now)
        tx.after_commit(activity.conversations_due.ring_by, tx.now + (state.conversation_idle or 0))


def rivals_of(tables: Tables, run: Run, trigger: Trigger) -> list[Run]:
    """The unfinished runs among which `overlap` chooses, oldest first."""
    if trigger.overlaps_by_conversation:
        return tables.queue.automatic_in(run.conversation_id)
    return tables.queue.automatic(tables.triggers.by_id(run.trigger_id))
