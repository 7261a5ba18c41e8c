"""The daemon's own cached pairing of Slack's ids with names. Names in an event are never believed."""

from collections.abc import Callable, Iterable
from contextlib import suppress

import trio

from triggerd.ingress.slack.messages import LookedUp, SlackMessage
from triggerd.ingress.slack.web_api import Refused, Unreachable, WebApi
from triggerd.model.slack import may_be_an_id
from triggerd.model.text import quoted
from triggerd.model.values import text_at

FRESH_FOR = 600.0  # how long a renamed channel or group goes unnoticed
PERMALINK_WAIT = 5.0


class Directory:
    """Good for one token. A refusal is reported and leaves its fact unknown; other errors are raised."""

    def __init__(
        self, api: WebApi, report: Callable[[str], None], configured: Callable[[], Iterable[str]]
    ) -> None:
        """`configured` gives the channels that the config names."""
        self._configured = configured
        self.api = api
        self._report = report
        self._app_user_id: str | None = None
        self._team_url: str | None = None
        self._identified = False
        self._channels: dict[str, tuple[str | None, float]] = {}  # name and expiry, by id
        self._is_channel_id: dict[str, bool] = {}
        self._is_org_wide = False
        # Handles by id, with their expiry, by workspace. None: mentioned, but not in the last listing.
        self._handles: dict[str | None, tuple[dict[str, str | None], float]] = {}

    def cached(self, message: SlackMessage, *, with_handles: bool) -> LookedUp | None:
        """The facts, if none of them needs a call."""
        if (
            self._identified
            and self._knows_channel(message)
            and not self._in_doubt()
            and (not with_handles or self._knows_groups(message))
        ):
            return self.known(message)
        return None

    def known(self, message: SlackMessage) -> LookedUp:
        """Whatever is at hand, however old."""
        name, _ = self._channels.get(message.channel_id, (None, 0))
        return LookedUp(
            channel_name=name,
            app_user_id=self._app_user_id,
            handles=self._handles_of(message.team_id)[0],
            channel_ids=self.channel_ids,
        )

    @property
    def channel_ids(self) -> frozenset[str]:
        return frozenset(channel for channel, is_id in self._is_channel_id.items() if is_id)

    async def look_up(self, message: SlackMessage, *, with_handles: bool) -> LookedUp:
        if not self._identified:
            await self.identify()
        await self.tell_ids_from_names()
        if not self._knows_channel(message):
            await self._fetch_channel(message.channel_id)
        if with_handles and not self._knows_groups(message):
            with suppress(Refused):
                handles = await self._fetch_handles(message.team_id)
                handles |= dict.fromkeys(message.mentioned_groups - handles.keys())
        return self.known(message)

    async def identify(self) -> None:
        answer = await self.api.get("auth.test")
        self._app_user_id, self._team_url = text_at(answer, "user_id"), text_at(answer, "url")
        self._is_org_wide = answer.get("is_enterprise_install") is True
        self._identified = True

    async def tell_ids_from_names(self) -> None:
        """Or anyone could make a channel whose name is the id of an allowed one."""
        for channel in self._in_doubt():
            try:
                await self._fetch_name(channel)
                self._is_channel_id[channel] = True
            except Refused as error:
                self._is_channel_id[channel] = "channel_not_found" not in str(error)

    async def list_channels(self) -> set[str]:
        async def fetch(types: str, team_id: str | None) -> dict[str, str]:
            arguments = {"types": types, "exclude_archived": "true", "limit": "200"} | _within(team_id)
            return await self.api.names("conversations.list", "channels", "name", **arguments)

        names: dict[str, str] = {}
        for team_id in await self._workspaces():
            try:
                names |= await fetch("public_channel,private_channel", team_id)
            except Refused:  # private channels need a scope that most apps can do without
                names |= await fetch("public_channel", team_id)
        expires = trio.current_time() + FRESH_FOR
        self._channels |= {channel_id: (name, expires) for channel_id, name in names.items()}
        return set(names.values())

    async def list_handles(self) -> set[str]:
        """The groups' handles and ids, in lower case."""
        listings = [await self._fetch_handles(team_id) for team_id in await self._workspaces()]
        return {str(word).lower() for handles in listings for pair in handles.items() for word in pair}

    async def _workspaces(self) -> Iterable[str | None]:
        """With an organisation's token, each listing must say which workspace it is of."""
        return await self.api.names("auth.teams.list", "teams", "id") if self._is_org_wide else [None]

    async def _fetch_handles(self, team_id: str | None) -> dict[str, str | None]:
        try:
            listed = await self.api.names("usergroups.list", "usergroups", "handle", **_within(team_id))
        except Refused as error:
            self._report(str(error))
            raise
        handles: dict[str, str | None] = dict(listed)
        self._handles[team_id if self._is_org_wide else None] = handles, trio.current_time() + FRESH_FOR
        return handles

    async def permalink(self, message: SlackMessage) -> str | None:
        """A link is not worth holding an event back for, so failing that, it is put together here."""
        method = "chat.getPermalink"
        if not self.api.is_limited(method):
            with suppress(Refused, Unreachable), trio.move_on_after(PERMALINK_WAIT):
                answer = await self.api.get(method, channel=message.channel_id, message_ts=message.ts)
                return text_at(answer, "permalink")
        path = f"/archives/{message.channel_id}/p{message.ts.replace('.', '')}"
        if message.thread_ts != message.ts:
            path += f"?thread_ts={message.thread_ts}&cid={message.channel_id}"
        return self._team_url and self._team_url.rstrip("/") + path

    def _knows_channel(self, message: SlackMessage) -> bool:
        _, expires = self._channels.get(message.channel_id, (None, 0))
        is_direct = message.channel_id.startswith("D")  # and so has no name
        return is_direct or expires > trio.current_time()

    def _knows_groups(self, message: SlackMessage) -> bool:
        groups, (handles, expires) = message.mentioned_groups, self._handles_of(message.team_id)
        return not groups or (groups <= handles.keys() and expires > trio.current_time())

    def _handles_of(self, team_id: str | None) -> tuple[dict[str, str | None], float]:
        return self._handles.get(team_id if self._is_org_wide else None, ({}, 0))

    def _in_doubt(self) -> set[str]:
        return set(filter(may_be_an_id, self._configured())).difference(self._is_channel_id)

    async def _fetch_channel(self, channel_id: str) -> None:
        try:
            await self._fetch_name(channel_id)
        except Refused as error:
            self._channels.pop(channel_id, None)
            self._report(f"the name of channel {quoted(channel_id)} is unknown: {error}")

    async def _fetch_name(self, channel_id: str) -> None:
        answer = await self.api.get("conversations.info", channel=channel_id)
        self._channels[channel_id] = text_at(answer, "channel.name"), trio.current_time() + FRESH_FOR


def _within(team_id: str | None) -> dict[str, str]:
    return {"team_id": team_id} if team_id else {}  # one workspace's token ignores it
