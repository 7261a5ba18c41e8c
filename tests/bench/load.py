"""An HTTP client that costs tens of microseconds a request, so that it leaves the cores to the server."""

import json
import re
import selectors
import socket
from contextlib import ExitStack
from typing import NamedTuple

from tests.harness import signature

_LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)", re.IGNORECASE)


class Answer(NamedTuple):
    status: int
    body: bytes

    def json(self):
        return json.loads(self.body)


def head(method, path, length=0, headers=None):
    lines = {"Host": "localhost", "Content-Type": "application/json", "Content-Length": length}
    fields = "".join(f"{name}: {value}\r\n" for name, value in (lines | (headers or {})).items())
    return f"{method} {path} HTTP/1.1\r\n{fields}\r\n".encode()


def request(method, path, body=b"", headers=None):
    return head(method, path, len(body), headers) + body


def delivery(slug, number, size=1024):
    """A signed request whose body holds `number` as `n`, and whose delivery id is that number."""
    body = (b'{"n": "%d", "padding": "' % number).ljust(size - 2, b"x") + b'"}'
    headers = {"X-Hub-Signature-256": signature(body), "X-GitHub-Delivery": number}
    return request("POST", f"/hooks/{slug}", body, headers)


def connect(address, timeout=60):
    """To "host:port", or to the `Path` of a Unix socket."""
    if isinstance(address, str):
        host, _, port = address.rpartition(":")
        sock = socket.create_connection((host, int(port)), timeout)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        return sock
    sock = socket.socket(socket.AF_UNIX)
    sock.settimeout(timeout)
    sock.connect(str(address))
    return sock


def read_answer(sock):
    """One answer that states its length. Raises ConnectionError if the server hangs up first."""
    data = b""
    while b"\r\n\r\n" not in data:
        data += _receive(sock)
    start, _, body = data.partition(b"\r\n\r\n")
    length = int(_LENGTH.search(start)[1])
    whole = bytearray(body)
    while len(whole) < length:
        whole += _receive(sock)
    return Answer(int(start[9:12]), bytes(whole))


def _receive(sock):
    if data := sock.recv(2**16):
        return data
    raise ConnectionResetError("the server closed the connection")


def ask(sock, message):
    """The answer, which has to be a success."""
    sock.sendall(message)
    answer = read_answer(sock)
    assert answer.status < 300, answer
    return answer


def flood(address, requests, connections):
    """Keeps one of the (key, request) pairs under way on each connection, and yields (key, answer).

    The answer is None if the connection broke. That one is not opened again, so a dead server ends the flood.
    """
    requests = iter(requests)
    with ExitStack() as stack, selectors.DefaultSelector() as waiting:

        def send_next(sock):
            if (pair := next(requests, None)) is None:
                waiting.unregister(sock)
                return
            waiting.modify(sock, selectors.EVENT_READ, pair[0])
            try:
                sock.sendall(pair[1])
            except ConnectionError:
                return  # reading finds that out too

        for sock in [stack.enter_context(connect(address)) for _ in range(connections)]:
            waiting.register(sock, selectors.EVENT_READ)
            send_next(sock)
        while waiting.get_map():
            ready = waiting.select(60)
            assert ready, "no answer for a minute"
            for entry, _ in ready:
                try:
                    answer = read_answer(entry.fileobj)
                except ConnectionError:
                    answer = None
                    waiting.unregister(entry.fileobj)
                else:
                    send_next(entry.fileobj)
                yield entry.data, answer
