"""Messages over a Unix socket."""

from collections.abc import Callable
from contextlib import suppress

import trio

from triggerd.runner.links.messages import Message, append, decode, decode_large


class Pipe:
    def __init__(self, stream: trio.SocketStream) -> None:
        self._stream = stream
        self._outgoing = bytearray()
        self._posted = trio.Event()
        self._scope = trio.CancelScope()
        self.congested = False  # while the other side has not taken what was posted

    def post(self, message: Message) -> None:
        """Never waits, so that one side that stalls does not hold up the other."""
        append(self._outgoing, message)
        self._posted.set()

    def close(self) -> None:
        """No further message is handed on, even if it has arrived."""
        self._scope.cancel()

    async def serve(self, receive: Callable[[Message], None]) -> None:
        """Until either side closes it."""
        buffer = bytearray()
        with self._scope, self._stream.socket:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._send_forever)
                with suppress(trio.BrokenResourceError):
                    async for chunk in self._stream:
                        buffer += chunk
                        large, buffer = decode_large(buffer)
                        self._hand_on(large, receive)
                        del large
                        self._hand_on(decode(buffer), receive)
                nursery.cancel_scope.cancel()

    def _hand_on(self, messages: list[Message], receive: Callable[[Message], None]) -> None:
        for message in messages:
            if not self._scope.cancel_called:
                receive(message)

    async def _send_forever(self) -> None:
        with suppress(trio.BrokenResourceError):  # what the other side sent before it went is still read
            while True:
                await self._posted.wait()
                self._posted, self.congested = trio.Event(), True
                data, self._outgoing = self._outgoing, bytearray()
                await self._stream.send_all(data)
                self.congested = False
                del data  # an order can be large
