"""Refusals that only the public listener makes, and the reason that each is counted under."""

from collections.abc import Iterable

from triggerd.engine.engine import Receipt
from triggerd.model import errors


class SwitchedOff(errors.TriggersDisabled):
    status = 503  # unlike the control API's 500, this makes a sender try again

    def __init__(self) -> None:
        super().__init__("triggers are switched off: [daemon] has enabled = false")


class QueueFull(errors.Unavailable):
    def __init__(self) -> None:
        super().__init__("the trigger's queue is full; send it again later, or raise max_queued")


# These become label values of a metric, so the set is small and fixed.
_REASONS: dict[type[errors.TriggerdError], str] = {
    errors.InvalidRequest: "malformed",
    errors.Unauthorized: "unauthorized",
    errors.NotFound: "not_found",
    errors.WrongMethod: "wrong_method",
    errors.BodyTooSlow: "too_slow",
    errors.SecretUnset: "secret_unset",
    errors.BodyTooLarge: "too_large",
    errors.RateLimited: "rate_limited",
    errors.TriggersDisabled: "disabled",
    QueueFull: "queue_full",
}


def reason_for(error: errors.TriggerdError) -> str:
    return next((reason for kind, reason in _REASONS.items() if isinstance(error, kind)), "unavailable")


def check_room(receipts: Iterable[Receipt]) -> None:
    if any(receipt.reason == "queue_full" for receipt in receipts):
        raise QueueFull
