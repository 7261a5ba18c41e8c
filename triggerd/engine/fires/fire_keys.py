"""The keys by which a fire is known as a repeat, or as part of a burst or a conversation."""

from hashlib import blake2b
from typing import NamedTuple

from triggerd.model.definitions.trigger import Trigger
from triggerd.model.fire import Fire, variables
from triggerd.model.templates import missing_variables, render
from triggerd.model.text import printable, shorten
from triggerd.model.vocabulary import AUTOMATIC
from triggerd.store.queries.dedupe import DedupeKey

DEDUPE_WINDOW = 3 * 86400.0
MANUAL_DEDUPE_WINDOW = 15 * 60.0
MAX_CONVERSATION_KEY = 200


class FireKeys(NamedTuple):
    dedupe: list[DedupeKey]
    debounce: bytes | None
    conversation: str | None
    templated: bool  # one of the user's own templates went into them
    warning: str | None  # about a variable that this fire lacks


def keys_of(trigger: Trigger, fire: Fire, now: float) -> FireKeys:
    automatic = fire.source in AUTOMATIC
    window = trigger.dedupe_window
    if window is None:
        window = DEDUPE_WINDOW if automatic else MANUAL_DEDUPE_WINDOW
    # Trying an event's trigger by hand must not use up a real event's key.
    repeats_input = fire.source == "replay" or fire.payload.continues
    keyed_by_hand = trigger.type == "manual" and not repeats_input and not fire.delivery_id
    debounces = bool(trigger.debounce) and automatic
    templates = {
        "dedupe_key": trigger.dedupe_key if automatic or keyed_by_hand else None,
        "debounce_key": trigger.debounce_key if debounces else None,
        "conversation": None if fire.payload.continues else trigger.conversation,
    }
    rendered, warnings = {}, []
    if any(templates.values()):
        names = variables(trigger, fire.payload, fire.source, now)
        for key, template in templates.items():
            rendered[key] = render(template or "", names)
            if missing := missing_variables(template or "", names):
                unused = key == "dedupe_key" and not rendered[key].strip()
                effect = "it is empty and is not used" if unused else "different fires may count as the same"
                if key == "conversation":  # what is left of the key would put strangers into one
                    rendered[key], effect = "", "it is part of no conversation"
                warnings.append(f"{key}: a fire had no {shorten(', '.join(missing), 200)}, so {effect}.")
    apart = "\0unapproved\0" if fire.needs_approval else ""  # a stranger's fire takes no member's place
    dedupe = []
    # `dedupe_key = ""` asks for every repeat to run. Slack's are not repeats: one message comes in several forms.
    ignores_ids = trigger.dedupe_key == "" and automatic and fire.source != "slack"
    if fire.delivery_id and fire.delivery_id.strip() and not ignores_ids:
        dedupe.append(DedupeKey(digest_of(fire.delivery_id), "id", window, covers_skips=automatic))
    if rendered.get("dedupe_key", "").strip():
        dedupe.append(
            DedupeKey(digest_of(apart + rendered["dedupe_key"]), "template", window, covers_skips=False)
        )
    continues = fire.payload.continues if trigger.conversation else None
    known = fire.conversation if trigger.conversation else None
    conversation = continues or known or _conversation_key(rendered.get("conversation", ""))
    within = f"{conversation}\0" if conversation and trigger.overlaps_by_conversation else ""
    debounce = digest_of(apart + within + rendered.get("debounce_key", "")) if debounces else None
    return FireKeys(dedupe, debounce, conversation, bool(rendered), " ".join(warnings) or None)


def _conversation_key(rendered: str) -> str | None:
    """Fit to show and to put in a variable, and still different for each text."""
    key = rendered.strip()
    if len(key) > MAX_CONVERSATION_KEY or printable(key) != key:
        return f"{printable(key[:100])[:100]}…{digest_of(key).hex()}"
    return key or None


def digest_of(key: str) -> bytes:
    return blake2b(key.encode(errors="replace"), digest_size=16).digest()
