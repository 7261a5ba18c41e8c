"""What is news, and when it is time to say it again. Pure."""

from collections.abc import Mapping
from typing import Literal

from triggerd.model.definitions.trigger import Trigger
from triggerd.model.state import TriggerState, status_of
from triggerd.model.vocabulary import Status
from triggerd.store.queries.alerts import Alert

REMIND_AFTER = 86400.0

# The topics of a trigger's alerts.
FAILURE, INTERRUPTION, OVERDUE, BUDGET = "failure", "interruption", "overdue", "budget"

News = Literal["failure", "reminder", "interruption", "recovery"]


def is_time_to_remind(alert: Alert, now: float) -> bool:
    return abs(now - alert.told_at) >= REMIND_AFTER  # a clock that was set far back must not silence it


def news_of(
    status: Status, streak: int | None, trigger: Trigger, alerts: Mapping[str, Alert], now: float
) -> News | None:
    """Of a run that has ended. `streak` is its place among the failures in a row, if it counts as one."""
    if status == "completed":
        return "recovery" if FAILURE in alerts or OVERDUE in alerts else None
    if status == "interrupted":
        told = alerts.get(INTERRUPTION)
        return "interruption" if told is None or is_time_to_remind(told, now) else None
    if streak is None or streak < trigger.notify_after:
        return None
    # A resume begins a new streak, though the old one never recovered.
    if streak == trigger.notify_after or FAILURE not in alerts:
        return "failure"
    return "reminder" if is_time_to_remind(alerts[FAILURE], now) else None


def wants_reminders(trigger: Trigger, state: TriggerState) -> bool:
    """Not where it will not run again by itself, or a person has paused it and so knows."""
    status = status_of(trigger, state)
    running_on = status == "active" or (status == "paused" and state.paused != "paused")
    return running_on and trigger.type != "manual" and state.failures_in_row > 0
