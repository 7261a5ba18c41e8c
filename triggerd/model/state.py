"""What is remembered about a trigger between its fires."""

from datetime import datetime
from typing import Literal
from zoneinfo import ZoneInfo

from msgspec import Struct

from triggerd.model.definitions.trigger import API, Trigger
from triggerd.model.times import parse_time
from triggerd.model.vocabulary import Status, TriggerStatus

Origin = Literal["file", "api"]


class TriggerState(Struct, frozen=True):
    slug: str
    id: int = 0  # its identity; a later trigger of the same slug has another
    origin: Origin = "file"
    holds_slug: int = 1
    present: int = 1
    purging: int = 0
    timing: bytes = b""
    created_at: float = 0
    updated_at: float = 0
    # Of its definition, for a run that ends while that is gone or does not load.
    zone: str = "UTC"
    replies_to: str | None = None
    on_success: str | None = None
    sponsor_id: int | None = None  # of a follow-up: the trigger that began it, whose budgets it uses
    over_since: float | None = None  # when it was found finished or gone, with no run open
    conversation_idle: float | None = None
    paused: str | None = None  # why
    anchor: float = 0
    cursor: float = 0
    last_slot: float | None = None  # the newest that was admitted
    fired: bytes | None = None  # JSON: the first and last slot of each unbroken stretch that fired
    corrected_at: float | None = None  # when the cursor last followed a clock that was set back
    boot_id: str | None = None  # of the last boot for which @reboot fired
    turn: int = 0
    day: str | None = None
    day_runs: int = 0
    day_cost: float = 0
    admitted_at: float | None = None
    counted_runs: int = 0
    waiting: int = 0  # queued, due or not
    waiting_bytes: int = 0
    in_line: int = 0  # queued and due
    promised: int = 0  # in line and never started, so not yet among the day's runs
    running: int = 0
    duplicates: int = 0
    key_warning: str | None = None
    run_count: int = 0
    cost_usd: float = 0
    last_run_at: float | None = None
    last_status: Status | None = None
    last_success_at: float | None = None
    failures_in_row: int = 0
    skips_in_row: int = 0
    recent: str = ""
    kept: int = 0
    kept_skipped: int = 0

    def budget_day(self, now: float) -> str:
        """Today, unless tomorrow had begun before a change of clock or zone: no budget renews by going back."""
        today = day_of(now, self.zone)
        return self.day if self.day and today < self.day <= day_of(now + 86400, self.zone) else today

    def spent_today(self, now: float) -> tuple[int, float]:
        """The runs started and the dollars spent."""
        return (self.day_runs, self.day_cost) if self.budget_day(now) == self.day else (0, 0.0)

    def has_used_up(self, run_limit: int | None) -> bool:
        return run_limit is not None and self.counted_runs >= run_limit

    @property
    def recent_outcomes(self) -> list[Status]:
        return [_LETTERS[letter] for letter in self.recent]


_LETTERS: dict[str, Status] = {
    "c": "completed", "f": "failed", "t": "timed_out", "x": "cancelled", "i": "interrupted", "s": "skipped",
}  # fmt: skip


def day_of(instant: float, zone: str) -> str:
    return datetime.fromtimestamp(instant, ZoneInfo(zone)).date().isoformat()


def origin_of(trigger: Trigger) -> Origin:
    return "api" if trigger.defined_in == API else "file"


def one_shot_time(trigger: Trigger) -> float | None:
    return round(parse_time(trigger.at, ZoneInfo(trigger.zone)), 3) if trigger.at else None


def overdue_at(trigger: Trigger, state: TriggerState) -> float | None:
    """When it becomes overdue, or became so, unless a run completes."""
    return trigger.expect_every and (state.last_success_at or state.created_at) + trigger.expect_every


def is_overdue(trigger: Trigger, state: TriggerState, now: float) -> bool:
    return (deadline := overdue_at(trigger, state)) is not None and now >= deadline


def status_of(trigger: Trigger, state: TriggerState) -> TriggerStatus:
    if not trigger.enabled:
        return "disabled"
    at = one_shot_time(trigger)
    if state.has_used_up(trigger.run_limit) or (at is not None and state.cursor >= at):
        return "finished"
    return "paused" if state.paused else "active"
