"""Digests that tell whether a definition has changed since it was stored."""

from hashlib import blake2b
from itertools import compress
from operator import is_not

import msgspec
from msgspec.structs import astuple

from triggerd.model.definitions.trigger import Trigger
from triggerd.model.state import origin_of
from triggerd.store.queries.triggers import Version

_DEFAULTS = astuple(Trigger(slug=""))  # compared here, as `omit_defaults` goes by identity alone
_FIELDS = list(zip(Trigger.__struct_fields__, _DEFAULTS, strict=True))


def _digest(value: object) -> bytes:
    return blake2b(msgspec.json.encode(value), digest_size=12).digest()


def fingerprint_of(trigger: Trigger) -> bytes:
    """Defaults are left out, so that a release with a new key edits no trigger."""
    written = []
    for name, default in compress(_FIELDS, map(is_not, astuple(trigger), _DEFAULTS)):
        value = getattr(trigger, name)
        if value != default or type(value) is not type(default):  # 1,000 runs are not 1,000 seconds
            written.append((name, value))
    return _digest(written)


def timing_of(trigger: Trigger) -> bytes:
    """Part of the storage format: if this changes, every schedule forgets the slots it missed in the upgrade."""
    if not trigger.is_schedule:
        return _digest([trigger.sha])
    zone = None if trigger.interval else trigger.zone
    return _digest([trigger.enabled, trigger.cron, trigger.interval, trigger.at, zone])


def lane_of(trigger: Trigger) -> str:
    """Where one trigger in a lane waits for its agent, so do all the others."""
    return f"{trigger.wake_mode} {trigger.agent_name or f'of {trigger.slug}'}"


def lanes_of_agent(name: str) -> list[str]:
    return [lane_of(Trigger(slug="", agent=name, wake_mode=mode)) for mode in ("now", "idle")]


def version_of(trigger: Trigger) -> Version:
    return Version(
        slug=trigger.slug,
        origin=origin_of(trigger),
        fingerprint=fingerprint_of(trigger),
        timing=timing_of(trigger),
        run_limit=trigger.run_limit,
        lane=lane_of(trigger),
        zone=trigger.zone,
        replies_to=trigger.listens_to if trigger.reply else None,
        on_success=trigger.on_success,
        conversation_idle=trigger.conversation_idle if trigger.conversation else None,
    )
