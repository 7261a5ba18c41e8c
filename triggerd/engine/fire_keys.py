"""The keys by which a fire is known as a repeat, or as part of a burst."""

from hashlib import blake2b
from typing import NamedTuple

from triggerd.model.fire import Fire, variables
from triggerd.model.templates import missing_variables, render
from triggerd.model.text import shorten
from triggerd.model.trigger import Trigger
from triggerd.model.vocabulary import AUTOMATIC
from triggerd.store.dedupe import DedupeKey

DEDUPE_WINDOW = 3 * 86400.0
MANUAL_DEDUPE_WINDOW = 15 * 60.0


class FireKeys(NamedTuple):
    dedupe: list[DedupeKey]
    debounce: bytes | None
    templated: bool  # one of the user's own templates went into them
    warning: str | None  # about a variable that this fire lacks


def keys_of(trigger: Trigger, fire: Fire, now: float) -> FireKeys:
    automatic = fire.source in AUTOMATIC
    window = trigger.dedupe_window
    if window is None:
        window = DEDUPE_WINDOW if automatic else MANUAL_DEDUPE_WINDOW
    # Trying an event's trigger by hand must not use up a real event's key.
    keyed_by_hand = trigger.type == "manual" and fire.source != "replay" and not fire.delivery_id
    debounces = bool(trigger.debounce) and automatic
    templates = {
        "dedupe_key": trigger.dedupe_key if automatic or keyed_by_hand else None,
        "debounce_key": trigger.debounce_key if debounces else None,
    }
    rendered, warnings = {}, []
    if any(templates.values()):
        names = variables(trigger, fire.payload, fire.source, now)
        for key, template in templates.items():
            rendered[key] = render(template or "", names)
            if missing := missing_variables(template or "", names):
                unused = key == "dedupe_key" and not rendered[key].strip()
                effect = "it is empty and is not used" if unused else "different fires may count as the same"
                warnings.append(f"{key}: a fire had no {shorten(', '.join(missing), 200)}, so {effect}.")
    dedupe = []
    # `dedupe_key = ""` asks for every repeat to run. Slack's are not repeats: one message comes in several forms.
    ignores_ids = trigger.dedupe_key == "" and automatic and fire.source != "slack"
    if fire.delivery_id and fire.delivery_id.strip() and not ignores_ids:
        dedupe.append(DedupeKey(digest_of(fire.delivery_id), "id", window, covers_skips=automatic))
    if rendered.get("dedupe_key", "").strip():
        dedupe.append(DedupeKey(digest_of(rendered["dedupe_key"]), "template", window, covers_skips=False))
    debounce = digest_of(rendered.get("debounce_key", "")) if debounces else None
    return FireKeys(dedupe, debounce, bool(rendered), " ".join(warnings) or None)


def digest_of(key: str) -> bytes:
    return blake2b(key.encode(errors="replace"), digest_size=16).digest()
