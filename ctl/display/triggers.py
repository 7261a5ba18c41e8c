"""One trigger, in a sentence or in full."""

from __future__ import annotations

import shlex
from typing import TYPE_CHECKING, Any

from ctl.display.clock import dated, full_time, moment, zone_named
from ctl.display.screen import Screen
from ctl.display.spans import BOLD, DIM, RED, Span, Text
from ctl.display.table import show_fields
from ctl.display.words import as_json, mark, outcome, state, total_cost

if TYPE_CHECKING:
    from triggerd.model.wire import ChangeJson, TriggerJson

_IN_THE_HEADING = ("slug", "name", "description")


def announce(screen: Screen, verb: str, trigger: TriggerJson) -> None:
    """Say what was done, and what the trigger will do next."""
    when = "" if trigger["type"] == "once" else f": {trigger['when']}"
    screen.say(f"{verb} ", Span(trigger["slug"], BOLD), f"{when}.")
    if trigger["status"] != "active":
        screen.say("It is ", _state(trigger), ".")
    elif at := trigger["next_run_at"]:
        zone = zone_named(trigger["timezone"])
        screen.say("It fires on " if trigger["type"] == "once" else "It fires next on ", dated(at, zone), ".")
        if moment(at).utcoffset() != moment(at, zone).utcoffset():
            screen.say(Span(f"That is {full_time(at)} here.", DIM))
    elif trigger["url"]:
        screen.hint("URL", trigger["url"])


def show_trigger(screen: Screen, trigger: TriggerJson) -> None:
    zone = zone_named(trigger["timezone"])
    last, recent = trigger["last_status"], trigger["recent"]
    limited = trigger.get("rate_limited_until")
    screen.say(Span(trigger["slug"], BOLD), f"  {trigger['name']}" * (trigger["name"] != trigger["slug"]))
    screen.paragraphs(trigger["description"] or "", indent=2)
    screen.line()
    show_fields(
        screen,
        [
            ("Status", _state(trigger)),
            ("Held", limited and f"by its provider's rate or usage limit, until {dated(limited, zone)}"),
            ("When", trigger["when"]),
            ("URL", trigger["url"]),
            ("Next run", dated(trigger["next_run_at"], zone)),
            ("Last run", [dated(trigger["last_run_at"], zone), "  ", outcome(last)] if last else "never"),
            ("Overdue", _overdue(trigger)),
            ("Recent", [*map(mark, recent), Span("  oldest first", DIM)] if len(recent) > 1 else None),
            ("Last refusal", _refusal(trigger)),
            ("Notifies", ", ".join(trigger.get("notifiers", ()))),
            ("Runs", _counts(trigger)),
            ("Duplicates", f"{trigger['duplicates']:,} dropped" if trigger.get("duplicates") else None),
            ("Cost", total_cost(trigger["cost_usd"], trigger["cost_today_usd"])),
            (
                "Defined in",
                "the daemon, through the API" if trigger["defined_in"] == "api" else trigger["defined_in"],
            ),
            ("Deleted", dated(trigger["deleted_at"], zone)),
        ],
    )
    screen.line()
    screen.line(Span("Keys", BOLD))
    show_fields(screen, [(key, _value(key, value)) for key, value in _keys(trigger).items()])


def show_changes(screen: Screen, changes: list[ChangeJson]) -> None:
    if changes:
        screen.line()
        screen.line(Span("Changes", BOLD))
        show_fields(
            screen, [(each["change"], f"by {each['caller']}, {full_time(each['at'])}") for each in changes]
        )


def _state(trigger: TriggerJson) -> Text:
    reason = trigger["status_reason"]
    return [state(trigger["status"]), f" ({reason})" if reason else ""]


def _overdue(trigger: TriggerJson) -> Text | None:
    if not trigger.get("overdue"):
        return None
    last = dated(trigger["last_success_at"], zone_named(trigger["timezone"]))
    return [
        Span(f"no success for {trigger['expect_every']}", RED),
        ["; the last was on ", last] if last else "",
    ]


def _refusal(trigger: TriggerJson) -> str | None:
    if not (refusal := trigger.get("last_refusal")):
        return None
    at, client = dated(refusal["at"], zone_named(trigger["timezone"])), refusal["client"]
    lines = [f"{at}, from {client}" if client else at, f"{refusal['http_status']}: {refusal['message']}"]
    if refusal["cause"]:
        lines.append(f"Likely cause: {refusal['cause']}")
    if refusal["accepted_since"]:
        lines.append("A delivery has been accepted since.")
    return "\n".join(lines)


def _counts(trigger: TriggerJson) -> str:
    unfinished = [(trigger["running"], "running"), (trigger["queued"], "queued")]
    return ", ".join([f"{trigger['run_count']:,}", *(f"{n:,} {word}" for n, word in unfinished if n)])


def _keys(trigger: TriggerJson) -> dict[str, Any]:
    """The config keys, less those that are at their defaults."""
    from triggerd.config.fields import fields_of  # these bring in msgspec
    from triggerd.config.writing import written
    from triggerd.model.definitions.trigger import TriggerKeys

    values: dict[str, Any] = dict(trigger)
    values.setdefault("sandbox", trigger.get("agent_sandbox"))
    return {
        name: values[name]
        for name, field in fields_of(TriggerKeys).items()
        if name not in _IN_THE_HEADING
        and values.get(name) not in (None, [])
        and (name == "type" or field.default is None or values[name] != written(field.default, field))
    }


def _value(key: str, value: Any) -> str:
    if isinstance(value, str):
        return value
    if key == "sandbox" and isinstance(value, dict):
        return "\n".join(f"{name}: {_value(name, given) or 'none'}" for name, given in value.items())
    if key == "input" or not isinstance(value, list):
        return as_json(value)
    if key in ("command", "gate"):
        return shlex.join(value)
    return ("\n" if key == "cron" else ", ").join(value)
