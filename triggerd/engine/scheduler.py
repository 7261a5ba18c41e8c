"""Sleeps until the next slot, and only enqueues. The stored cursor is the truth; the heap only says when to look."""

import heapq
import logging
from collections.abc import Iterable
from contextlib import suppress

import msgspec
import trio
from msgspec.structs import replace

from triggerd.engine.activity import Activity
from triggerd.engine.alarm import Alarm, Clock
from triggerd.engine.fires.intake import Intake
from triggerd.engine.triggers.catalog import InForce
from triggerd.model.boot import boot_id
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.errors import Unavailable
from triggerd.model.fire import Fire, Payload
from triggerd.model.run import Outcome
from triggerd.model.state import TriggerState
from triggerd.model.text import plural
from triggerd.model.times import iso_slot
from triggerd.model.units import format_duration
from triggerd.model.vocabulary import Source
from triggerd.schedule.schedules import schedule_of
from triggerd.schedule.slots import Missed, due_slots, due_time
from triggerd.schedule.stretches import has_fired, past_fired, read_stretches, with_slot
from triggerd.store.database import Database
from triggerd.store.tables import Transaction

log = logging.getLogger(__name__)

BATCH = 100  # triggers to a commit
CORRECTION = 86400.0  # a clock that is set back by more than this was wrong, and schedules follow it
_SOURCES: dict[str, Source] = {"cron": "cron", "interval": "interval", "once": "once"}


def next_due(trigger: Trigger, state: TriggerState) -> float | None:
    """When the first slot after its cursor is due."""
    if not trigger.is_schedule or not trigger.enabled:
        return None
    # A run that is under way may yet be turned away by its gate, and give its count back.
    if state.has_used_up(trigger.run_limit) and not (state.waiting or state.running):
        return None
    schedule = schedule_of(trigger, state.anchor)
    slot = schedule.next_after(past_fired(read_stretches(state.fired), schedule, state.cursor))
    return None if slot is None else due_time(trigger, schedule, slot)


class Scheduler:
    def __init__(
        self, db: Database, in_force: InForce, activity: Activity, intake: Intake, clock: Clock
    ) -> None:
        self._stopped = False
        self._db = db
        self._in_force = in_force
        self._activity = activity
        self._intake = intake
        self._clock = clock
        self._alarm = Alarm(clock)
        self._due: dict[str, float] = {}
        self._heap: list[tuple[float, str]] = []  # entries that differ from `_due` are stale
        self._at_boot: list[str] = []  # slugs that have yet to fire for this start
        self._passed = trio.Event()

    def due_at(self, slug: str) -> float | None:
        return self._due.get(slug)

    def plan(self, times: Iterable[tuple[str, float | None]]) -> None:
        for slug, due in times:
            if due is None:
                self._due.pop(slug, None)
            else:
                self._due[slug] = due
                heapq.heappush(self._heap, (due, slug))
        if len(self._heap) > 2 * len(self._due) + 64:
            self._heap = sorted((due, slug) for slug, due in self._due.items())
        if self._heap:
            self._alarm.ring_by(self._heap[0][0])
        if self._at_boot:  # the daemon was disabled, or could not write
            self._alarm.ring_by(self._clock() + 1)

    async def serve(self) -> None:
        triggers = self._in_force.catalog.triggers
        self._at_boot = [slug for slug, trigger in triggers.items() if trigger.runs_at_boot]
        if self._at_boot:
            self._alarm.ring()
        while True:
            if (set_back := await self._alarm.wait()) > 60:
                with suppress(Unavailable):
                    await self.follow_correction(seen=set_back > CORRECTION)
            if 60 < set_back <= CORRECTION:
                quiet = format_duration(round(set_back))
                log.warning(
                    "the clock was set back; no slot runs twice, so schedules are quiet for %s", quiet
                )
            if self._in_force.catalog.config.daemon.enabled and not self._stopped:
                await self._fire_at_boot()
                await self.fire_due_once()
            self._passed.set()

    async def _fire_at_boot(self) -> None:
        """The run and the boot's id commit together."""

        def fire_all(tx: Transaction) -> None:
            this_boot = boot_id()
            for slug in self._at_boot:
                trigger, state = self._in_force.for_writes.triggers.get(slug), tx.triggers.get(slug)
                if (
                    trigger
                    and trigger.runs_at_boot
                    and trigger.enabled
                    and state
                    and state.boot_id != this_boot
                ):
                    tx.triggers.amend(state.id, boot_id=this_boot)
                    if not state.has_used_up(trigger.run_limit):
                        # It is no slot, and waits for a run from before the boot, whatever `overlap` says.
                        fire = replace(_fire(trigger, tx.now, None, catch_up=True), scheduled_at=None)
                        self._intake.submit(tx, trigger, fire, msgspec.json.encode(fire.payload))

        if self._at_boot:
            with suppress(Unavailable):
                await self._db.write(fire_all)
                self._at_boot = []

    async def stop(self) -> None:
        """The next daemon catches up on the slots that come after this."""
        self._stopped = True
        await self._db.barrier()

    async def follow_correction(self, *, seen: bool = False) -> None:
        """Schedules that are over a day ahead of the clock count from now. If the step was `seen`, all do."""

        def follow(tx: Transaction) -> None:
            ahead = tx.triggers.ahead_of(tx.now + (0 if seen else CORRECTION))
            if seen or ahead:
                tx.dedupe.restart_windows_from(tx.now)
            tx.triggers.note_correction(tx.now, ran_after=tx.now + CORRECTION)
            for state in ahead:
                trigger = self._in_force.for_writes.triggers.get(state.slug)
                if trigger and trigger.at and (state.fired or state.last_slot):
                    continue  # it has had its one slot
                tx.runs.free_missed_slots(state.slug, tx.now)
                tx.triggers.amend(
                    state.id,
                    cursor=tx.now,
                    anchor=min(state.anchor, tx.now),
                    corrected_at=tx.now,
                    over_since=None,
                )
                if trigger and trigger.is_schedule:
                    said = "%s: the clock was set back from %s, so its schedule now follows the new time"
                    tx.after_commit(log.warning, said, state.slug, iso_slot(round(state.cursor)))
                    tx.after_commit(self.plan, [(state.slug, next_due(trigger, tx.triggers.by_id(state.id)))])

        await self._db.write(follow)

    async def make_a_pass(self) -> None:
        """Returns only if the scheduler is making progress."""
        self._passed = trio.Event()
        self._alarm.ring()
        await self._passed.wait()

    async def fire_due_once(self) -> None:
        now, entries = self._clock(), set[tuple[float, str]]()
        while self._heap and self._heap[0][0] <= now and len(entries) < BATCH:
            due, slug = heapq.heappop(self._heap)
            if self._due.get(slug) == due:
                entries.add((due, slug))

        def fire_all(tx: Transaction) -> None:
            for _, slug in sorted(entries):
                self.fire_due(tx, slug)

        try:
            if entries:
                await self._db.write(fire_all)
        except Exception as error:
            if not isinstance(error, Unavailable):
                log.exception("a fault in triggerd holds up these schedules: %s", sorted(entries)[:5])
            self.plan((slug, now + 1) for due, slug in entries if self._due.get(slug) == due)
        self.plan(())

    def fire_due(self, tx: Transaction, slug: str) -> None:
        """The runs and the cursor commit together, so no slot is lost or doubled."""
        trigger, state = self._in_force.for_writes.triggers.get(slug), tx.triggers.get(slug)
        if not trigger or not state:
            return
        if state.has_used_up(trigger.run_limit):
            # It has no slots to miss.
            tx.triggers.amend(state.id, cursor=max(state.cursor, tx.now))
        elif trigger.is_schedule and trigger.enabled:
            schedule, fired = schedule_of(trigger, state.anchor), read_stretches(state.fired)
            after = past_fired(fired, schedule, state.cursor)
            due = due_slots(trigger, schedule, after=after, now=tx.now)
            if due.missed:
                policy = f'catch_up = "{trigger.catch_up}"'
                why = f"the daemon was down or held up, the host slept, or the clock jumped ({policy})"
                self.record_missed(tx, state, trigger, due.missed, why)
            last = state.last_slot
            for slot in due.run:
                # After the clock is set back, an edited schedule counts from a time that has been here before.
                if not (has_fired(fired, slot) or tx.runs.has_slot(slug, slot)):
                    fired = with_slot(fired, schedule, slot)
                    fire = _fire(trigger, slot, last, catch_up=due.catch_up)
                    receipt = self._intake.submit(tx, trigger, fire, msgspec.json.encode(fire.payload))
                    tx.after_commit(self._observe, slug, tx.now - due_time(trigger, schedule, slot))
                    last = last if receipt.status == "skipped" else slot
            if due.cursor != after:
                stretches = msgspec.json.encode(fired) if fired else None
                tx.triggers.amend(state.id, cursor=due.cursor, last_slot=last, fired=stretches)
        tx.after_commit(self.plan, [(slug, next_due(trigger, tx.triggers.get(slug) or state))])

    def record_missed(
        self, tx: Transaction, state: TriggerState, trigger: Trigger, missed: Missed, why: str
    ) -> None:
        if tx.runs.has_slot(trigger.slug, missed.last):
            return
        first, last = iso_slot(missed.first), iso_slot(missed.last)
        when = f"at {first}" if missed.count == 1 else f"from {first} to {last}"
        outcome = Outcome(
            status="skipped",
            reason="missed",
            summary=f"missed {plural(missed.count, 'slot').replace(',', '')} {when}: {why}",
            output={"missed": missed.count, "first": first, "last": last},
        )
        fire = _fire(trigger, missed.last, None, catch_up=False)
        self._intake.record_skip(tx, state, trigger, fire, msgspec.json.encode(fire.payload), outcome)

    def _observe(self, slug: str, lateness: float) -> None:
        self._activity.counters.lateness[slug].observe(lateness)


def _fire(trigger: Trigger, slot: float, last: float | None, *, catch_up: bool) -> Fire:
    cron = {
        "schedule": ", ".join(trigger.cron) or trigger.at or format_duration(trigger.interval or 0),
        "timezone": trigger.zone,
        "fired_at": iso_slot(slot),
        "last_fired_at": None if last is None else iso_slot(last),
    }
    payload = Payload(context={"cron": cron})
    return Fire(source=_SOURCES[trigger.type], payload=payload, scheduled_at=slot, catch_up=catch_up)
