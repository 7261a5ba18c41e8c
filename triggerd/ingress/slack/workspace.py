"""One Slack connection at work: it admits events, and sends what the outbox holds for the Web API."""

from collections.abc import Collection
from contextlib import suppress
from functools import partial

import msgspec
import trio

from triggerd.engine.engine import Engine, Receipt
from triggerd.engine.outbox import FIRST_PAUSE, MAX_PAUSE, Owed, Send, to_connection
from triggerd.ingress.refusals import check_room
from triggerd.ingress.slack.directory import Directory
from triggerd.ingress.slack.messages import (
    LookedUp,
    SlackMessage,
    channel_names,
    concerned,
    handle_names,
    slack_fire,
)
from triggerd.ingress.slack.replies import mark, post_reply
from triggerd.ingress.slack.web_api import BadToken, Postponed, Refused, SlackError, Unreachable, WebApi
from triggerd.ingress.subscriptions import Subscriptions
from triggerd.model.definitions.connection import Connection
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.errors import TriggerdError
from triggerd.model.slack import may_be_an_id
from triggerd.store.tables import Transaction

LOOK_UP_PAUSES = (0.5, 1)  # between tries, before an event steps aside for the others
STUBBORN_FOR = 3600.0  # how long it is then tried again, while Slack answers everything else


class Workspace:
    """Replaced as a whole when the connection or its token changes. What is left to do is in the store."""

    def __init__(
        self, engine: Engine, subscriptions: Subscriptions, connection: Connection, token: str | None
    ) -> None:
        self.connection = connection
        self.token = token
        self._engine = engine
        self._subscriptions = subscriptions
        self._name = connection.name
        self._health = engine.connections[connection.name]
        self._directory = Directory(
            WebApi(connection.api_url, token, self._health.recovered), self._health.failed, self._channels
        )

    async def take(self, message: SlackMessage) -> bool:
        """Whether the event was stored. Never calls Slack, which allows three seconds for the answer."""
        if not self.connection.bot_token_env:
            return await self._admit(message, LookedUp(), None, None)
        facts = self._directory.cached(message, with_handles=self._uses_handles())
        # The mention that begins a conversation may still be in the outbox, so every reply waits its turn there.
        may_follow = [trigger.slug for trigger in self._triggers()] if message.is_reply else []
        if not self._triggers() or (facts and not self._concerned(message, facts, may_follow)):
            return False
        await self._engine.outbox.add(to_connection(self._name, "event"), msgspec.structs.asdict(message))
        return True

    async def serve(self) -> None:
        senders = {
            "event": self._admit_stored,
            "stubborn_event": self._admit_stubborn,
            "reply": self._reply,
            "mark": self._mark,
        }
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._watch)
            for kind, send in senders.items():
                route = to_connection(self._name, kind)
                nursery.start_soon(
                    self._engine.outbox.deliver, route, partial(self._noting, send), self._expire
                )

    async def _noting(self, send: Send, owed: Owed) -> None:
        try:
            await send(owed)
        except (SlackError, TriggerdError) as error:
            self._note(error)
            raise

    def _expire(self, owed: Owed) -> None:
        self._engine.reject("expired", connection=self._name)
        self._health.failed("gave up on an event, a mark or a reply that had waited for three days")

    async def _admit_stored(self, owed: Owed) -> None:
        for pause in LOOK_UP_PAUSES:
            with suppress(Unreachable):
                await self._look_up_and_admit(owed)
                return
            await trio.sleep(pause)
        # If Slack is down this raises, and all wait. If not, the trouble is with this one event.
        await self._directory.identify()
        await self._engine.outbox.add(
            to_connection(self._name, "stubborn_event"), owed.data, in_place_of=owed
        )

    async def _admit_stubborn(self, owed: Owed) -> None:
        last_try = self._engine.now() - owed.created_at >= STUBBORN_FOR
        if last_try and self.connection.bot_token_env:
            await self._directory.identify()  # an outage must not use it up
        try:
            await self._look_up_and_admit(owed)
        except Unreachable as error:
            if not last_try or isinstance(error, Postponed):
                raise
            message = msgspec.convert(owed.data, SlackMessage)
            if not await self._admit(message, self._directory.known(message), None, owed):
                self._engine.reject("expired", connection=self._name)

    async def _look_up_and_admit(self, owed: Owed) -> None:
        message = msgspec.convert(owed.data, SlackMessage)
        facts, permalink = LookedUp(), None
        if self.connection.bot_token_env:  # it may have been taken out since the event was stored
            facts = await self._directory.look_up(message, with_handles=self._uses_handles())
            if self._concerned(message, facts, await self._following(message)):
                permalink = await self._directory.permalink(message)
        await self._admit(message, facts, permalink, owed)

    async def _admit(
        self, message: SlackMessage, facts: LookedUp, permalink: str | None, owed: Owed | None
    ) -> bool:
        fire = slack_fire(message, facts, permalink)
        pairs = [
            (trigger, fire) for trigger in self._concerned(message, facts, await self._following(message))
        ]

        def owe_mark(tx: Transaction, receipts: list[Receipt]) -> None:
            taken_up = (
                pair[0] for pair, each in zip(pairs, receipts, strict=True) if each.status == "queued"
            )
            if self.connection.bot_token_env and any(trigger.conversation for trigger in taken_up):
                where = {"channel": message.channel_id, "timestamp": message.ts}
                self._engine.outbox.add_within(tx, to_connection(self._name, "mark"), where)

        receipts = await self._engine.fire_all(pairs, settles=owed, also=owe_mark) if pairs or owed else []
        self._health.matched += any(receipt.status != "duplicate" for receipt in receipts)
        if owed is None:  # Slack is still waiting for the answer, and will send it again
            check_room(receipts)
        return bool(pairs)

    async def _reply(self, owed: Owed) -> None:
        run = owed.data["run"]
        if not self.connection.bot_token_env:
            error: object = "the connection has no bot token; set bot_token_env"
        else:
            error = await post_reply(self._directory.api, run, owed.data["slack"])
        if error:
            self._health.failed(f"the reply of run {run['id']} was not posted: {error}")

    async def _mark(self, owed: Owed) -> None:
        if self.connection.bot_token_env and (error := await mark(self._directory.api, **owed.data)):
            self._health.failed(f"a message was not marked as taken up: {error}")

    async def _following(self, message: SlackMessage) -> set[str]:
        if not (message.is_reply and any(trigger.conversation for trigger in self._triggers())):
            return set()
        now = self._engine.now()
        return await self._engine.db.read(lambda tables: tables.conversations.followers(message.thread, now))

    async def _watch(self) -> None:
        """Finds a wrong token or a mistyped name before an event depends on it."""
        pause, checked = FIRST_PAUSE, None
        while True:
            changed = self._engine.changed
            wanted = self._channels(), [trigger for trigger in self._triggers() if trigger.slack_handle]
            try:
                if wanted != checked:
                    await self._check(*wanted)
                pause, checked = FIRST_PAUSE, wanted
                await changed.wait()
            except SlackError as error:
                self._note(error)
                with trio.move_on_after(pause):
                    await changed.wait()
                pause = min(2 * pause, MAX_PAUSE)

    async def _check(self, configured: set[str], by_handle: list[Trigger]) -> None:
        if not self.connection.bot_token_env:
            surely_names = channel_names(channel for channel in configured if not may_be_an_id(channel))
            if surely_names or handle_names(t for t in by_handle if not may_be_an_id(t.slack_handle or "")):
                self._health.failed("names cannot be looked up: set bot_token_env, or use ids", degraded=True)
            else:
                self._health.recovered()
            return
        await self._directory.identify()
        await self._directory.tell_ids_from_names()
        channels, handles = channel_names(configured - self._directory.channel_ids), handle_names(by_handle)
        try:
            unknown = [f"#{name}" for name in channels and channels - await self._directory.list_channels()]
            unknown += [f"@{name}" for name in handles and handles - await self._directory.list_handles()]
        except Refused as error:
            self._note(error)
            return
        if unknown:
            self._health.failed(
                f"Slack shows the app no {', '.join(sorted(unknown))}; check the spelling, and invite the app"
            )

    def _note(self, error: Exception) -> None:
        self._health.failed(str(error), degraded=isinstance(error, BadToken))

    def _triggers(self) -> list[Trigger]:
        return self._subscriptions.of("slack", self._name)

    def _channels(self) -> set[str]:
        return set(self.connection.allowed_channels).union(
            *(trigger.channels for trigger in self._triggers())
        )

    def _uses_handles(self) -> bool:
        return bool(handle_names(self._triggers()))

    def _concerned(self, message: SlackMessage, facts: LookedUp, following: Collection[str]) -> list[Trigger]:
        return concerned(message, facts, self._triggers(), self.connection.allowed_channels, following)
