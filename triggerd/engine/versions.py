"""Digests that tell whether a definition has changed since it was stored."""

from hashlib import blake2b

import msgspec

from triggerd.model.trigger import Trigger
from triggerd.store.triggers import Version


def _digest(value: object) -> bytes:
    return blake2b(msgspec.json.encode(value), digest_size=12).digest()


def fingerprint_of(trigger: Trigger) -> bytes:
    return _digest(trigger)


def timing_of(trigger: Trigger) -> bytes:
    """Part of the storage format: if this changes, every schedule forgets the slots it missed in the upgrade."""
    zone = None if trigger.interval else trigger.zone
    return _digest([trigger.enabled, trigger.cron, trigger.interval, trigger.at, zone, trigger.sha])


def version_of(trigger: Trigger) -> Version:
    return Version(trigger.slug, fingerprint_of(trigger), timing_of(trigger), trigger.run_limit)
