"""Serves an app on a bound socket with hypercorn's HTTP/1.1 protocol.

The connections are supervised here and not by `hypercorn.trio.serve`, where one protocol error can end the
whole server and one client that stops reading can block shutdown.
"""

import logging
import math
import socket
from typing import Any, cast
from urllib.parse import unquote

import h11
import trio
from hypercorn.config import Config
from hypercorn.events import Closed, Event, RawData, Updated
from hypercorn.protocol.events import Event as StreamEvent
from hypercorn.protocol.events import Response
from hypercorn.protocol.h11 import H11Protocol
from hypercorn.trio.worker_context import WorkerContext
from hypercorn.typing import ASGIReceiveEvent, ConnectionState

from triggerd.host.handlers import Handlers
from triggerd.host.plain_posts import read_plain_post, write_answer
from triggerd.host.web import App

log = logging.getLogger(__name__)

FIRST_REQUEST_SECONDS = 15
# A request can cross the close of an idle connection, so the proxy must close first. Caddy does after
# 2 minutes, Traefik after 90 seconds, and cloud load balancers after up to 10 minutes.
KEEP_ALIVE_SECONDS = 620
STALL_SECONDS = 60
LINGER_SECONDS = 0.25  # at shutdown, for a request that is already on its way
CLOSING_SECONDS = 5


class _Http1(H11Protocol):
    hold_head = False

    async def _check_protocol(self, event: h11.Request) -> None:
        """Decline every upgrade to HTTP/2: that is the reverse proxy's job."""

    async def stream_send(self, event: StreamEvent) -> None:
        # Where the length is known the body follows at once, and the two can share a packet.
        self.hold_head = isinstance(event, Response) and any(
            name.lower() == b"content-length" for name, _ in event.headers
        )
        await super().stream_send(event)


class _Connection:
    def __init__(self, server: "Server", sock: socket.socket, peer: Any, **state: Any) -> None:
        self._server, self._state = server, state
        self._sock = sock
        self._peer = None if sock.family == socket.AF_UNIX else peer[:2]
        self._held = b""
        self._read_ahead = b""
        self.idle = True
        self.reading = trio.CancelScope(deadline=trio.current_time() + FIRST_REQUEST_SECONDS)
        self.lifetime = trio.CancelScope()

    async def serve(self) -> None:
        server, state = (
            self._server,
            ConnectionState({"hang_up": self.lifetime.cancel, "socket": self._sock, **self._state}),
        )
        with self.lifetime:
            async with trio.open_nursery() as nursery:
                tasks = cast(Any, Handlers(nursery))
                self._protocol = _Http1(
                    cast(Any, server.app),
                    server.config,
                    server.context,
                    tasks,
                    state,
                    False,
                    self._peer,
                    None,
                    self._send,
                )
                with self.reading:
                    data = await self._receive()
                    while await self._answer_plain_post(data):
                        data = await self._receive()
                    while data:
                        await self._protocol.handle(RawData(data))
                        data = await self._receive()
                await self._protocol.handle(Closed())

    async def _answer_plain_post(self, data: bytes) -> bool:
        """False if this is no such request to a hot path. The rest of the connection is then hypercorn's."""
        if not (post := read_plain_post(data)):
            return False
        server, (raw_path, _, query) = self._server, post.target.partition(b"?")
        if not (route := server.app.direct_route(path := unquote(raw_path.decode()))):
            return False
        self._note_idle(False)
        scope = {
            "method": "POST",
            "path": path,
            "raw_path": raw_path,
            "query_string": query,
            "headers": post.headers,
            "client": self._peer,
        }
        status, headers, body = await server.app.answer_whole(route, scope, post.body, self._disconnect)
        headers += server.config.response_headers("h11")
        if is_last := post.is_last or server.context.terminated.is_set():
            headers.append((b"Connection", b"close"))
        await self._write(memoryview(write_answer(status, headers, body)))
        self._note_idle(True)
        if is_last:
            self.reading.cancel()
        return True

    async def _disconnect(self) -> ASGIReceiveEvent:
        """A client that sends its next request ahead is taken to stay."""
        self._read_ahead = await self._receive()
        if self._read_ahead:
            await trio.sleep_forever()
        return {"type": "http.disconnect"}

    def _note_idle(self, idle: bool) -> None:
        self.idle = idle
        self.reading.deadline = trio.current_time() + KEEP_ALIVE_SECONDS if idle else math.inf

    async def _receive(self) -> bytes:
        if self._read_ahead:
            await trio.lowlevel.checkpoint()
            data, self._read_ahead = self._read_ahead, b""
            return data
        while True:
            await trio.lowlevel.wait_readable(self._sock)
            try:
                return self._sock.recv(65536)
            except BlockingIOError:
                continue
            except OSError:
                return b""

    async def _send(self, event: Event) -> None:
        if isinstance(event, RawData):
            if self._protocol.hold_head:
                self._held, self._protocol.hold_head = event.data, False
            else:
                data, self._held = self._held + event.data, b""
                await self._write(memoryview(data))
        elif isinstance(event, Updated):
            self._note_idle(event.idle)
        elif isinstance(event, Closed):
            self.reading.cancel()

    async def _write(self, data: memoryview) -> None:
        try:
            while data:
                try:
                    data = data[self._sock.send(data) :]
                except BlockingIOError:
                    # On a Unix socket, a reader that pauses is someone in a pager.
                    with trio.fail_after(STALL_SECONDS if self._peer else math.inf):
                        await trio.lowlevel.wait_writable(self._sock)
        except (OSError, trio.TooSlowError, trio.BusyResourceError):
            self.lifetime.cancel()


class Server:
    def __init__(self, app: App, listener: socket.socket | None, max_connections: int) -> None:
        self.app = app
        self.context = cast(Any, WorkerContext(None))
        self.config = Config()
        self.config.include_server_header = False
        self.config.keep_alive_max_requests = 2**62
        self.config.h11_max_incomplete_size = 64 * 1024
        self._listener = listener
        self._max_connections = max_connections
        self._connections: dict[_Connection, None] = {}  # oldest first
        self._accepting = trio.CancelScope()

    async def serve(self) -> None:
        """Until `close` is called and the requests under way are answered."""
        listener = self._listener
        assert listener, "one without a listener only attends"
        listener.setblocking(False)
        async with trio.open_nursery() as nursery:
            with self._accepting:
                while True:
                    await self._accept(listener, nursery)
            self.config.keep_alive_max_requests = 0  # every further answer says "Connection: close"
            await self.context.terminated.set()
            for connection in self._connections:
                if connection.idle:
                    connection.reading.deadline = trio.current_time() + LINGER_SECONDS
            nursery.cancel_scope.deadline = trio.current_time() + CLOSING_SECONDS

    def close(self) -> None:
        self._accepting.cancel()

    async def attend(self, sock: socket.socket, **state: Any) -> None:
        """Serve and close a Unix connection that was accepted elsewhere. Its requests have `state` in their scope."""
        connection = _Connection(self, sock, None, **state)
        self._connections[connection] = None
        await self._supervise(connection, sock)

    async def _accept(self, listener: socket.socket, nursery: trio.Nursery) -> None:
        await trio.lowlevel.wait_readable(listener)
        if (room := self._max_connections - len(self._connections)) <= 0:
            await self._make_room()
        for _ in range(min(room, 32)):
            try:
                sock, peer = listener.accept()
            except (BlockingIOError, ConnectionAbortedError):
                return
            except OSError as error:
                log.warning("cannot accept a connection: %s", error.strerror)
                await trio.sleep(1)
                return
            connection = _Connection(self, sock, peer)
            self._connections[connection] = None
            nursery.start_soon(self._supervise, connection, sock)

    async def _make_room(self) -> None:
        """Idle connections must not lock out a sender that has something to say."""
        if oldest := next((connection for connection in self._connections if connection.idle), None):
            oldest.lifetime.cancel()
        await trio.sleep(0.001 if oldest else 0.05)

    async def _supervise(self, connection: _Connection, sock: socket.socket) -> None:
        try:
            sock.setblocking(False)
            if sock.family != socket.AF_UNIX:
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            await connection.serve()
        except Exception as error:
            log.debug("dropped a connection that broke the protocol: %r", error)
        finally:
            del self._connections[connection]
            sock.close()
