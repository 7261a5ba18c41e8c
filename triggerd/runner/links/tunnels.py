"""Carries connections to a run's own socket over a link, as bytes. Both ends are alike.

Each side sends a piece only once the last was taken, so a reader that stalls holds up nothing but its own
connection, and costs no memory.
"""

import socket
from collections.abc import Callable
from contextlib import suppress

import trio

from triggerd.runner.links.messages import AboutConnection, HangUp, Message, Piece, Taken

_PIECE = 2**16


class Tunnel:
    def __init__(self, order_id: str, number: int, post: Callable[[Message], None]) -> None:
        self._address, self._post = (order_id, number), post
        self._arrive, self._arrived = trio.open_memory_channel[bytes](1)
        self._taken = trio.Event()
        self._scope = trio.CancelScope()

    def receive(self, message: AboutConnection) -> None:
        match message:
            case Piece(data=data):
                try:
                    self._arrive.send_nowait(data)
                except trio.WouldBlock:  # it did not wait for `Taken`
                    self.cut()
            case Taken():
                self._taken.set()
            case HangUp():
                self.cut()

    def cut(self) -> None:
        self._scope.cancel()

    async def carry(self, sock: socket.socket) -> None:
        """Until either side hangs up. It closes `sock`."""
        stream = trio.SocketStream(trio.socket.from_stdlib_socket(sock))
        try:
            with self._scope, stream.socket:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._deliver, stream)
                    await self._send(stream)
                    nursery.cancel_scope.cancel()
        finally:
            sock.close()
            self._post(HangUp(*self._address))

    async def _send(self, stream: trio.SocketStream) -> None:
        with suppress(trio.BrokenResourceError):
            while data := await stream.receive_some(_PIECE):
                self._taken = trio.Event()
                self._post(Piece(*self._address, bytes(data)))
                await self._taken.wait()

    async def _deliver(self, stream: trio.SocketStream) -> None:
        async for data in self._arrived:
            with suppress(trio.BrokenResourceError):  # what it said before it left is still passed on
                await stream.send_all(data)
            self._post(Taken(*self._address))
