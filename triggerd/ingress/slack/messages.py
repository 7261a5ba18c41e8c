"""Slack's messages: which events are new ones, whom they mention, and which triggers they concern."""

import re
from collections.abc import Collection, Iterable, Mapping
from functools import partial
from typing import Any

from msgspec import Struct

from triggerd.model.definitions.trigger import Trigger
from triggerd.model.fire import Fire, Payload
from triggerd.model.slack import is_channel_id, is_group_id
from triggerd.model.values import lookup, text_at

_NEW_MESSAGE_SUBTYPES = (None, "thread_broadcast", "file_share", "me_message")
_MENTION = re.compile(r"<(?:@|!subteam\^)(\w+)(?:\|[^<>]*)?>[ \t]?")


class SlackMessage(Struct, frozen=True, kw_only=True):
    team_id: str | None
    enterprise_id: str | None
    channel_id: str
    user_id: str | None
    text: str
    ts: str
    thread_ts: str  # its own `ts`, unless it is a reply
    app_user_id: str | None  # as far as the event tells
    is_app_mention: bool

    @property
    def thread(self) -> str:
        return f"{self.channel_id}:{self.thread_ts}"

    @property
    def is_reply(self) -> bool:
        return self.thread_ts != self.ts

    @property
    def mentioned_ids(self) -> set[str]:
        return set(_MENTION.findall(self.text))

    @property
    def mentioned_groups(self) -> set[str]:
        return {mentioned for mentioned in self.mentioned_ids if mentioned.startswith("S")}


class LookedUp(Struct, frozen=True, kw_only=True):
    """What the daemon's own look-ups add to a message."""

    channel_name: str | None = None
    app_user_id: str | None = None
    handles: Mapping[str, str | None] = {}  # of user groups, by id
    channel_ids: frozenset[str] = frozenset()  # configured channels that could have been names


def read_message(body: Any) -> SlackMessage | None:
    """A person's new message. None for every other event."""
    text = partial(text_at, body)
    kind, channel, ts = text("event.type"), text("event.channel"), text("event.ts")
    if text("type") != "event_callback" or kind not in ("message", "app_mention") or not channel or not ts:
        return None
    event = body["event"]
    if event.get("subtype") not in _NEW_MESSAGE_SUBTYPES or event.get("bot_id") or event.get("edited"):
        return None
    installed_by_user = lookup(body, ["authorizations", "0", "is_bot"]) is False
    return SlackMessage(
        team_id=text("team_id", "event.team"),
        enterprise_id=text("enterprise_id", "authorizations.0.enterprise_id"),
        channel_id=channel,
        user_id=text("event.user"),
        text=text("event.text") or "",
        ts=ts,
        thread_ts=text("event.thread_ts") or ts,
        app_user_id=None if installed_by_user else text("authorizations.0.user_id"),
        is_app_mention=kind == "app_mention",
    )


def channel_names(channels: Iterable[str]) -> set[str]:
    """Those of the configured channels that are given by name, as Slack spells them."""
    return {name.strip().removeprefix("#").lower() for name in channels if not is_channel_id(name)}


def handle_names(triggers: Iterable[Trigger]) -> set[str]:
    handles = (trigger.slack_handle for trigger in triggers if trigger.slack_handle)
    return {handle.strip().removeprefix("@").lower() for handle in handles if not is_group_id(handle)}


def concerned(
    message: SlackMessage,
    facts: LookedUp,
    triggers: list[Trigger],
    allowed: Collection[str],
    following: Collection[str] = (),
) -> list[Trigger]:
    """`following` are the slugs of those that have a conversation going in its thread."""

    def covers(channels: Collection[str]) -> bool:
        names = channel_names(channel for channel in channels if channel not in facts.channel_ids)
        return not channels or message.channel_id in channels or facts.channel_name in names

    app = facts.app_user_id or message.app_user_id
    if not covers(allowed) or (app and message.user_id == app):
        return []
    in_scope = [
        t for t in triggers if covers(t.channels) and (t.include_thread_replies or not message.is_reply)
    ]
    posted = [trigger for trigger in in_scope if trigger.type == "slack_message_posted"]
    awaiting = [trigger for trigger in in_scope if trigger.type == "slack_agent_mentioned"]

    ids = message.mentioned_ids
    handles = {facts.handles.get(group) for group in ids}
    if by_handle := [t for t in awaiting if t.slack_handle in ids or handle_names([t]) & handles]:
        return posted + by_handle
    if (message.is_app_mention or app in ids) and (by_app := [t for t in awaiting if not t.slack_handle]):
        return posted + by_app
    return posted + [trigger for trigger in awaiting if trigger.conversation and trigger.slug in following]


def slack_fire(message: SlackMessage, facts: LookedUp, permalink: str | None) -> Fire:
    app = facts.app_user_id or message.app_user_id
    text = _MENTION.sub(lambda found: "" if found[1] == app or found[0][1] == "!" else found[0], message.text)
    slack = {
        "team_id": message.team_id,
        "enterprise_id": message.enterprise_id,
        "channel_name": facts.channel_name,
        "channel_id": message.channel_id,
        "user_id": message.user_id,
        "text": text.strip().replace("&lt;", "<").replace("&gt;", ">").replace("&amp;", "&"),
        "thread_ts": message.thread_ts,
        "event_ts": message.ts,
        "permalink": permalink,
    }
    # Not the event's id: one mention arrives as two events.
    delivery_id = f"{message.team_id}:{message.channel_id}:{message.ts}"
    return Fire(
        source="slack",
        payload=Payload(input=slack, input_name="slack"),
        delivery_id=delivery_id,
        thread=message.thread,
    )
