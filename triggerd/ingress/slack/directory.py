"""The daemon's own cached pairing of Slack's ids with names. Names in an event are never believed."""

from collections.abc import Callable
from contextlib import suppress

import trio

from triggerd.ingress.slack.messages import Facts, Message
from triggerd.ingress.slack.web_api import Refused, Unreachable, WebApi
from triggerd.model.text import quoted
from triggerd.model.values import text_at

FRESH_FOR = 600.0  # how long a renamed channel or group goes unnoticed
PERMALINK_WAIT = 5.0


class Directory:
    """Good for one token. A refusal is reported and leaves its fact unknown; other errors are raised."""

    def __init__(self, api: WebApi, report: Callable[[str], None]) -> None:
        self.api = api
        self._report = report
        self._app_user_id: str | None = None
        self._team_url: str | None = None
        self._identified = False
        self._channels: dict[str, tuple[str | None, float]] = {}  # name and expiry, by id
        self._handles: dict[str, str | None] = {}  # None: mentioned, but not in the last listing
        self._handles_expire = 0.0

    def cached(self, message: Message, *, with_handles: bool) -> Facts | None:
        """The facts, if none of them needs a call."""
        if (
            self._identified
            and self._knows_channel(message)
            and (not with_handles or self._knows_groups(message))
        ):
            return self.known(message)
        return None

    def known(self, message: Message) -> Facts:
        """Whatever is at hand, however old."""
        name, _ = self._channels.get(message.channel_id, (None, 0))
        return Facts(channel_name=name, app_user_id=self._app_user_id, handles=self._handles)

    async def look_up(self, message: Message, *, with_handles: bool) -> Facts:
        if not self._identified:
            await self.identify()
        if not self._knows_channel(message):
            await self._fetch_channel(message.channel_id)
        if with_handles and not self._knows_groups(message):
            with suppress(Refused):
                await self.list_handles()
                self._handles = dict.fromkeys(message.mentioned_groups) | self._handles
        return self.known(message)

    async def identify(self) -> None:
        answer = await self.api.get("auth.test")
        self._app_user_id, self._team_url = text_at(answer, "user_id"), text_at(answer, "url")
        self._identified = True

    async def list_channels(self) -> set[str]:
        async def fetch(types: str) -> dict[str, str]:
            return await self.api.names(
                "conversations.list", "channels", "name", types=types, exclude_archived="true", limit="200"
            )

        try:
            names = await fetch("public_channel,private_channel")
        except Refused:  # private channels need a scope that most apps can do without
            names = await fetch("public_channel")
        expires = trio.current_time() + FRESH_FOR
        self._channels |= {channel_id: (name, expires) for channel_id, name in names.items()}
        return set(names.values())

    async def list_handles(self) -> set[str]:
        try:
            handles = await self.api.names("usergroups.list", "usergroups", "handle")
        except Refused as error:
            self._report(str(error))
            raise
        self._handles, self._handles_expire = dict(handles), trio.current_time() + FRESH_FOR
        return set(handles.values())

    async def permalink(self, message: Message) -> str | None:
        """A link is not worth holding an event back for, so failing that, it is put together here."""
        method = "chat.getPermalink"
        if not self.api.is_limited(method):
            with suppress(Refused, Unreachable), trio.move_on_after(PERMALINK_WAIT):
                answer = await self.api.get(method, channel=message.channel_id, message_ts=message.ts)
                return text_at(answer, "permalink")
        return (
            self._team_url
            and f"{self._team_url.rstrip('/')}/archives/{message.channel_id}/p{message.ts.replace('.', '')}"
        )

    def _knows_channel(self, message: Message) -> bool:
        _, expires = self._channels.get(message.channel_id, (None, 0))
        is_direct = message.channel_id.startswith("D")  # and so has no name
        return is_direct or expires > trio.current_time()

    def _knows_groups(self, message: Message) -> bool:
        groups = message.mentioned_groups
        return not groups or (groups <= self._handles.keys() and self._handles_expire > trio.current_time())

    async def _fetch_channel(self, channel_id: str) -> None:
        try:
            answer = await self.api.get("conversations.info", channel=channel_id)
        except Refused as error:
            self._channels.pop(channel_id, None)
            self._report(f"the name of channel {quoted(channel_id)} is unknown: {error}")
        else:
            self._channels[channel_id] = text_at(answer, "channel.name"), trio.current_time() + FRESH_FOR
