"""What a run may ask of the daemon, beyond reading its own record."""

from typing import cast

from msgspec import Struct

from triggerd.model.errors import PermissionDenied
from triggerd.model.text import quoted
from triggerd.model.wire import RunJson

_OUTLINE = (
    "id",
    "trigger",
    "source",
    "status",
    "reason",
    "attempt",
    "created_at",
    "started_at",
    "finished_at",
)


class Grant(Struct, frozen=True):
    may_fire: tuple[str, ...] = ()
    may_schedule: bool = False
    fires_any: bool = False  # for a job on a worker that would have had the control socket on this host

    def __bool__(self) -> bool:
        return bool(self.may_fire or self.may_schedule)

    def __and__(self, other: "Grant") -> "Grant":
        slugs = tuple(slug for slug in dict.fromkeys(self.may_fire) if slug in other.may_fire)
        slugs = other.may_fire if self.fires_any else slugs
        return Grant(slugs, self.may_schedule and other.may_schedule)

    def check_fire(self, slug: str) -> None:
        if slug not in self.may_fire:
            listed = f"lists only {', '.join(self.may_fire)}" if self.may_fire else "lists nothing"
            raise PermissionDenied(f"may_fire: this run may not fire {quoted(slug)}; the key {listed}.")


def without_results(run: RunJson) -> RunJson:
    """Where a run's fire repeats someone else's, it learns only how that went."""
    blank: dict[str, object] = {
        key: [] if isinstance(value, list) else None for key, value in run.items() if key not in _OUTLINE
    }
    return cast(RunJson, {**run, **blank})
