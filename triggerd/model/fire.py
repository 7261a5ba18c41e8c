"""A fire is one occurrence. Every source makes one, and nothing else."""

from typing import Any

import msgspec
from msgspec import Struct

from triggerd.model.bodies.raw import RawBody
from triggerd.model.definitions.trigger import API, Trigger
from triggerd.model.times import iso
from triggerd.model.values import keep_text, with_defaults
from triggerd.model.vocabulary import Source

MAX_DEPTH = 8


class Payload(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """What a fire carries. It is stored with the run, and a replay is given it again."""

    input: Any = None
    input_name: str | None = None  # the input's second name in templates: body, slack, deploy or row
    context: dict[str, Any] = {}  # further template variables: headers, query, cron, message, table
    body: RawBody | None = None  # a webhook has this in place of `input`
    continues: str | None = None  # the key of a conversation, to which its message is the whole prompt

    @property
    def value(self) -> Any:
        """The input, however it is held."""
        return self.input if self.body is None else self.body.value

    def prompt_under(self, trigger: Trigger) -> str | None:
        """The template that applies."""
        return None if self.continues else trigger.prompt


_PAYLOADS = msgspec.json.Decoder(Payload, float_hook=keep_text)


def read_payload(stored: bytes) -> Payload:
    return _PAYLOADS.decode(stored)


class Fire(Struct, frozen=True, kw_only=True):
    source: Source
    payload: Payload = Payload()
    delivery_id: str | None = None
    scheduled_at: float | None = None
    catch_up: bool = False  # a slot that was missed, so it waits its turn whatever `overlap` says
    thread: str | None = None  # at the source; its later messages continue the conversation that this joins
    actor: str | None = None
    caller: str | None = None  # as proved
    parent_id: int | None = None
    awaited: bool = False  # the parent is blocked on it, and lends it its slots
    depth: int = 0
    from_a_run: bool = False  # by hand as far as its source goes, but no person's
    doubt: str | None = None  # why it needs approval, whatever its trigger says
    unwanted: str | None = None  # why its source has it skipped, like one that the filter stops
    subject: str | None = None  # what it is about, from a source whose events can come out of order
    occurred_at: float | None = None  # if that was not just now
    conversation: str | None = None  # the key, where its source knows better than the trigger's template

    @property
    def needs_approval(self) -> bool:
        return self.doubt is not None


def variables(trigger: Trigger, payload: Payload, source: Source, fired_at: float) -> dict[str, Any]:
    """What templates and filters can see before there is a run."""
    names = {
        **payload.context,
        "trigger": {
            "slug": trigger.slug,
            "name": trigger.display_name,
            "type": trigger.type,
            "created_by": trigger.created_by,
            "kind": "api" if trigger.defined_in == API else "file",
        },
        "fired_at": iso(fired_at),
        "source": source,
        "input": with_defaults(payload.input, trigger.input),
    }
    if payload.input_name:
        names[payload.input_name] = payload.input
    if payload.input_name == "body":
        names["raw_body"] = payload.input  # a fire by hand has no bytes, so its JSON stands in
    return with_body(names, payload.body)


def with_body(names: dict[str, Any], body: RawBody | None) -> dict[str, Any]:
    """A copy of the variables, with those that a webhook's body gives."""
    if body is None:
        return dict(names)
    given = with_defaults(body.value, names.get("input"))
    return names | {"input": given, "body": body.value, "form": body.form, "raw_body": body}
