"""Sleeps until the next slot, and only enqueues. The stored cursor is the truth; the heap only says when to look."""

import heapq
import logging
from collections.abc import Iterable

import msgspec
import trio

from triggerd.engine.activity import Activity
from triggerd.engine.alarm import Alarm, Clock
from triggerd.engine.catalog import InForce
from triggerd.engine.intake import Intake
from triggerd.model.errors import Unavailable
from triggerd.model.fire import Fire, Payload
from triggerd.model.run import Outcome
from triggerd.model.state import TriggerState
from triggerd.model.text import plural
from triggerd.model.times import iso_slot
from triggerd.model.trigger import Trigger
from triggerd.model.units import format_duration
from triggerd.model.vocabulary import Source
from triggerd.schedule.schedules import schedule_of
from triggerd.schedule.slots import Missed, due_slots, due_time
from triggerd.store.database import Database
from triggerd.store.tables import Transaction

log = logging.getLogger(__name__)

BATCH = 100  # triggers to a commit
_SOURCES: dict[str, Source] = {"cron": "cron", "interval": "interval", "once": "once"}


def next_due(trigger: Trigger, state: TriggerState) -> float | None:
    """When the first slot after its cursor is due."""
    if not trigger.is_schedule or not trigger.enabled:
        return None
    # A run that is under way may yet be turned away by its gate, and give its count back.
    if state.has_used_up(trigger.run_limit) and not (state.waiting or state.running):
        return None
    schedule = schedule_of(trigger, state.anchor)
    slot = schedule.next_after(state.cursor)
    return None if slot is None else due_time(trigger, schedule, slot)


class Scheduler:
    def __init__(
        self, db: Database, in_force: InForce, activity: Activity, intake: Intake, clock: Clock
    ) -> None:
        self.stopped = False
        self._db = db
        self._in_force = in_force
        self._activity = activity
        self._intake = intake
        self._clock = clock
        self._alarm = Alarm(clock)
        self._due: dict[str, float] = {}
        self._heap: list[tuple[float, str]] = []  # entries that differ from `_due` are stale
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

    async def serve(self) -> None:
        while True:
            if (set_back := await self._alarm.wait()) > 60:
                quiet = format_duration(round(set_back))
                log.warning(
                    "the clock was set back; no slot runs twice, so schedules are quiet for %s", quiet
                )
            if self._in_force.catalog.config.daemon.enabled and not self.stopped:
                await self.fire_due_once()
            self._passed.set()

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
            tx.triggers.move_cursor(slug, max(state.cursor, tx.now), state.last_slot)
        elif trigger.is_schedule and trigger.enabled:
            schedule = schedule_of(trigger, state.anchor)
            due = due_slots(trigger, schedule, after=state.cursor, now=tx.now)
            if due.missed:
                policy = f'catch_up = "{trigger.catch_up}"'
                why = f"the daemon was down or held up, the host slept, or the clock jumped ({policy})"
                self.record_missed(tx, trigger, due.missed, why)
            last = state.last_slot
            for slot in due.run:
                # After the clock is set back, an edited schedule counts from a time that has been here before.
                if not tx.runs.has_slot(slug, slot):
                    fire = _fire(trigger, slot, last, catch_up=due.catch_up)
                    receipt = self._intake.submit(tx, trigger, fire, msgspec.json.encode(fire.payload))
                    tx.after_commit(self._observe, slug, tx.now - due_time(trigger, schedule, slot))
                    last = last if receipt.status == "skipped" else slot
            tx.triggers.move_cursor(slug, due.cursor, last)
        tx.after_commit(self.plan, [(slug, next_due(trigger, tx.triggers.get(slug) or state))])

    def record_missed(self, tx: Transaction, trigger: Trigger, missed: Missed, why: str) -> None:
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
        self._intake.record_skip(tx, trigger, fire, msgspec.json.encode(fire.payload), outcome)

    def _observe(self, slug: str, lateness: float) -> None:
        self._activity.tallies.lateness[slug].observe(lateness)


def _fire(trigger: Trigger, slot: float, last: float | None, *, catch_up: bool) -> Fire:
    cron = {
        "schedule": ", ".join(trigger.cron) or trigger.at or format_duration(trigger.interval or 0),
        "timezone": trigger.zone,
        "fired_at": iso_slot(slot),
        "last_fired_at": None if last is None else iso_slot(last),
    }
    payload = Payload(context={"cron": cron})
    return Fire(source=_SOURCES[trigger.type], payload=payload, scheduled_at=slot, catch_up=catch_up)
