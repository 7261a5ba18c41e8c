"""Lets a sender that has no delivery ids send again what was only partly taken, with nothing run twice.

The content stands in for the id until the request is acknowledged. After that the same content is a new
event, as one log line can well come twice.
"""

import hashlib
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

import trio

from triggerd.engine.engine import Engine, Receipt
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.fire import Fire
from triggerd.model.values import SMALL


class Submission:
    """One request that can make many fires. Their delivery ids start with its `id`."""

    def __init__(self, engine: Engine, id: str) -> None:
        self.id = id
        self.fired: list[tuple[str, str]] = []  # slugs, with delivery ids
        self._engine = engine

    async def fire_all(self, pairs: Sequence[tuple[Trigger, Fire]]) -> list[Receipt]:
        receipts = await self._engine.fire_all(pairs) if pairs else []
        for (trigger, fire), receipt in zip(pairs, receipts, strict=True):
            if fire.delivery_id and receipt.run_id:
                self.fired.append((trigger.slug, fire.delivery_id))
        return receipts


class Resends:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._under_way: set[str] = set()

    @asynccontextmanager
    async def submission(self, given_id: str | None, place: str, data: bytes) -> AsyncIterator[Submission]:
        """Leaving the block without an error acknowledges it."""
        if given_id:
            yield Submission(self._engine, given_id)
            return
        digest = (
            hashlib.sha256(data)
            if len(data) <= SMALL
            else await trio.to_thread.run_sync(hashlib.sha256, data)
        )
        own_id = f"{digest.hexdigest()} {place}"
        while own_id in self._under_way:  # two senders say the same at once
            own_id += "+"
        self._under_way.add(own_id)
        try:
            yield (submission := Submission(self._engine, own_id))
            if submission.fired:
                await self._engine.forget_deliveries(submission.fired)
        finally:
            self._under_way.remove(own_id)
