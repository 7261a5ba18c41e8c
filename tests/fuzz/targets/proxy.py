"""What a sandboxed job sends to its proxy: only a listed host is looked up, and only a listed one is reached.

The sockets and the name server are objects in memory, so nothing here can connect anywhere.
"""

import ipaddress
import re
import socket

import trio

from tests.fuzz.inputs import joined, parts, pieces
from triggerd.model.definitions.sandbox import parse_destination
from triggerd.model.errors import InvalidValue
from triggerd.runner.sandbox.proxy import Proxy

LISTED = ["*.example.com:443", "example.org", "192.0.2.1:8080", "[2001:db8::1]"]
SEEDS = [
    joined("192.0.2.1", "CONNECT 192.0.2.1:8080 HTTP/1.1\r\n\r\nhello"),
    joined("2001:db8::1", "CONNECT API.example.com.:443 HTTP/1.0\r\nHost: a\r\n\r\n"),
    joined("2001:db8::1", "POST http://example.org/a?b HTTP/1.1\r\nProxy-A: b\r\nContent-Length: 1\r\n\r\nx"),
    joined("2001:db8::1", "GET http://[2001:db8::1]:81 HTTP/1.1\r\nHost: a\r\nUpgrade: websocket\r\n\r\n"),
]
WORDS = [
    "\r\n",
    "\n",
    "Host:",
    "@",
    "%",
    "#",
    "\\",
    ":0",
    ":65536",
    "::ffff:",
    "64:ff9b::",
    "2002:",
    "0x",
    "*.",
    b"\x85",
]


class SocketInMemory(trio.socket.SocketType):
    type = socket.SOCK_STREAM
    did_shutdown_SHUT_WR = False

    def __init__(self, chunks=()):
        self.chunks, self.received, self.address = list(chunks), b"", None
        self.peer_is_done = trio.Event()

    async def connect(self, address):
        self.address = address

    async def recv(self, size):
        await (trio.lowlevel.checkpoint() if self.address is None else self.peer_is_done.wait())
        return self.chunks.pop(0) if self.chunks else b""

    async def send(self, data):
        self.received += data
        return len(data)

    def shutdown(self, how):
        self.did_shutdown_SHUT_WR = True
        self.peer_is_done.set()

    def fileno(self):
        return 0

    def __enter__(self):
        return self

    def ignore(self, *_):
        pass

    __exit__ = close = setsockopt = ignore


class Network:
    """Every name leads to `address`."""

    def __init__(self, address):
        self.address, self.asked, self.servers = address, [], []

    async def getaddrinfo(self, host, port, *_):
        self.asked.append((host.decode(), port))
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (self.address, port))]

    def socket(self, *_):
        self.servers.append(SocketInMemory())
        return self.servers[-1]


async def exchange(address, chunks):
    network, client, warnings = Network(address), SocketInMemory(chunks), []
    trio.socket.set_custom_hostname_resolver(network)
    trio.socket.set_custom_socket_factory(network)
    await Proxy(LISTED, warnings.append)._attend(client)
    return client.received, network.asked, [(each.address, each.received) for each in network.servers]


def check(data):
    address, request = parts(data, 2)
    check_spelling(address := address.decode("latin-1"))
    answer, asked, reached = whole = trio.run(exchange, address, [request] if request else [])
    assert trio.run(exchange, address, pieces(request)) == whole
    assert reached or answer[:12] in (b"", b"HTTP/1.1 400", b"HTTP/1.1 403")
    for host, port in asked:
        named = re.fullmatch(r"([\w-]+\.)+example\.com", host, re.ASCII) and port == 443
        assert named or host in ("example.org", "2001:db8::1") or (host, port) == ("192.0.2.1", 8080)
    for (found, port, *_), sent in reached:
        found = ipaddress.ip_address(found)
        found = getattr(found, "ipv4_mapped", None) or found
        assert found.is_global or str(found) == "2001:db8::1" or (str(found), port) == ("192.0.2.1", 8080)
        if request.startswith(b"CONNECT ") and answer:
            assert sent == request.partition(b"\r\n\r\n")[2]
        else:  # many servers also end a line at a bare CR or LF
            lines = sent.partition(b"\r\n\r\n")[0].lower().splitlines()
            assert sum(line.startswith(b"host:") for line in lines) == 1
    return bool(reached)


def check_spelling(text):
    try:
        destination = parse_destination(text, wildcards=True)
    except InvalidValue:
        return
    assert parse_destination(str(destination), wildcards=True) == destination
    assert str(destination).isprintable()
