"""Carries out admission's decisions, inside the transaction that looked at the facts."""

import logging
from typing import Any, Literal

from msgspec import Struct

from triggerd.engine.activity import Activity
from triggerd.engine.conversations import turns
from triggerd.engine.fires.admission import Duplicate, Enqueue, Situation, Skip, Wait, admit, leaves_a_run
from triggerd.engine.fires.fire_keys import FireKeys, keys_of
from triggerd.engine.github import latecomers, strangers
from triggerd.engine.notifications.notices import Notices
from triggerd.engine.outbox import Outbox
from triggerd.engine.runs.approvals import asks_approval
from triggerd.engine.runs.lifecycle import Lifecycle, warn
from triggerd.engine.runs.transitions import CameDue, TurnedAway
from triggerd.engine.triggers.catalog import InForce
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.fire import Fire, variables
from triggerd.model.run import Outcome, Run
from triggerd.model.state import TriggerState, origin_of
from triggerd.model.vocabulary import AUTOMATIC, BY_HAND, FROM_GITHUB
from triggerd.store.queries.runs import Debounce
from triggerd.store.queries.uploads import EncodedPayload
from triggerd.store.tables import Transaction

log = logging.getLogger(__name__)

MAX_EVENT_INPUT = 4096  # bytes of payload up to which `trigger.fired` shows the input


class Receipt(Struct, frozen=True):
    status: Literal["fired", "queued", "duplicate", "skipped"]
    reason: str | None = None
    run_id: int | None = None
    why: str | None = None  # a skip, in words


REMOVED = Receipt("skipped", "removed", why="the trigger has just been removed")


class Intake:
    def __init__(self, in_force: InForce, activity: Activity, outbox: Outbox, notices: Notices) -> None:
        self._in_force = in_force
        self._activity = activity
        self._notices = notices
        # An ending can fire a chain.
        self.lifecycle = Lifecycle(in_force, activity, outbox, notices, self.submit)

    def submit(self, tx: Transaction, trigger: Trigger, fire: Fire, payload: EncodedPayload) -> Receipt:
        """`payload` is the fire's, encoded beforehand because it may be large."""
        state = tx.triggers.get(trigger.slug)
        if state is None or not state.present or state.origin != origin_of(trigger):
            return REMOVED
        keys = keys_of(trigger, fire, tx.now)
        self._note_missing_variables(tx, state, keys)
        seen = tx.dedupe.find(state.id, keys.dedupe, tx.now)
        earlier, since = (keys.debounce and tx.queue.debounced(state.id, keys.debounce)) or (None, None)
        own_conversation = keys.conversation
        if fire.needs_approval:
            keys = keys._replace(conversation=None)
        conversation = turns.ongoing(tx, state, keys.conversation)
        if conversation and turns.waits_for_itself(tx, fire, conversation):
            conversation, keys = None, keys._replace(conversation=None, warning=turns.WOULD_WAIT_FOR_ITSELF)
        displaceable = _displaceable(tx, trigger, state, conversation.id if conversation else None)

        def previous() -> dict[str, Any]:
            return tx.triggers.previous(trigger.slug).as_variables()

        def names() -> dict[str, Any]:
            return variables(trigger, fire.payload, fire.source, tx.now) | {"previous": previous()}

        by_a_person = fire.source in BY_HAND and not fire.from_a_run
        asks = fire.needs_approval or (not by_a_person and asks_approval(trigger, names))
        situation = Situation(
            now=tx.now,
            state=state,
            settings=self._in_force.for_writes.config.daemon,
            size=len(payload),
            duplicate_of=seen.run_id if seen else None,
            displaceable=len(displaceable),
            displaceable_bytes=sum(run.size for run in ([earlier] if earlier else displaceable)),
            debounced_since=since,
            behind=conversation is not None and conversation.idle_since is None,
            previous=previous() if "previous" in (trigger.filter or "") else {},
            needs_approval=asks,
            awaiting_approval=_awaiting_approval(tx, trigger, state) if asks else 0,
        )
        decision, remembered, agent = admit(trigger, fire, situation), keys.dedupe, trigger.agent_name

        match decision:
            case Duplicate(run_id) if fire.scheduled_at is None:
                tx.triggers.amend(state.id, duplicates=state.duplicates + 1)
                _remember_id(tx, state, keys, run_id)
                tx.after_commit(
                    log.info, "%s: a fire was dropped as a duplicate of run %d", state.slug, run_id
                )
                return Receipt("duplicate", run_id=run_id)
            case Duplicate(run_id):  # a slot says why
                decision = Skip("superseded", f"run {run_id} had the same dedupe_key")
            case Wait() | Enqueue() if late := latecomers.overtaken(tx, trigger, state, fire, keys):
                decision = late
        match decision:
            case Skip(reason, why) if not leaves_a_run(decision, fire.source):
                return Receipt("skipped", reason, why=why)
            case Skip(reason, why):
                run = self.record_skip(tx, state, trigger, fire, payload, decision.as_outcome())
                receipt = Receipt("skipped", reason, run.id, why)
                remembered = [key for key in remembered if key.covers_skips and reason != "queue_full"]
            case Wait(until, reason):
                debounce = Debounce(keys.debounce, since or tx.now) if keys.debounce else None
                run = tx.runs.add(
                    state, agent, fire, payload, tx.now, wait=(reason, until), debounce=debounce
                )
                run = turns.join(tx, run, keys.conversation, conversation, fire.thread)
                self._supersede(tx, [earlier] if earlier else [], run, "came within the debounce time")
                receipt = Receipt("queued", reason, run.id)
            case Enqueue(cancel_running=replaces):
                counted = fire.source in AUTOMATIC
                run = tx.runs.add(state, agent, fire, payload, tx.now, counted=counted, replaces=replaces)
                run = turns.join(tx, run, keys.conversation, conversation, fire.thread)
                self._make_way(tx, trigger, run, decision, displaceable)
                receipt = Receipt("queued", "previous_run_active" if decision.at_limit else None, run.id)
        for key in remembered:
            tx.dedupe.remember(state.id, key, run.id, tx.now)
        if not run.ended:
            if fire.payload.body:
                tx.deliveries[run.id] = fire.payload
            if fire.doubt:
                strangers.keep_apart(tx, run, own_conversation, fire.doubt)
            if fire.subject:
                latecomers.note_arrival(tx, trigger, state, fire, keys, run)
            if fire.source in FROM_GITHUB:
                self.lifecycle.github.admitted(tx, trigger, fire, run)
            if keys.warning:
                warn(tx, run, keys.warning)
            shown = {"input": fire.payload.value} if len(payload) <= MAX_EVENT_INPUT else {}
            tx.after_commit(self._activity.fired, run, shown)
        if run.waiting_for == "approval":
            self.lifecycle.supersede_older(tx, run, trigger)
            self.lifecycle.announce_approval(tx, run)
        return receipt

    def record_skip(
        self,
        tx: Transaction,
        state: TriggerState,
        trigger: Trigger,
        fire: Fire,
        payload: EncodedPayload,
        how: Outcome,
    ) -> Run:
        run = tx.runs.add(state, trigger.agent_name, fire, payload, tx.now, skipped=how)
        tx.after_commit(self._activity.ended, run)
        if how.reason == "budget":
            self._notices.budget_spent(tx, trigger, state, how.summary or "")
        return run

    def end_wait(self, tx: Transaction, run: Run) -> None:
        """A debounced, delayed or approved fire meets the checks that were put off. Any other run just comes due."""
        is_debounced_retry = run.waiting_for == "retry" and run.debounce_key
        if is_debounced_retry and (newer := tx.queue.debounced(run.trigger_id, run.debounce_key or b"")):
            # That one supersedes it when it comes due, unless it is then turned away.
            tx.runs.amend(run, not_before=max(newer[0].not_before or 0, tx.now) + 0.001)
            return
        facts = self.lifecycle.facts(tx, run)
        trigger, state = facts.trigger, facts.state
        run = strangers.let_in(tx, run, state)
        has_expired = run.waiting_for == "approval" and not run.approved_version
        if trigger is None or has_expired or run.starts or run.counted or run.source not in AUTOMATIC:
            self.lifecycle.apply(tx, run, CameDue(None))
            return
        displaceable = [
            each for each in _displaceable(tx, trigger, state, run.conversation_id) if each.id < run.id
        ]
        situation = Situation(
            now=tx.now,
            state=state,
            displaceable=len(displaceable),
            has_waited=True,
            needs_approval=facts.lacks_approval,
            awaiting_approval=_awaiting_approval(tx, trigger, state) if facts.lacks_approval else 0,
            approved=run.approved_version is not None,
            exempt=run.exempt,
            behind=run.behind,
        )
        decision = admit(trigger, Fire(source=run.source), situation)
        assert not isinstance(decision, Duplicate)
        run = self.lifecycle.apply(tx, run, CameDue(decision))
        if isinstance(decision, Enqueue):
            self._make_way(tx, trigger, run, decision, displaceable)
        elif isinstance(decision, Wait):
            self.lifecycle.supersede_older(tx, run, trigger)

    def _make_way(
        self, tx: Transaction, trigger: Trigger, run: Run, how: Enqueue, waiting: list[Run]
    ) -> None:
        tx.may_start_runs = True
        if how.supersede_waiting:
            self._supersede(tx, waiting, run, f'came while this one waited (overlap = "{trigger.overlap}")')
        self.lifecycle.supersede_older(tx, run, trigger)

    def _supersede(self, tx: Transaction, older: list[Run], newer: Run, how: str) -> None:
        for run in older:
            self.lifecycle.apply(tx, run, TurnedAway(Skip("superseded", f"run {newer.id} {how}")))

    def _note_missing_variables(self, tx: Transaction, state: TriggerState, keys: FireKeys) -> None:
        if keys.templated and keys.warning != state.key_warning:
            tx.triggers.amend(state.id, key_warning=keys.warning)
            if keys.warning:
                tx.after_commit(log.warning, "%s: %s", state.slug, keys.warning)


def _remember_id(tx: Transaction, state: TriggerState, keys: FireKeys, run_id: int) -> None:
    """Of a duplicate, since its run may yet be superseded and give the user's key back.

    Otherwise the id stays free, so that what a wrong dedupe_key dropped can be sent again once that is mended.
    """
    ids = [key for key in keys.dedupe if key.covers_skips]
    if not ids or keys.warning or tx.dedupe.find(state.id, ids, tx.now):
        return
    if (run := tx.runs.get(run_id)) and not run.ended:
        tx.dedupe.remember(state.id, ids[0], run_id, tx.now)


def _awaiting_approval(tx: Transaction, trigger: Trigger, state: TriggerState) -> int:
    """They count as active only where a fire is then skipped."""
    return tx.queue.approvals_by_trigger().get(state.id, 0) if trigger.overlap_policy == "skip" else 0


def _displaceable(
    tx: Transaction, trigger: Trigger, state: TriggerState, conversation_id: int | None
) -> list[Run]:
    if not (state.in_line and trigger.overlap in ("latest", "replace")):
        return []
    if trigger.overlaps_by_conversation:
        return tx.queue.displaceable_in(conversation_id)
    return tx.queue.displaceable(state.id)
