"""A notifier is a place where people are told things: a mailbox, a channel, a pager."""

from typing import Annotated, Literal

from msgspec import Struct

from triggerd.model.definitions.keys import Key

NotifyEvent = Literal["failure", "recovery", "overdue", "approval", "success", "output"]

DEFAULT_EVENTS: tuple[NotifyEvent, ...] = ("failure", "recovery", "overdue", "approval")


class Notifier(Struct, frozen=True, kw_only=True):
    """A `[notifiers.NAME]` table."""

    url_env: Annotated[str, Key("Name of the secret with its Apprise URL.")]
