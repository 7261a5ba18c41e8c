"""`recover`: has GitHub send again what did not get through. It never does so by itself."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import trio

from triggerd.engine.engine import Engine
from triggerd.ingress.github.events import listens_for
from triggerd.ingress.subscriptions import Subscriptions
from triggerd.model.definitions.connection import Connection
from triggerd.model.errors import SendLater
from triggerd.model.text import printable
from triggerd.outbound.github.api import Declined, GitHubError, RestApi
from triggerd.outbound.github.deliveries import MissedDelivery, NoHook, find_hook, read_record, redeliver

EVERY = 300.0
HISTORY = 3 * 86400.0
KEPT_FOR = HISTORY + 86400.0
LISTING_LAG = 1800.0  # a delivery shows in GitHub's list some time after it was tried
ARRIVAL_TIME = 20.0
MAX_TRIES = 5
MAX_SILENT = 3  # in a row, after which the way in is taken to be closed


class Recovery:
    """A memo for each delivery says whether it was taken, and else how often it was asked for."""

    def __init__(
        self, engine: Engine, subscriptions: Subscriptions, connection: Connection, api: RestApi
    ) -> None:
        self._engine = engine
        self._subscriptions = subscriptions
        self._connection = connection
        self._api = api
        self._health = engine.connections[connection.name]
        self._awaited: dict[str, trio.Event] = {}
        self._settled_until: dict[str, float] = {}  # by hook

    @contextmanager
    def receiving(self, guid: str | None) -> Iterator[None]:
        try:
            yield
        finally:
            if guid in self._awaited:
                self._awaited[guid].set()

    async def memo_of(self, guid: str | None) -> dict[str, Any]:
        if not (guid and self._connection.recover):
            return {}
        return await self._engine.db.read(lambda tables: tables.memos.get(self._key(guid))) or {}

    async def taken(self, guid: str | None, memo: dict[str, Any], *, is_new: bool) -> None:
        if guid and self._connection.recover:
            await self._note(guid, memo | {"taken": True})
            self._health.recovered_deliveries += is_new and "tries" in memo and not memo.get("taken")

    async def serve(self) -> NoReturn:
        since, eager = await self._first_configured(), True
        while True:
            config, pause = self._engine.config, EVERY
            try:
                if self._connection.recover and config.daemon.enabled:
                    await self._bring_in(since, eager)
            except GitHubError as error:
                self._health.failed(str(error))
                pause = (error.after if isinstance(error, SendLater) else None) or EVERY / 5
            with trio.move_on_after(pause) as waiting:
                while self._engine.config is config:  # a reload may have mended the secret
                    await self._engine.changed.wait()
            eager = not waiting.cancelled_caught

    async def _first_configured(self) -> float:
        key = f"configured {self._connection.name}"
        if (since := await self._engine.db.read(lambda tables: tables.memos.get(key))) is None:
            since = int(self._engine.now())  # GitHub's times are whole seconds
            await self._engine.db.write(lambda tx: tx.memos.put(key, since, None))
        return float(since)

    async def _bring_in(self, since: float, eager: bool) -> None:
        due: list[tuple[MissedDelivery, str, dict[str, Any]]] = []
        for owner in self._connection.recover:
            try:
                hook = await find_hook(
                    self._api, owner, self._connection.name, self._engine.config.daemon.public_url
                )
                self._health.note_fault(f"hook {owner}", None)
                due += await self._due(hook, since, eager)
            except GitHubError as error:
                if isinstance(error, SendLater):
                    raise
                if isinstance(error, NoHook):
                    self._health.note_fault(f"hook {owner}", str(error))
                self._health.failed(str(error))
        silent, asked = 0, set()
        for delivery, hook, memo in sorted(due, key=lambda each: each[0].at):
            if delivery.guid not in asked and silent < MAX_SILENT:  # two hooks can have missed one event
                asked.add(delivery.guid)
                silent = 0 if await self._ask_again(hook, delivery, memo) else silent + 1

    async def _due(
        self, hook: str, since: float, eager: bool
    ) -> list[tuple[MissedDelivery, str, dict[str, Any]]]:
        now = self._engine.now()
        since = max(since, now - HISTORY, 0 if eager else self._settled_until.get(hook, 0))
        record, due = await read_record(self._api, hook, since), []
        settled_until = max(since, record.newest - LISTING_LAG)
        for delivery in filter(self._is_wanted, record.missed):
            memo = await self.memo_of(delivery.guid)
            if memo.get("taken") or memo.get("given_up"):
                continue
            settled_until, tries = min(settled_until, delivery.at), memo.get("tries", 0)
            if tries >= MAX_TRIES:
                await self._give_up(delivery, memo, f"after {tries} tries")
            # While nothing gets through, the pauses grow, so that an outage does not use the tries up.
            elif (
                eager
                or not tries
                or record.last_success > memo["tried_at"]
                or (now >= memo["tried_at"] + EVERY * 6 ** (tries - 1))
            ):
                due.append((delivery, hook, memo))
        self._settled_until[hook] = settled_until
        return due

    def _is_wanted(self, delivery: MissedDelivery) -> bool:
        name = self._connection.name
        if delivery.event == "deployment_status" and self._subscriptions.of("deploys", name):
            return True
        return any(
            listens_for(t, delivery.event, delivery.action) for t in self._subscriptions.of("github", name)
        )

    async def _ask_again(self, hook: str, delivery: MissedDelivery, memo: dict[str, Any]) -> bool:
        """Whether it came. The next is asked for only then, which keeps them in order."""
        memo = {"tries": 0, "tried_at": 0} | memo | {"occurred_at": delivery.at}
        await self._note(delivery.guid, memo)
        self._awaited[delivery.guid] = arrived = trio.Event()
        try:
            await redeliver(self._api, hook, delivery)
            with trio.move_on_after(ARRIVAL_TIME):
                await arrived.wait()
        except Declined as error:
            await self._give_up(delivery, memo, f"as {error}")
            return True
        finally:
            del self._awaited[delivery.guid]
        if not (await self.memo_of(delivery.guid)).get("taken"):
            memo |= {"tries": memo["tries"] + 1, "tried_at": self._engine.now()}
            await self._note(delivery.guid, memo)
            if memo["tries"] >= MAX_TRIES and arrived.is_set():
                await self._give_up(delivery, memo, f"after {MAX_TRIES} tries")
        return arrived.is_set()

    async def _give_up(self, delivery: MissedDelivery, memo: dict[str, Any], why: str) -> None:
        await self._note(delivery.guid, memo | {"given_up": True})
        self._engine.reject("expired", connection=self._connection.name)
        what = printable(f"the {delivery.event} delivery {delivery.guid}")
        answer = f"was answered {delivery.last_status}" if delivery.last_status else "got no answer"
        self._health.gave_up(
            f"gave up on {what} {why}; it {answer}. Redeliver it from the webhook's page at GitHub"
        )

    def _key(self, guid: str) -> str:
        return f"delivery {self._connection.name} {guid}"

    async def _note(self, guid: str, memo: dict[str, Any]) -> None:
        key = self._key(guid)
        await self._engine.db.write(
            lambda tx: tx.memos.put(key, (tx.memos.get(key) or {}) | memo, tx.now + KEPT_FOR)
        )
