"""Schemes of one's own, handshakes, methods, the raw body and answers that wait."""

import hashlib
import hmac
import json
import time
import urllib.request

import pytest

from tests.harness import SECRET, signature

TOKEN = {"Authorization": f"Bearer {SECRET}"}
SCHEMES = """
[schemes.in-query]
header = "query:key"
algorithm = "token"
[schemes.in-header]
header = "X-Door"
prefix = "Open "
algorithm = "token"
[schemes.acme]
header = "X-Acme"
prefix = "s="
algorithm = "sha512"
encoding = "base64"
signed = "{id}|{timestamp}|{url}|{body}"
timestamp = "item:t="
id = "X-Acme-Id"
"""


def hook(slug, auth, command, keys=""):
    own = f'slug = "{slug}"\nauth = "{auth}"\ncommand = {json.dumps(command)}'
    return f'[[triggers]]\n{own}\nsecret_env = "HOOK_SECRET"\n{keys}\n'


@pytest.fixture(scope="module")
def served(shared_daemon):
    shared_daemon.env["VERIFY"] = "made-up"
    output = 'respond = "output"\n'
    request = ["echo", "{{ method }} {{ query }} {{ headers.x_door }}"]
    config = [
        hook("in-query", "in-query", request, output + 'methods = ["get", "POST"]'),
        hook("in-header", "in-header", request, output),
        hook("acme", "acme", "true"),
        hook("meta", "meta", "true", 'verify_token_env = "VERIFY"'),
        *(hook(name, name, "true") for name in ("zoom", "twitch", "graph", "hmac")),
        hook("notion", "notion", "true").replace("HOOK_SECRET", "NOT_YET"),
        hook("file", "token", 'cat "$TRIGGERD_BODY"', output),
        hook(
            "words",
            "token",
            ["sh", "-c", 'printf %s "$0$B"', "{{ raw_body }}"],
            output + 'env.B = "{{ raw_body }}"',
        ),
        hook("version", "token", ["echo", "{{ body.version }}"], output + 'body_format = "json"'),
        hook("fails", "token", "echo try $TRIGGERD_ATTEMPT; false", output + "retries = 1\nretry_delay = 0"),
        hook("slow", "sentry", "sleep 600", 'respond = "result"'),
    ]
    return shared_daemon.start(SCHEMES + "".join(config), public_url="https://example.com")


def test_a_token_in_the_query_or_any_header_lets_in_and_is_kept_nowhere(served):
    target = f"/hooks/in-query?a=1&key={SECRET}"
    assert served.public.get(target, headers={"X-Original-URI": target}).text == 'GET {"a":"1"} \n'
    assert served.public.post("/hooks/in-header", headers={"X-Door": f"Open {SECRET}"}).text == "POST {} \n"
    assert served.public.get("/hooks/in-query?key=wrong").status_code == 401
    assert served.public.post("/hooks/in-header", headers={"X-Door": SECRET}).status_code == 401
    for path in [served.folder / "daemon.log", *served.state_dir.rglob("*")]:
        assert not path.is_file() or SECRET.encode() not in path.read_bytes(), path


@pytest.mark.parametrize("slug", ["in-query", "in-header", "acme"])
def test_send_signs_for_a_scheme_of_ones_own(served, slug):
    answer = served.post(f"/api/triggers/{slug}/send", {"query": {"a": "b c/é"}})
    assert served.ended(answer["run_id"])["status"] == "completed"


def test_send_takes_a_method_and_shows_a_plain_answer(served):
    assert "GET {}" in served.ctl("send", "in-query", "-X", "GET").stdout


def test_a_head_runs_nothing_and_another_method_is_refused(served):
    before = len(served.runs())
    assert served.public.head(f"/hooks/in-query?key={SECRET}").status_code == 200
    assert served.public.head("/hooks/absent").status_code == 404
    refused = served.public.put(f"/hooks/in-query?key={SECRET}")
    assert (refused.status_code, refused.headers["Allow"], len(served.runs())) == (405, "GET, POST", before)


def hex_mac(text):
    return hmac.new(SECRET.encode(), text.encode(), hashlib.sha256).hexdigest()


def test_each_handshake_is_answered_and_none_runs(served):
    before, public, now = len(served.runs()), served.public, str(int(time.time()))
    meta = "/hooks/meta?hub.mode=subscribe&hub.challenge=42&hub.verify_token="
    assert (public.get(meta + "made-up").text, public.get(meta + SECRET).status_code) == ("42", 401)

    graph = public.post("/hooks/graph?validationToken=a+%3Cb%3E")
    assert (graph.text, graph.headers["Content-Type"]) == ("a <b>", "text/plain; charset=utf-8")

    body = '{"event": "endpoint.url_validation", "payload": {"plainToken": "p"}}'
    signed = {"x-zm-request-timestamp": now, "x-zm-signature": "v0=" + hex_mac(f"v0:{now}:{body}")}
    answer = public.post("/hooks/zoom", content=body, headers=signed)
    assert answer.json() == {"plainToken": "p", "encryptedToken": hex_mac("p")}
    assert public.post("/hooks/zoom", content=body).status_code == 401

    asked = {"Twitch-Eventsub-Message-Type": "webhook_callback_verification"}
    answer = served.post("/api/triggers/twitch/send", {"body": '{"challenge": "c"}', "headers": asked})
    assert (answer["http_status"], answer["text"], len(served.runs())) == (200, "c", before)


@pytest.mark.parametrize("body", [b' {"a" : 1.10}\r\n', b"\xef\xbb\xbfa=%41&b", b"caf\xe9 \xff", b""])
def test_a_job_and_its_replay_get_the_body_byte_for_byte(served, body):
    assert served.public.post("/hooks/words", content=body, headers=TOKEN).content == body * 2
    answer = served.public.post("/hooks/file", content=body, headers=TOKEN)
    again = served.ended(served.post(f"/api/runs/{answer.headers['Triggerd-Run-Id']}/replay")["run"]["id"])
    assert answer.content == served.api.get(f"/api/runs/{again['id']}/log").content == body


def test_body_format_overrules_the_content_type(served):
    plain = TOKEN | {"Content-Type": "text/plain"}
    assert served.public.post("/hooks/version", content='{"version": 1.10}', headers=plain).text == "1.10\n"


def test_the_run_of_a_broken_body_has_a_warning(served):
    answer = served.public.post("/hooks/version", content='{"version": 1,}', headers=TOKEN)
    [warning] = served.run(answer.headers["Triggerd-Run-Id"])["warnings"]
    assert "only in body.raw: not valid JSON" in warning


def test_a_failed_run_answers_500_with_its_last_attempts_output(served):
    answer = served.public.post("/hooks/fails", headers=TOKEN)
    assert (answer.status_code, answer.text) == (500, "try 2\n")


def test_a_client_that_waits_for_a_basic_challenge_logs_in(served):
    url, passwords = f"http://{served.listen}/hooks/file", urllib.request.HTTPPasswordMgrWithDefaultRealm()
    passwords.add_password(None, url, "anyone", SECRET)
    handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPBasicAuthHandler(passwords)
    with urllib.request.build_opener(*handlers).open(url, b"in") as answer:
        assert answer.read() == b"in"


def test_a_result_is_not_awaited_for_longer_than_the_sender_stays(served):
    signed = {"Sentry-Hook-Signature": signature(b"{}")}
    answer = served.public.post("/hooks/slow", content=b"{}", headers=signed, timeout=25)
    assert (answer.status_code, "run_status" in answer.json()) == (202, False)
    served.post(f"/api/runs/{answer.json()['run_id']}/cancel")


def test_a_fire_by_hand_keeps_a_numbers_text_too(served):
    assert served.ctl("fire", "version", "--input", '{"version": 1.10}', "--follow").stdout == "1.10\n"


@pytest.mark.parametrize(
    ("slug", "headers", "cause"),
    [
        ("hmac", {"X-Triggerd-Signature": signature(b"{}", "other")}, "another secret"),
        ("hmac", {"X-Triggerd-Signature": signature(b"{}", SECRET + "\n")}, "ends in a line break"),
        ("hmac", {"X-Triggerd-Signature": signature(b"{}\n")}, "the secret is right"),
        ("hmac", {"X-Triggerd-Signature": "a" * 40}, "looks like sha1 in hex"),
        ("hmac", {"X-Gitlab-Token": SECRET}, 'auth = "gitlab"'),
        ("hmac", {}, "no proof at all"),
        (
            "zoom",
            {"X-Zm-Signature": "v0=" + "a" * 64, "X-Zm-Request-Timestamp": "1"},
            "behind this host's clock",
        ),
        ("file", {"Authorization": SECRET}, "without 'Bearer '"),
    ],
)
def test_the_operator_is_told_the_likely_cause_of_a_401_and_the_sender_is_not(served, slug, headers, cause):
    answer = served.public.post(f"/hooks/{slug}", content=b"{}", headers=headers)
    refusal = served.trigger(slug)["last_refusal"]
    assert (answer.status_code, cause in answer.text, cause in refusal["cause"]) == (401, False, True)
    assert SECRET not in json.dumps(refusal)


def test_show_has_the_last_refusal_and_doctor_has_it_until_a_delivery_is_accepted(served):
    def warned():
        return any(finding["subject"] == "hmac" for finding in served.get("/api/doctor")["findings"])

    for _ in range(3):
        served.deliver("hmac", secret="other")
    assert "Likely cause: the sender" in served.ctl("show", "hmac").stdout
    assert warned()
    served.deliver("hmac")
    assert not warned()


def test_notions_first_request_leaves_its_token_for_the_operator(served):
    assert served.public.post("/hooks/notion", json={"verification_token": "secret_abc"}).status_code == 200
    assert (served.state_dir / "notion.notion-token").read_text() == "secret_abc"
    assert "secret_abc" not in served.log
    assert served.public.post("/hooks/notion", json={"id": 1}).status_code == 409
