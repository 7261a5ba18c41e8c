import gzip
import hashlib
import json
import os
import re
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import urlencode

import httpx
import pytest
from slack_sdk.signature import SignatureVerifier
from standardwebhooks import Webhook

from tests.harness import SECRET, sample, signature, wait_for
from triggerd.model.schemes import SCHEMES
from triggerd.model.values import SMALL

MIB = 2**20
WHSEC = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw"
JSON = {"Content-Type": "application/json"}
FORM = {"Content-Type": "application/x-www-form-urlencoded"}


def hook(slug, keys="", secret='secret_env = "HOOK_SECRET"', command="cat"):
    return f'[[triggers]]\nslug = "{slug}"\ntype = "webhook"\ncommand = "{command}"\n{secret}\n{keys}\n'


@pytest.fixture(scope="module")
def served(shared_daemon):
    shared_daemon.env |= {"WHSEC": WHSEC, "EMPTY": ""}
    (shared_daemon.folder / "secret").write_text("from-a-file\n")
    config = [hook(auth, f'auth = "{auth}"', 'secret_env = ["WHSEC", "HOOK_SECRET"]') for auth in SCHEMES]
    config += [
        hook("echo", 'prompt = "{{ headers }}\\n{{ query }}"'),
        hook("filed", secret='secret_file = "secret"'),
        hook("hashed", secret=f'secret_hash = "{hashlib.sha256(SECRET.encode()).hexdigest()}"'),
        hook("pending", secret="pending = true"),
        hook("unset", secret='secret_env = ["ABSENT", "EMPTY"]'),
        hook("off", "enabled = false"),
        hook("limited", 'rate_limit = "2/h"'),
        hook("picky", "filter = \"body.action = 'opened'\""),
        hook("result", 'respond = "result"', command="echo all done"),
        hook("crowded", 'debounce = "1h"\ndebounce_key = "{{ body.n }}"'),
        '[[triggers]]\nslug = "by-hand"\ncommand = "true"\n',
    ]
    return shared_daemon.start("".join(config), max_queued=20, public_url="https://example.com/in")


def post(daemon, slug, body, headers):
    return daemon.public.post(f"/hooks/{slug}", content=body, headers=JSON | headers)


def input_of(daemon, answer):
    assert answer.json()["status"] in ("fired", "queued"), answer.text
    return daemon.run(answer.json()["run_id"])["input"]


def refusal(answer):
    return answer.status_code, answer.json()["error"]["code"]


def descriptors(daemon):
    """Sockets and spooled bodies. What jobs and the store hold open is left out."""
    targets = [os.path.realpath(link) for link in Path(f"/proc/{daemon.process.pid}/fd").iterdir()]
    return sum("socket:" in target or target.endswith("(deleted)") for target in targets)


def peak_memory(daemon):
    return int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{daemon.process.pid}/status").read_text())[1]) * 1024


def begin_request(daemon, slug, *headers):
    host, port = daemon.listen.rsplit(":", 1)
    connection = socket.create_connection((host, int(port)), timeout=90)
    connection.sendall("\r\n".join([f"POST /hooks/{slug} HTTP/1.1", "Host: test", *headers, "", ""]).encode())
    return closing(connection)


def status_of(connection):
    return int(connection.recv(4096).split()[1])


def test_the_public_listener_serves_health_and_not_the_control_api(served):
    assert served.public.get("/healthz").status_code == 200
    assert refusal(served.public.get("/api/triggers")) == (404, "NOT_FOUND")


def test_a_resent_delivery_gives_back_the_first_run(served):
    first, again = (served.deliver("github", {"n": 1}, {"X-GitHub-Delivery": "resent"}) for _ in range(2))
    assert (first.status_code, input_of(served, first)) == (202, {"n": 1})
    assert (again.status_code, again.json()) == (
        200,
        {"status": "duplicate", "run_id": first.json()["run_id"]},
    )


@pytest.mark.parametrize("name", ["github-push.json", "github-pull-request.json"])
def test_githubs_payloads_read_the_same_as_json_and_as_a_form(served, name):
    body = sample(name)
    as_form = served.deliver("github", urlencode({"payload": body}).encode(), FORM)
    assert input_of(served, served.deliver("github", body)) == input_of(served, as_form) == json.loads(body)


def test_githubs_ping_is_answered_and_runs_nothing(served):
    before = len(served.runs("github"))
    assert served.deliver("github", {"zen": "z"}, {"X-GitHub-Event": "ping"}).status_code == 200
    assert served.deliver("github", {"zen": "z"}, {"X-GitHub-Event": "ping"}, "wrong").status_code == 401
    assert len(served.runs("github")) == before


@pytest.mark.parametrize("padding", [0, SMALL])
def test_gitea_signs_the_decoded_payload_of_a_form(served, padding):
    text = json.dumps({"ref": "a b&c", "padding": "{" * padding})
    headers = FORM | {"X-Gitea-Signature": signature(text.encode()).removeprefix("sha256=")}
    assert input_of(served, post(served, "gitea", urlencode({"payload": text}), headers)) == json.loads(text)
    assert post(served, "gitea", urlencode({"payload": text, "extra": 1}), headers).status_code == 401


def test_stripes_own_signer_is_accepted_once_for_each_event_and_not_when_stale(served):
    from stripe import WebhookSignature

    def send(age):
        body, at = '{"id": "evt_1", "type": "invoice.paid"}', int(time.time()) - age
        digest = WebhookSignature._compute_signature(f"{at}.{body}", WHSEC)
        return post(served, "stripe", body, {"Stripe-Signature": f"t={at},v1={digest}"})

    assert [send(age).status_code for age in (400, 0, 5)] == [401, 202, 200]


@pytest.mark.parametrize("slug", ["standard", "gitlab"])
def test_the_standard_webhooks_library_is_accepted(served, slug):
    now = datetime.now(UTC)
    headers = {"webhook-id": "msg_1", "webhook-timestamp": str(int(now.timestamp()))}
    headers["webhook-signature"] = Webhook(WHSEC).sign("msg_1", now, '{"é": 1}')
    assert input_of(served, post(served, slug, '{"é": 1}', headers)) == {"é": 1}
    assert post(served, slug, '{"é": 1}', headers).json()["status"] == "duplicate"


def test_slack_gets_its_challenge_back_and_an_empty_200_for_a_slash_command(served):
    def send(body, kind):
        at = str(int(time.time()))
        signed = SignatureVerifier(SECRET).generate_signature(timestamp=at, body=body)
        return post(
            served, "slack", body, kind | {"X-Slack-Request-Timestamp": at, "X-Slack-Signature": signed}
        )

    assert send('{"type": "url_verification", "challenge": "c"}', JSON).json() == {"challenge": "c"}
    command = send("command=%2Fdeploy&text=the+shop", FORM)
    assert (command.status_code, command.content) == (200, b"")
    assert served.run(command.headers["Triggerd-Run-Id"])["input"] == {
        "command": "/deploy",
        "text": "the shop",
    }
    modal = send(urlencode({"payload": '{"type": "view_submission"}'}), FORM)
    assert (modal.status_code, modal.content) == (200, b"")
    for check in (send("ssl_check=1&token=t", FORM), post(served, "slack", "token=t&ssl_check=1", FORM)):
        assert (check.status_code, check.content, check.headers.get("Triggerd-Run-Id")) == (200, b"", None)
    assert post(served, "slack", "text=ssl_check%3D1", FORM).status_code == 401


def test_linear_gets_200_and_a_stale_body_401_under_any_content_type(served):
    def send(age, kind):
        body = json.dumps({"webhookTimestamp": int((time.time() - age) * 1000)}).encode()
        headers = {"Content-Type": kind, "Linear-Signature": signature(body).removeprefix("sha256=")}
        return post(served, "linear", body, headers).status_code

    assert [send(0, "application/json"), send(90, "application/json"), send(90, "text/plain")] == [
        200,
        401,
        401,
    ]


@pytest.mark.parametrize("slug", [*SCHEMES, "hashed"])
def test_a_test_delivery_is_signed_for_every_scheme(served, slug):
    answer = served.post(f"/api/triggers/{slug}/send", {"body": '{"greeting": "héllo"}'})
    assert answer["http_status"] == SCHEMES[slug if slug in SCHEMES else "token"].stored_status
    assert served.run(answer["run_id"])["input"]["greeting"] == "héllo"


@pytest.mark.parametrize("headers", [{"a b": "c"}, {"a": "b\r\nc: d"}, {"Content-Length": "1"}])
def test_a_test_delivery_with_an_impossible_header_is_refused(served, headers):
    answer = served.api.post("/api/triggers/hmac/send", json={"headers": headers})
    assert refusal(answer) == (400, "INVALID_REQUEST")


def test_a_secret_may_be_in_a_file_hashed_or_minted(served):
    assert served.deliver("filed", secret="from-a-file").status_code == 202
    assert served.public.post("/hooks/hashed", auth=("anyone", SECRET)).status_code == 202
    assert refusal(served.deliver("pending")) == (409, "SECRET_UNSET")
    old, new = (served.post("/api/triggers/pending/secret")["secret"] for _ in range(2))
    assert [served.deliver("pending", secret=secret).status_code for secret in (old, new)] == [401, 202]


@pytest.mark.parametrize(
    ("slug", "secret", "status"),
    [
        ("Not%20a/slug", SECRET, 400),
        ("hmac", "wrong", 401),
        ("absent", SECRET, 404),
        ("off", SECRET, 404),
        ("by-hand", SECRET, 404),
        ("unset", "", 409),
    ],
)
def test_a_refused_delivery_stores_nothing(served, slug, secret, status):
    before = served.get("/api/runs", page_size=1)["runs"]
    assert refusal(served.deliver(slug, secret=secret))[0] == status
    assert [run["id"] for run in served.get("/api/runs", page_size=1)["runs"]] == [
        run["id"] for run in before
    ]


def test_refusals_are_counted_but_an_unknown_slug_makes_no_label(served):
    served.deliver("made-up")
    served.deliver("sentry")
    metrics = served.api.get("/metrics").text
    assert "made-up" not in metrics
    assert any('"sentry"' in line and '"unauthorized"' in line for line in metrics.splitlines())


def test_only_authenticated_requests_count_against_the_rate_limit(served):
    answers = [served.deliver("limited", secret=secret) for secret in ["wrong"] * 3 + [SECRET] * 3]
    assert [answer.status_code for answer in answers] == [401, 401, 401, 202, 202, 429]
    assert 1500 < int(answers[-1].headers["Retry-After"]) <= 1800


def test_a_filtered_delivery_is_acknowledged_with_its_reason(served):
    answer = served.deliver("picky", {"action": "closed"})
    assert (answer.status_code, answer.json()["status"], answer.json()["reason"]) == (
        200,
        "skipped",
        "filtered",
    )


def test_a_full_queue_is_503(served):
    answers = [served.deliver("crowded", {"n": n}) for n in range(21)]
    assert [answer.status_code for answer in answers] == [202] * 20 + [503]


def test_the_answer_can_wait_for_the_result(served):
    answer = served.deliver("result").json()
    assert (answer["run_status"], answer["summary"], answer["output"]) == ("completed", "all done", None)


def test_a_prompt_sees_the_query_and_headers_but_no_credentials(served):
    headers = {"X-Forwarded-For": "192.0.2.7", "X-My-Event": "e", "Cookie": "c", "Authorization": "Bearer t"}
    run = served.ended(served.deliver("echo?env=prod+1", {}, headers).json()["run_id"])
    seen, query = map(json.loads, run["prompt"].splitlines())
    assert (seen["forwarded_for"], seen["x_my_event"], query) == ("192.0.2.7", "e", {"env": "prod 1"})
    assert not seen.keys() & {"cookie", "authorization", "x_hub_signature_256"}


def test_gzip_is_signed_as_sent_and_bounded_once_inflated(served):
    encoded = {"Content-Encoding": "gzip"}
    assert input_of(served, served.deliver("hmac", gzip.compress(b'{"a": 1}'), encoded)) == {"a": 1}
    bomb = gzip.compress(bytes(MIB)) * 4096
    assert refusal(served.deliver("hmac", bomb, encoded)) == (413, "PAYLOAD_TOO_LARGE")
    assert peak_memory(served) < 200 * MIB


@pytest.mark.parametrize(
    ("slug", "headers", "status"),
    [
        ("absent", ["Content-Length: 9"], 404),
        ("hmac", ["Content-Length: 9"], 401),
        ("token", ["Content-Length: 9", "Authorization: Bearer wrong"], 401),
        ("token", [f"Content-Length: {26 * MIB}", f"Authorization: Bearer {SECRET}"], 413),
    ],
)
def test_what_the_headers_condemn_is_refused_without_waiting_for_the_body(served, slug, headers, status):
    with begin_request(served, slug, *headers) as connection:
        assert status_of(connection) == status


def test_large_refused_bodies_get_their_answers_and_leak_no_descriptor(served):
    before, signed = descriptors(served), {"X-Hub-Signature-256": signature(b"")}
    with httpx.Client(base_url=served.public.base_url, timeout=60, trust_env=False) as client:
        for body, headers, status in [
            (bytes(20 * MIB), {}, 401),
            (bytes(20 * MIB), signed, 401),
            (bytes(26 * MIB), signed, 413),
            (iter([bytes(MIB)] * 26), signed, 413),
        ]:
            assert client.post("/hooks/hmac", content=body, headers=headers).status_code == status
    with begin_request(
        served, "hmac", f"Content-Length: {9 * MIB}", f"X-Hub-Signature-256: {'0' * 64}"
    ) as quitter:
        quitter.sendall(bytes(MIB))
    wait_for(lambda: descriptors(served) <= before, "the descriptors to be closed")


def test_fifty_large_unauthenticated_bodies_at_once_take_little_memory(served):
    body = bytes(5 * MIB)

    def send(_):
        with begin_request(
            served, "hmac", f"Content-Length: {len(body)}", f"X-Hub-Signature-256: {'0' * 64}"
        ) as sender:
            with suppress(ConnectionError):  # on a slow machine the daemon tires of draining it
                sender.sendall(body)
                return status_of(sender)
            return 503

    with ThreadPoolExecutor(50) as pool:
        statuses = pool.map(send, range(50))
        assert served.deliver("hmac").status_code == 202
        assert set(statuses) <= {401, 408, 503}
    assert peak_memory(served) < 200 * MIB


def test_a_unix_socket_listener_trusts_its_proxy_and_takes_test_deliveries(daemon):
    config = hook("echo", 'prompt = "{{ headers.forwarded_for }}"')
    daemon.start(config, listen=f"unix:{daemon.folder}/public.sock", trusted_proxies=[])
    answer = daemon.post("/api/triggers/echo/send", {"headers": {"X-Forwarded-For": "192.0.2.7"}})
    assert daemon.ended(answer["run_id"])["prompt"] == "192.0.2.7"


def test_a_daemon_that_is_switched_off_answers_503_and_stays_healthy(daemon):
    daemon.start(hook("any"), enabled=False)
    assert refusal(daemon.deliver("any")) == (503, "TRIGGER_DISABLED")
    assert daemon.public.get("/healthz").status_code == 200


def test_a_sender_that_awaits_a_result_is_still_acknowledged_when_the_daemon_stops(daemon):
    daemon.start(hook("held", 'respond = "result"\ndebounce = "1h"'))
    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(daemon.deliver, "held")
        wait_for(lambda: daemon.runs("held"), "the delivery to be stored")
        daemon.stop()
        assert (answer.result().status_code, "run_status" in answer.result().json()) == (202, False)
