import inspect
import socket
import ssl
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import trio
from standardwebhooks import Webhook

from triggerd.model.run import RetryAfter
from triggerd.model.values import to_json
from triggerd.outbound import http

SECRET = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw"


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.requests.append(
            (dict(self.headers), self.rfile.read(int(self.headers["Content-Length"])))
        )
        status, body, times = self.server.reply
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.send_header("Retry-After", "120")
        self.end_headers()
        try:
            for _ in range(times):
                self.wfile.write(body)
        except OSError:
            pass

    def log_message(self, *_):
        pass


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.requests, server.url = [], f"http://127.0.0.1:{server.server_port}/private-path"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


async def test_the_post_is_a_standard_webhook_and_the_reply_is_the_output(rig, server):
    server.reply, rig.secrets = (200, b'{"summary": "built", "n": 1}', 1), {"KEY": SECRET}
    keys = {"url": server.url, "secret_env": "KEY", "prompt": "go", "variables": {"input": ["é"]}}
    outcome = await rig.run(**keys)
    assert (outcome.status, outcome.summary, outcome.output) == (
        "completed",
        "built",
        {"summary": "built", "n": 1},
    )
    headers, body = server.requests[0]
    assert Webhook(SECRET).verify(body, headers) == {
        "run_id": 1,
        "trigger": "job",
        "prompt": "go",
        "input": ["é"],
    }

    await rig.run(run={"run_id": 1, "attempt": 2}, **keys)
    await rig.run(**keys)
    first, retry, other = (headers["webhook-id"] for headers, _ in server.requests)
    assert first == retry != other


@pytest.mark.parametrize(
    ("code", "body", "status", "words", "output"),
    [
        (202, b"plain", "completed", "answered 202", "plain"),
        (204, b"", "completed", "answered 204", None),
        (500, b"out of\n\x1b[1mdisk", "failed", "answered 500: out of disk", None),
        (307, b"", "failed", "a redirect", None),
    ],
)
async def test_only_a_2xx_completes(rig, server, code, body, status, words, output):
    server.reply = (code, body, 1)
    outcome = await rig.run(url=server.url)
    assert (outcome.status, outcome.output, len(server.requests)) == (status, output, 1)
    assert words in outcome.summary
    assert await rig.log() == body


async def test_a_number_in_the_reply_keeps_its_text(rig, server):
    server.reply = (200, b'{"version": 1.10}', 1)
    assert to_json((await rig.run(url=server.url)).output) == '{"version":1.10}'


async def test_an_endless_reply_is_cut_off(rig, server):
    server.reply, rig.max_log = (200, b"x" * 2**16, 10**9), 1000
    outcome = await rig.run(url=server.url)
    assert (outcome.status, outcome.output) == ("completed", None)
    assert "over 1MiB" in outcome.summary


async def test_an_unreachable_url_names_its_host_and_nothing_private(rig):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        host = f"127.0.0.1:{closed.getsockname()[1]}"
        outcome = await rig.run(url=f"http://me:private@{host}/private")
    assert outcome.status == "failed"
    assert host in outcome.summary and "refused" in outcome.summary and "private" not in outcome.summary


@pytest.mark.parametrize("limit", ["timeout", "idle_timeout"])
async def test_a_server_that_never_answers_times_out(rig, limit):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        outcome = await rig.run(url=f"http://127.0.0.1:{silent.getsockname()[1]}/", **{limit: 0.2})
    assert outcome.status == "timed_out"


async def test_nothing_is_sent_unsigned_when_the_secret_is_unset(rig, server):
    outcome = await rig.run(url=server.url, secret_env="KEY")
    assert "the secret KEY is not set" in outcome.summary
    assert not server.requests


async def test_a_proxy_that_cannot_be_used_is_named_and_not_needed_for_localhost(rig, server, monkeypatch):
    server.reply = (204, b"", 1)
    for name in ("NO_PROXY", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("all_proxy", f"gopher://private@127.0.0.1:{server.server_port}")
    assert (await rig.run(url=server.url)).status == "completed"
    with socket.create_server(("127.0.0.2", 0)) as other:
        outcome = await rig.run(url=f"http://127.0.0.2:{other.getsockname()[1]}/", timeout=20)
    assert "ALL_PROXY" in outcome.summary and "private" not in outcome.summary


async def test_a_post_needs_no_account_for_the_user_that_is_meant_for_gates(rig, server):
    server.reply = (204, b"", 1)
    assert (await rig.run(url=server.url, user="nobody-here")).status == "completed"


async def test_a_failure_carries_the_pause_that_the_receiver_asked_for(rig, server):
    server.reply = (429, b"", 1)
    outcome = await rig.run(url=server.url)
    assert (outcome.status, outcome.cause) == ("failed", RetryAfter(120))


@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        ({"retry-after": "9" * 400}, http.MAX_RETRY_AFTER),
        ({"retry-after": "Thu, 01 Jan 1970 00:01:40 GMT"}, 90),
        ({"retry-after": "Thu, 01 Jan 1970 00:01:40 GMT", "date": "Thu, 01 Jan 1970 00:01:00 GMT"}, 40),
        ({"retry-after": "soon"}, None),
        ({}, None),
    ],
)
def test_retry_after_is_seconds_or_a_date(headers, seconds):
    assert http.retry_after(headers, now=10) == seconds


async def test_a_certificate_in_the_hosts_store_is_trusted(rig, tmp_path, monkeypatch):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    await trio.run_process([*make.split(), *names], stderr=subprocess.DEVNULL)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    monkeypatch.delenv("SSL_CERT_FILE", raising=False)
    monkeypatch.delenv("SSL_CERT_DIR", raising=False)
    with ThreadingHTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.requests, server.reply = [], (200, b"", 1)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        for store, status in [((), "failed"), ((str(certificate),), "completed")]:
            monkeypatch.setattr(http, "_BUNDLES", store)
            monkeypatch.setattr(http, "_tls", inspect.unwrap(http._tls))
            assert (await rig.run(url=f"https://127.0.0.1:{server.server_port}")).status == status
        server.shutdown()
