"""From a request's body to a trigger's keys. Pure."""

from collections.abc import Collection
from typing import Any

from triggerd.config.fields import fields_of
from triggerd.config.spellings import canonical_key, canonical_keys, snake_case
from triggerd.config.writing import shown_keys, trigger_keys
from triggerd.model.definitions.trigger import Trigger, TriggerKeys
from triggerd.model.errors import InvalidRequest, did_you_mean
from triggerd.model.text import quoted
from triggerd.model.wire import TriggerJson

KEYS = frozenset(TriggerKeys.__struct_fields__)
# What an answer adds to a trigger's keys. It is ignored on the way in, so an answer can be sent back.
READ_ONLY = frozenset(TriggerJson.__annotations__) - KEYS
_TIMES = {"cron", "interval", "at"}
_WORK = {"agent", "command", "handler"}
_PROMPTS = {"prompt", "prompt_file"}
_SECRETS = {"secret_env", "secret_file", "secret_hash", "pending"}


def split_mask(body: dict[str, Any], in_query: str) -> tuple[dict[str, Any], list[str]]:
    """The body without its `update_mask`, and the keys that the mask names there or in the query."""
    masks = [value for key, value in body.items() if snake_case(key) == "update_mask"]
    given = [names for mask in (in_query, *masks) if (names := _mask_names(mask))]
    if len({frozenset(map(canonical_key, names)) for names in given}) > 1:
        raise InvalidRequest("update_mask: it is given twice, with different keys; keep one of them.")
    rest = {key: value for key, value in body.items() if snake_case(key) != "update_mask"}
    return rest, given[0] if given else []


def _mask_names(mask: Any) -> list[str]:
    if isinstance(mask, dict) and mask.keys() <= {"paths"}:  # a FieldMask, as protobuf libraries write it
        mask = mask.get("paths")
    names = mask.split(",") if isinstance(mask, str) else [] if mask is None else mask
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InvalidRequest('update_mask: write it as "cron,prompt", or as a list of keys.')
    return [name.strip().removeprefix("trigger.") for name in names if name.strip()]


def written_keys(body: dict[str, Any]) -> dict[str, Any]:
    if isinstance(inner := body.get("trigger"), dict):  # as in an answer
        body = inner | {key: value for key, value in body.items() if key != "trigger"}
    keys = {key: value for key, value in canonical_keys(body).items() if key not in READ_ONLY}
    if "status" in body and not keys:
        raise InvalidRequest("status: it cannot be set; use the pause and resume routes, or `enabled`.")
    return keys


def merged_keys(old: Trigger, given: dict[str, Any], mask: Collection[str]) -> dict[str, Any]:
    """The keys after an update. A key that the mask names and the body lacks is reset."""
    if mask:
        names = [canonical_key(name) for name in mask]
        if name := min(set(names) - KEYS, default=None):
            raise InvalidRequest(
                f"update_mask: {quoted(name)} is not a trigger's key.{did_you_mean(name, KEYS)}"
            )
        given = {name: given.get(name) for name in names}
    if given.get("slug", old.slug) != old.slug:
        raise InvalidRequest(
            "slug: it cannot be changed; create a trigger with the new one and delete this one."
        )
    keys, shown = trigger_keys(old), shown_keys(old)
    # Sent back from an answer: a default must stay a default, and `env` holds only the names.
    echoed = given.keys() >= shown.keys()
    given = {key: value for key, value in given.items() if not (echoed and shown.get(key, ...) == value)}
    # One way of saying when, what, or with which secret replaces another.
    if old.secret_hash:
        keys["auth"] = old.scheme  # which only the hash implied
    for group in (_TIMES, _WORK, _PROMPTS, _SECRETS):
        if chosen := {key for key in group & given.keys() if given[key]}:
            keys = {key: value for key, value in keys.items() if key not in group - chosen}
    if old.is_schedule and any(given.get(key) is not None for key in _TIMES):
        del keys["type"]
    if isinstance(kind := given.get("type"), str):  # what only the old type had goes with it
        fields = fields_of(TriggerKeys)
        keys = {key: value for key, value in keys.items() if fields[key].applies_to(kind.strip().lower())}
    return {key: value for key, value in (keys | given).items() if value is not None}
