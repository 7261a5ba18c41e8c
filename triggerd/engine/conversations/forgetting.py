"""Forgets idle conversations, and has a runner remove their files."""

import logging
from collections.abc import Callable

import trio

from triggerd.engine.activity import Activity
from triggerd.engine.dispatching.runners import Runners
from triggerd.model.errors import Unavailable
from triggerd.store.database import Database

log = logging.getLogger(__name__)

BATCH = 50
RETRY_SECONDS = 5


class Forgetting:
    def __init__(
        self, db: Database, activity: Activity, runners: Runners, config_changed: Callable[[], trio.Event]
    ) -> None:
        self._db = db
        self._alarm = activity.conversations_due
        self._runners = runners
        self._config_changed = config_changed

    async def serve(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._follow_config)
            while True:
                try:
                    await self.forget_once()
                except Exception as error:
                    if not isinstance(error, Unavailable):
                        log.exception("forgetting a conversation hit a fault in triggerd")
                    await trio.sleep(RETRY_SECONDS)
                else:
                    await self._alarm.wait()

    async def _follow_config(self) -> None:
        while True:
            await self._config_changed().wait()
            self._alarm.ring()  # `conversation_idle` may have shrunk

    async def forget_once(self) -> None:
        db = self._db
        while True:
            expiry, names = await db.read(
                lambda tables: (tables.conversations.next_expiry(), tables.conversations.forgotten(BATCH))
            )
            if names:
                await self._remove(names)
            elif expiry is not None and expiry <= db.clock():
                await db.write(lambda tx: tx.conversations.expire(tx.now, BATCH))
            else:
                break
        if expiry is not None:
            self._alarm.ring_by(expiry)

    async def _remove(self, names: list[str]) -> None:
        """Files first: after a crash between the two, the rows lead back here."""
        await self._runners.forget(names)
        await self._db.write(lambda tx: tx.conversations.delete(names))
