"""Runs the app for each request of a connection, in place of hypercorn's task group.

That passes every message through a channel, which costs five turns of the event loop for a small request,
and blocks for good on a full one if the app has answered without reading.
"""

import logging
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any

import trio
from hypercorn.typing import ASGIReceiveEvent, ASGISendEvent, Scope

log = logging.getLogger(__name__)

MAX_UNREAD = 4  # chunks of a body, after which the sender is held back

Send = Callable[[ASGISendEvent | None], Awaitable[None]]


class _Inbox:
    def __init__(self) -> None:
        self._messages: deque[ASGIReceiveEvent] = deque()
        self._waiting = trio.lowlevel.ParkingLot()  # the reader when it is full, the app when it is empty
        self._abandoned = False

    async def put(self, message: ASGIReceiveEvent) -> None:
        self._messages.append(message)
        self._wake()
        while message["type"] == "http.request" and len(self._messages) > MAX_UNREAD and not self._abandoned:
            await self._waiting.park()

    async def get(self) -> ASGIReceiveEvent:
        while not self._messages:
            await self._waiting.park()
        self._wake()
        return self._messages.popleft()

    def abandon(self) -> None:
        self._abandoned = True
        self._wake()

    def _wake(self) -> None:
        if self._waiting:
            self._waiting.unpark_all()


class Handlers:
    def __init__(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery

    async def spawn_app(
        self, app: Any, config: object, scope: Scope, send: Send
    ) -> Callable[[ASGIReceiveEvent], Awaitable[None]]:
        inbox = _Inbox()
        self._nursery.start_soon(_handle, app, scope, inbox, send, name="request")
        return inbox.put


async def _handle(app: Any, scope: Scope, inbox: _Inbox, send: Send) -> None:
    try:
        await app(scope, inbox.get, send)
    except Exception:
        log.exception("a request hit a fault in triggerd")
    finally:
        inbox.abandon()
    await send(None)
