"""The HTTP proxy that is a sandboxed job's only way out. It runs in the runner."""

import re
import socket
from collections.abc import Callable, Iterable
from contextlib import suppress

import trio

from triggerd.model.definitions.sandbox import Destination, is_listed, may_connect, parse_destination
from triggerd.model.errors import InvalidValue

MAX_CONNECTIONS = 64  # of one job; further ones wait
MAX_HEAD = 2**16
PATIENCE = 30.0

_REQUEST = re.compile(r"CONNECT (\S+) HTTP/1\.[01]|([A-Z]+) http://([^/?#\s]++)(\S*) (HTTP/1\.[01])")
_NOT_PASSED_ON = (b"host:", b"connection:", b"keep-alive:", b"proxy-")
_GONE = (trio.BrokenResourceError, trio.ClosedResourceError, trio.TooSlowError, OSError)


class _TurnedAway(Exception):
    def __init__(self, status: str, why: str) -> None:
        body = f"triggerd: {why}\n".encode()
        head = f"HTTP/1.1 {status}\r\nConnection: close\r\nContent-Type: text/plain\r\n"
        self.answer = f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body


class Proxy:
    def __init__(self, hosts: Iterable[str], warn: Callable[[str], None]) -> None:
        self._listed = [parse_destination(host, wildcards=True) for host in hosts]
        self._warn = warn
        self._room = trio.Semaphore(MAX_CONNECTIONS)

    async def serve(self, listener: socket.socket) -> None:
        with trio.socket.from_stdlib_socket(listener) as accepting:
            async with trio.open_nursery() as nursery:
                while True:
                    await self._room.acquire()
                    try:
                        client, _ = await accepting.accept()
                    except OSError:  # no descriptor to spare, for now
                        self._room.release()
                        await trio.sleep(0.1)
                    else:
                        nursery.start_soon(self._attend, client)

    async def _attend(self, sock: trio.socket.SocketType) -> None:
        with sock, suppress(*_GONE):
            client = trio.SocketStream(sock)
            try:
                await self._relay(client)
            except _TurnedAway as refusal:
                await client.send_all(refusal.answer)
        self._room.release()

    async def _relay(self, client: trio.SocketStream) -> None:
        head, rest = await _read_head(client)
        first, *headers = head.split(b"\r\n")
        try:
            if not (request := _REQUEST.fullmatch(first.decode("latin-1"))):
                raise InvalidValue("it takes CONNECT, or a request for an http:// address")
            if any(b"\r" in line or b"\n" in line for line in headers):  # which could hide a second Host
                raise InvalidValue("each line of a request must end in CR LF")
            wanted = parse_destination(request[1] or request[3])
        except InvalidValue as error:
            raise _TurnedAway("400 Bad Request", f"the sandbox's proxy: {error}") from None
        wanted = wanted._replace(port=wanted.port or (443 if request[1] else 80))
        with await self._connect(wanted) as sock:
            server = trio.SocketStream(sock)
            if request[1]:
                await client.send_all(b"HTTP/1.1 200 Connection established\r\n\r\n")
            else:
                rest = _for_the_server(request, headers) + rest
            async with trio.open_nursery() as nursery:
                nursery.start_soon(_pump, client, server, rest)
                await _pump(server, client, b"")
                nursery.cancel_scope.cancel()

    async def _connect(self, wanted: Destination) -> trio.socket.SocketType:
        """To the very address that was checked, so that a second look-up cannot give another."""
        if not is_listed(self._listed, wanted):
            raise self._refusal(wanted, "it is not in `sandbox.network`")
        try:
            found = await trio.socket.getaddrinfo(wanted.host, wanted.port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            raise _TurnedAway("502 Bad Gateway", f"cannot look {wanted.host} up: {error}") from None
        allowed = [each for each in found if may_connect(self._listed, wanted, str(each[4][0]))]
        if not allowed:
            why = f"its address, {found[0][4][0]}, is not public; write that in `sandbox.network` to allow it"
            raise self._refusal(wanted, why)
        reason = "no answer"
        for family, *_, address in allowed:
            try:
                with trio.move_on_after(max(PATIENCE / len(allowed), 3)):
                    return await _open(family, address)
            except OSError as error:
                reason = error.strerror or reason
        raise _TurnedAway("502 Bad Gateway", f"cannot connect to {wanted}: {reason}")

    def _refusal(self, wanted: Destination, why: str) -> _TurnedAway:
        self._warn(sentence := f"The sandbox refused a connection to {wanted}: {why}.")
        return _TurnedAway("403 Forbidden", sentence)


async def _open(family: int, address: tuple[object, ...]) -> trio.socket.SocketType:
    sock = trio.socket.socket(family)
    try:
        await sock.connect(address)
    except BaseException:
        sock.close()
        raise
    return sock


async def _read_head(client: trio.SocketStream) -> tuple[bytes, bytes]:
    data = b""
    with trio.fail_after(PATIENCE):
        while b"\r\n\r\n" not in data:
            if len(data) > MAX_HEAD:
                raise _TurnedAway("431 Request Header Fields Too Large", "the request's head is too large")
            if not (chunk := await client.receive_some()):
                raise trio.BrokenResourceError
            data += chunk
    head, _, rest = data.partition(b"\r\n\r\n")
    return head, rest


def _for_the_server(request: re.Match[str], headers: list[bytes]) -> bytes:
    """One request for each connection, as the client's next one may be for another host."""
    _, method, authority, path, version = request.groups()
    kept = [line for line in headers if not line.lower().startswith(_NOT_PASSED_ON)]
    connection = "Upgrade" if any(line.lower().startswith(b"upgrade:") for line in kept) else "close"
    first = f"{method} {'' if path[:1] == '/' else '/'}{path} {version}\r\nHost: {authority}"
    return b"\r\n".join([f"{first}\r\nConnection: {connection}".encode("latin-1"), *kept, b"", b""])


async def _pump(source: trio.SocketStream, sink: trio.SocketStream, first: bytes) -> None:
    with suppress(*_GONE):
        await sink.send_all(first)
        async for chunk in source:
            await sink.send_all(chunk)
    with suppress(*_GONE):
        await sink.send_eof()
