"""Clients that misbehave toward a test's own daemon.

Each is a generator: it yields once its mischief is under way, and when resumed checks how it was answered.
"""

import re
import socket
import struct
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice

from tests.bench import load
from tests.harness import wait_for
from tests.soak.checks import FULL, amount

TOKEN = "not-a-real-token"
FORGED = {"X-Hub-Signature-256": "sha256=" + "0" * 64}

CONFIG = """
[api]
listen = "127.0.0.1:0"
token_env = "API_TOKEN"

[[triggers]]
slug = "guarded"
type = "webhook"
secret_env = "HOOK_SECRET"
command = "true"

[[triggers]]
slug = "eventful"
type = "webhook"
secret_env = "HOOK_SECRET"
command = "true"
filter = "body.padding = 'never'"

[[triggers]]
slug = "loud"
command = "until [ -e go ]; do sleep 0.05; done; head -c 400M /dev/zero; touch said; sleep 900"
"""

_POST = b"POST /hooks/guarded HTTP/1.1\r\nHost: x\r\nX-Hub-Signature-256: " + b"0" * 64 + b"\r\n"
MALFORMED = [
    b"\x16\x03\x01\x02\x00\x01\x00\x01\xfc\x03\x03\r\n\r\n",  # TLS
    b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
    b"GET\r\n\r\n",
    b"GET /healthz HTTP/1.1\r\n\r\n",
    b"GET /\xff%zz%00 HTTP/1.1\r\nHost: x\r\n\r\n",
    b"GET //[ HTTP/1.1\r\nHost: [\r\n\r\n",
    b"GET /" + b"a" * 200_000 + b" HTTP/1.1\r\nHost: x\r\n\r\n",
    b"GET /hooks/guarded HTTP/1.1\r\nHost: x\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n",
    b"OPTIONS * HTTP/1.1\r\nHost: x\r\n\r\n",
    _POST + b"X-Many: yes\r\n" * 20_000 + b"\r\n",
    _POST + b"No colon\r\n\r\n",
    _POST + b"X-Bytes: \x00\xff\r\n\r\n",
    _POST + b"Content-Length: -1\r\n\r\n",
    _POST + b"Content-Length: " + b"9" * 5000 + b"\r\n\r\n",
    _POST + b"Content-Length: 1\r\nContent-Length: 2\r\n\r\nab",
    _POST + b"Transfer-Encoding: gzip\r\n\r\n",
    _POST + b"Transfer-Encoding: chunked\r\n\r\nzz\r\n",
    _POST + b"Transfer-Encoding: chunked\r\n\r\n1\r\ntoo long\r\n",
]


def _api_address(daemon):
    return daemon.api_url.removeprefix("http://")


def _status(sock):
    """Of the first answer, or None if the daemon hung up without one."""
    with suppress(ConnectionError):
        if found := re.match(rb"HTTP/1\.1 (\d{3})", sock.recv(4096)):
            return int(found[1])
    return None


def _send(sock, data):
    with suppress(ConnectionError):  # the daemon need not hear it out
        sock.sendall(data)


def _mangled(message, chance):
    data = bytearray(message)
    for _ in range(chance.randint(1, 4)):
        at = chance.randrange(len(data))
        noise = chance.choice([b"", b"\r\n", b"\0", b" ", b"%", b":", chance.randbytes(3)])
        data[at : at + chance.randrange(4)] = noise
    return bytes(data)


def malformed_requests(daemon, stack, chance):
    listeners = (daemon.listen, _api_address(daemon), daemon.socket)
    for address in listeners:
        for message in MALFORMED:
            with load.connect(address) as sock:
                _send(sock, message)
                assert _status(sock) in (None, *range(400, 500), 501, 505), message[:200]
    models = [
        load.request("POST", "/hooks/guarded?a=b", b'{"n": 1}', FORGED),
        _POST + b"Transfer-Encoding: chunked\r\n\r\n2\r\n{}\r\n0\r\n\r\n",
        load.request("GET", "/api/runs?status=failed"),
    ]
    for _ in range(amount(100, 5000)):
        message = _mangled(chance.choice(models), chance)
        with load.connect(chance.choice(listeners)) as sock:
            _send(sock, message)
            if chance.random() < 0.2:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))  # a reset
                continue
            with suppress(OSError):
                sock.shutdown(socket.SHUT_WR)
            assert _status(sock) != 500, message
    yield


def slow_senders(daemon, stack, chance):
    """Some never finish their headers, and some never their body, though all keep sending."""
    openings = [_POST + b"X-Slow: ", load.head("POST", "/hooks/guarded", 10**6, FORGED)]
    senders = [
        (stack.enter_context(load.connect(daemon.listen)), each) for each in openings * amount(25, 100)
    ]
    for sock, opening in senders:
        sock.sendall(opening)
    done = threading.Event()

    def trickle():
        while not done.wait(0.5):
            for sock, _ in senders:
                _send(sock, b"x")

    thread = threading.Thread(target=trickle)
    thread.start()
    stack.callback(thread.join)
    stack.callback(done.set)
    yield
    if FULL:  # the daemon's patience is longer than the short form
        assert [_status(sock) for sock, _ in senders] == [None, 408] * (len(senders) // 2)


def idle_connections(daemon, stack, chance):
    idle = [stack.enter_context(load.connect(daemon.listen)) for _ in range(1000)]
    yield
    if FULL:
        assert all(_status(sock) is None for sock in idle)


def large_forged_bodies(daemon, stack, chance):
    """All are held one byte short of their end, so that all are in flight at once."""
    body = memoryview(bytes(25 * 2**20))
    senders = [stack.enter_context(load.connect(daemon.listen)) for _ in range(amount(13, 50))]

    def send_most(sock):
        _send(sock, load.head("POST", "/hooks/guarded", len(body), FORGED))
        _send(sock, body[:-1])

    with ThreadPoolExecutor(len(senders)) as pool:
        list(pool.map(send_most, senders))
    yield
    for sock in senders:
        _send(sock, body[-1:])
    assert {_status(sock) for sock in senders} <= {401, 408, 503}


def readers_that_stop(daemon, stack, chance):
    """A log follower and an event reader on each control listener, and a sender that reads no answers."""

    def stalled(address, path):
        sock = stack.enter_context(load.connect(address))
        sock.sendall(load.request("GET", path, headers={"Authorization": f"Bearer {TOKEN}"}))
        assert _status(sock) == 200
        return sock

    run_id = daemon.fire("loud")["id"]
    for address in (daemon.socket, _api_address(daemon)):
        stalled(address, f"/api/runs/{run_id}/log?follow=true")
    stalled(_api_address(daemon), "/api/events")
    events = stalled(daemon.socket, "/api/events")
    (daemon.folder / "go").touch()

    deaf = stack.enter_context(load.connect(daemon.listen))
    deaf.setblocking(False)
    deaf.send(load.request("GET", "/" + "x" * 100) * amount(100, 30_000))

    requests = ((number, load.delivery("eventful", number)) for number in range(amount(100, 10_000)))
    assert all(answer.status == 200 for _, answer in load.flood(daemon.listen, requests, connections=4))
    wait_for((daemon.folder / "said").exists, "the job to print it all, though nobody reads", 120)
    yield
    daemon.post(f"/api/runs/{run_id}/cancel")
    if FULL:  # too few events in the short form to pass the allowance
        with events.makefile("rb") as stream:
            assert any(b"stream.dropped" in line for line in islice(stream, 10**5))


ALL = (malformed_requests, readers_that_stop, large_forged_bodies, slow_senders, idle_connections)
