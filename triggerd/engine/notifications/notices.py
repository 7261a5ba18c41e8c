"""Puts messages and pings in the outbox, in the commit of what they tell of."""

import logging
import re
from collections.abc import Iterable
from typing import Any

import msgspec

from triggerd.engine.fires.admission import over_cost_budget
from triggerd.engine.notifications import messages
from triggerd.engine.notifications.delivery import GATHERED, MESSAGE, NoticeSender
from triggerd.engine.notifications.policy import BUDGET, FAILURE, INTERRUPTION, OVERDUE, News, news_of
from triggerd.engine.outbox import OutboxRoute, to_monitor, to_notifier
from triggerd.engine.runs.previews import to_approve
from triggerd.engine.triggers.catalog import InForce
from triggerd.logs.logs import Logs
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.run import Run
from triggerd.model.state import TriggerState
from triggerd.outbound.notifier import Notification
from triggerd.outbound.pings import Signal
from triggerd.store.queries.alerts import Alert
from triggerd.store.tables import Transaction

log = logging.getLogger(__name__)

_OWN_LINES = re.compile(r"^--- .* ---$", re.MULTILINE)


class Notices:
    def __init__(self, in_force: InForce, logs: Logs, delivery: NoticeSender) -> None:
        self._in_force = in_force
        self._logs = logs
        self._delivery = delivery

    def approval_needed(self, tx: Transaction, trigger: Trigger, run: Run) -> None:
        if "approval" in trigger.notify_on and (names := self.notifiers_of(trigger)):
            what = to_approve(tx, self._in_force.for_writes.config, trigger, run)
            self.tell(tx, names, messages.approval(tx.triggers.by_id(run.trigger_id), run, what))

    def run_ended(
        self, tx: Transaction, trigger: Trigger, state: TriggerState, run: Run, streak: int | None
    ) -> None:
        """`state` is from before the ending. A run gives one message, however many events it is."""
        if run.reason == "budget":
            self.budget_spent(tx, trigger, state, run.summary or "")
        elif spent := over_cost_budget(trigger, state, tx.now):
            self.budget_spent(tx, trigger, state, spent.why)
        if run.status == "skipped" or not (names := self.notifiers_of(trigger)):
            return
        alerts, events = tx.alerts.of(state.id), trigger.notify_on
        news = news_of(run.status, streak, trigger, alerts, tx.now)
        _keep_alerts(tx, state, run, news, alerts)
        if news == "interruption" and "failure" in events:
            alone = messages.interruption(state, run, self.log_end(run.id))
            for name in names:
                self._add(tx, to_notifier(name, GATHERED), alone, run=f"{state.slug}, run {run.id}")
            return
        message, printed = None, self._printed(run) if "output" in events else ""
        if news in ("failure", "reminder") and "failure" in events:
            log_end = printed or self.log_end(run.id)
            message = messages.failure(state, run, streak or 1, log_end, again=news == "reminder")
        else:
            if news == "recovery" and "recovery" in events:
                message = messages.recovery(state, run, was_failing=FAILURE in alerts)
            if run.status == "completed" and "success" in events:
                message = messages.with_summary(message or messages.success(state, run), run)
            if printed:
                message = messages.with_output(message or messages.output(state, run), printed)
        if message:
            self.tell(tx, names, message)

    def paused_itself(
        self, tx: Transaction, trigger: Trigger, state: TriggerState, run: Run, why: str
    ) -> None:
        self.tell(tx, self._in_charge_of(trigger), messages.paused(state, run, why))

    def budget_spent(self, tx: Transaction, trigger: Trigger, state: TriggerState, why: str) -> None:
        if names := self._in_charge_of(trigger):
            told, day = tx.alerts.of(state.id).get(BUDGET), state.budget_day(tx.now)
            if told is None or told.detail != day:
                tx.alerts.put(Alert(state.id, BUDGET, tx.now, tx.now, day))
                self.tell(tx, names, messages.budget_spent(state, why))

    def ping(self, tx: Transaction, secret_name: str, run: Run, signal: Signal) -> None:
        self._add(tx, to_monitor(secret_name), None, signal=signal, run=f"{run.id} {run.created_at}")

    def tell(self, tx: Transaction, names: Iterable[str], message: Notification) -> None:
        for name in names:
            self._add(tx, to_notifier(name, MESSAGE), message)

    def notifiers_of(self, trigger: Trigger) -> tuple[str, ...]:
        return self._in_force.for_writes.config.notifiers_of(trigger)

    def log_end(self, run_id: int) -> str:
        """Read now and not when it is sent, by when `keep` may have pruned it."""
        return messages.log_end(*self._logs.tail(run_id, messages.LOG_BYTES), messages.LOG_LINES)

    def _printed(self, run: Run) -> str:
        text = messages.log_end(*self._logs.tail(run.id, messages.OUTPUT_BYTES), None)
        has_own_lines = run.status != "completed" or run.starts > 1
        return text if (_OWN_LINES.sub("", text) if has_own_lines else text).strip() else ""

    def _in_charge_of(self, trigger: Trigger) -> list[str]:
        """A trigger that stops itself is a trouble of the daemon's, and a failure to its own people."""
        own = self.notifiers_of(trigger) if "failure" in trigger.notify_on else ()
        return list(dict.fromkeys((*self._in_force.for_writes.config.daemon.notify, *own)))

    def _add(self, tx: Transaction, route: OutboxRoute, message: Notification | None, **data: Any) -> None:
        if message:
            data["message"] = msgspec.to_builtins(message)
        if not self._delivery.add_within(tx, route, data):
            tx.after_commit(log.warning, "%s: a %s is dropped, because too many wait", *route)


def _keep_alerts(
    tx: Transaction, state: TriggerState, run: Run, news: News | None, alerts: dict[str, Alert]
) -> None:
    if run.status == "completed":
        for topic in alerts.keys() & {FAILURE, INTERRUPTION, OVERDUE}:
            tx.alerts.close(alerts[topic])
    elif news == "reminder":
        tx.alerts.put(alerts[FAILURE]._replace(told_at=tx.now))
    elif news:
        tx.alerts.put(Alert(state.id, FAILURE if news == "failure" else INTERRUPTION, tx.now, tx.now))
