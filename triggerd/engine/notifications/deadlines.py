"""News that only the passing of time brings: a trigger is overdue, or it is time for a reminder."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable

import trio

from triggerd.engine.activity import Activity
from triggerd.engine.alarm import Alarm
from triggerd.engine.notifications import messages
from triggerd.engine.notifications.notices import Notices
from triggerd.engine.notifications.policy import (
    FAILURE,
    OVERDUE,
    REMIND_AFTER,
    is_time_to_remind,
    wants_reminders,
)
from triggerd.engine.triggers.catalog import InForce
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.errors import Unavailable
from triggerd.model.state import TriggerState, is_overdue, overdue_at
from triggerd.store.database import Database
from triggerd.store.queries.alerts import Alert
from triggerd.store.tables import Transaction

log = logging.getLogger(__name__)

LONGEST_REST = 600.0  # well under a day, so an alert that opens meanwhile needs no wake-up
SHORTEST_REST = 1.0


class Deadlines:
    def __init__(self, db: Database, in_force: InForce, activity: Activity, notices: Notices) -> None:
        self._db = db
        self._in_force = in_force
        self._activity = activity
        self._notices = notices
        self._alarm = Alarm(db.clock)
        self._overdue: set[str] = set()

    async def serve(self, config_changed: Callable[[], trio.Event]) -> None:
        async def ring_on_changes() -> None:
            while True:
                await config_changed().wait()
                self._alarm.ring()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(ring_on_changes)
            while True:
                try:
                    await self.look_once()
                except Exception as error:
                    if not isinstance(error, Unavailable):
                        log.exception("a fault in triggerd holds up reminders")
                    self._alarm.ring_by(self._db.clock() + 10)
                await trio.sleep(SHORTEST_REST)
                await self._alarm.wait()

    async def look_once(self) -> None:
        await self._db.write(self._look)

    def _look(self, tx: Transaction) -> None:
        catalog, alerts = self._in_force.for_writes, defaultdict[int, dict[str, Alert]](dict)
        expected = tx.triggers.some(catalog.expected).values()
        for alert in tx.alerts.of_triggers(also=(state.id for state in expected)):
            alerts[alert.trigger_id][alert.topic] = alert
        states = {*tx.triggers.by_ids(alerts), *expected}
        due, overdue = tx.now + LONGEST_REST if states or catalog.config.notifiers else math.inf, set()
        for state in sorted(states, key=lambda state: state.slug):
            if trigger := catalog.triggers.get(state.slug) if state.present else None:
                due = min(due, self._look_at(tx, trigger, state, alerts[state.id]))
                if is_overdue(trigger, state, tx.now):
                    overdue.add(state.slug)
        tx.after_commit(self._announce, overdue)
        tx.after_commit(self._alarm.ring_by, due)

    def _look_at(
        self, tx: Transaction, trigger: Trigger, state: TriggerState, alerts: dict[str, Alert]
    ) -> float:
        """Gives when to look again."""
        notices, now = self._notices, tx.now
        names, late = notices.notifiers_of(trigger), is_overdue(trigger, state, now)
        for topic in alerts.keys() & {FAILURE, OVERDUE}:
            if not names or (topic == OVERDUE and not late):  # the config has changed
                tx.alerts.close(alerts.pop(topic))
        if late and names and "overdue" in trigger.notify_on:
            told = alerts.get(OVERDUE)
            if told is None or is_time_to_remind(told, now):
                last = next(iter(tx.history.page(size=1, slug=state.slug)[0]), None)
                notices.tell(tx, names, messages.overdue(trigger, state, last, again=told is not None))
                tx.alerts.put(Alert(state.id, OVERDUE, told.since if told else now, now))
        told = alerts.get(FAILURE)
        if told and is_time_to_remind(told, now) and "failure" in trigger.notify_on:
            self._remind(tx, trigger, state, told)
        times = [alert.told_at + REMIND_AFTER for alert in alerts.values()]
        if trigger.expect_every:  # one that is late now can complete, and be late again, no sooner than that
            times.append(now + trigger.expect_every if late else overdue_at(trigger, state) or math.inf)
        return min((time for time in times if time > now), default=math.inf)

    def _remind(self, tx: Transaction, trigger: Trigger, state: TriggerState, told: Alert) -> None:
        if wants_reminders(trigger, state):
            run = next(
                iter(tx.history.page(size=1, slug=state.slug, statuses=["failed", "timed_out"])[0]), None
            )
            log_end = self._notices.log_end(run.id) if run else ""
            message = messages.failure(state, run, state.failures_in_row, log_end, again=True)
            self._notices.tell(tx, self._notices.notifiers_of(trigger), message)
            tx.alerts.put(told._replace(told_at=tx.now))

    def _announce(self, overdue: set[str]) -> None:
        for slug in sorted(overdue - self._overdue):
            self._activity.trigger_changed(slug, "overdue")
        self._overdue = overdue
