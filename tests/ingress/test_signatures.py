import base64
import hashlib
import hmac
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st
from standardwebhooks import Webhook

from triggerd.ingress.signatures import Envelope, check_body_time, check_envelope, sign
from triggerd.model.bodies.forms import FORM
from triggerd.model.errors import Unauthorized
from triggerd.model.schemes import SCHEMES, names_in

NOW = 1614265330
SECRET = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw"
URL = "https://example.com/hooks/a"
BODY = b'{"test": 2432232314}'
DIGEST = hmac.digest(SECRET.encode(), BODY, "sha256")
HEX = DIGEST.hex()
STANDARD = {
    "webhook-id": "msg_p5jXN8AQM9LWM0D4loKWxJek",
    "webhook-timestamp": str(NOW),
    "webhook-signature": "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=",
}


def accepts(auth, headers, body=BODY, secrets=(SECRET,), hashes=(), now=NOW):
    envelope = headers if isinstance(headers, Envelope) else Envelope(headers, url=URL)
    try:
        signatures = check_envelope(SCHEMES[auth], envelope, secrets, hashes, now)
    except Unauthorized:
        return False
    return signatures is None or signatures.fit(lambda: [body[:3], body[3:]])


def signed(auth, secret=SECRET):
    headers = dict.fromkeys(names_in(SCHEMES[auth].id, "header")[:1], "delivery-1") | {"content-type": FORM}
    return sign(SCHEMES[auth], secret, BODY, Envelope(headers, url=URL), NOW)


def test_githubs_published_vector_is_made_and_accepted():
    secret, body = "It's a Secret to Everybody", b"Hello, World!"
    headers = {
        "x-hub-signature-256": "sha256=757107ea0eb2509fc211221cce984b8a37570b6d7586c22c46f4379c8b043e17"
    }
    assert sign(SCHEMES["github"], secret, body, Envelope({}), NOW).headers == headers
    assert accepts("github", headers, body, [secret])


def test_the_standards_published_vector_is_made_and_accepted():
    assert (
        sign(SCHEMES["standard"], SECRET, BODY, Envelope({"webhook-id": STANDARD["webhook-id"]}), NOW).headers
        == STANDARD
    )
    assert accepts("standard", STANDARD)


@pytest.mark.parametrize("auth", SCHEMES)
def test_every_scheme_accepts_its_own_signature_under_any_of_its_secrets(auth):
    assert accepts(auth, signed(auth), secrets=["whsec_b2xk", SECRET])
    assert not accepts(auth, signed(auth, "whsec_b3RoZXI="))
    assert not accepts(auth, {})


@pytest.mark.parametrize("auth", [auth for auth, scheme in SCHEMES.items() if not scheme.token_places])
def test_a_changed_body_does_not_fit_its_signature(auth):
    assert not accepts(auth, signed(auth), BODY + b"\n")


@pytest.mark.parametrize(
    ("auth", "headers"),
    [
        ("hmac", {"x-triggerd-signature": HEX}),
        ("hmac", {"x-kortix-signature": f"sha256={HEX.upper()}"}),
        ("hmac", {"x-theazo-signature": HEX.upper()}),
        ("hmac", {"x-hub-signature-256": f"sha256={HEX}"}),
        ("gitea", {"x-gitea-signature": HEX}),
        ("gitea", {"x-forgejo-signature": HEX}),
        ("gitlab", {"x-gitlab-token": SECRET}),
        ("gitlab", STANDARD),
        ("standard", {name.replace("webhook", "svix"): value for name, value in STANDARD.items()}),
        (
            "standard",
            STANDARD | {"webhook-signature": f"v1a,AAAA v1,{'A' * 43}= {STANDARD['webhook-signature']}"},
        ),
        ("shopify", {"x-shopify-hmac-sha256": base64.b64encode(DIGEST).decode()}),
        ("linear", {"linear-signature": HEX}),
        ("sentry", {"sentry-hook-signature": HEX}),
        ("grafana", {"x-grafana-alerting-signature": HEX}),
        ("token", {"authorization": f"bearer  {SECRET}"}),
        ("token", {"authorization": "Basic " + base64.b64encode(f"anyone:{SECRET}".encode()).decode()}),
    ],
)
def test_each_senders_spelling_is_accepted(auth, headers):
    assert accepts(auth, headers)


@pytest.mark.parametrize(
    ("auth", "headers"),
    [
        ("hmac", {"x-triggerd-signature": HEX[:-2]}),
        ("hmac", {"x-triggerd-signature": HEX + "00"}),
        ("hmac", {"x-triggerd-signature": f"sha1={HEX}"}),
        ("hmac", {"x-triggerd-signature": "é" * 64}),
        ("hmac", {"authorization": f"Bearer {SECRET}"}),
        ("github", {"x-triggerd-signature": f"sha256={HEX}"}),
        ("standard", STANDARD | {"webhook-id": "another"}),
        ("standard", STANDARD | {"webhook-timestamp": str(NOW + 1)}),
        ("standard", STANDARD | {"webhook-timestamp": "9" * 5000}),
        ("standard", STANDARD | {"webhook-signature": STANDARD["webhook-signature"].replace("v1", "v2")}),
        ("token", {"authorization": SECRET}),
        ("token", {"authorization": "Bearer é"}),
        ("token", {"authorization": "Basic é"}),
        ("token", {"authorization": "Basic " + base64.b64encode(f"{SECRET}:".encode()).decode()}),
    ],
)
def test_near_misses_are_refused(auth, headers):
    assert not accepts(auth, headers)


SHA = "a4771c39fbe90f317c7824e83ddef3caae9cb3d976c214ace1f2937e133263c9"
CIRCLE = "734cc62f32841568f45715aeb9f4d7891324e6d948e4c6c60c0621cdac48623a"


@pytest.mark.parametrize(
    ("auth", "secret", "body", "headers"),
    [
        ("bitbucket", "It's a Secret to Everybody", b"Hello World!", {"x-hub-signature": f"sha256={SHA}"}),
        ("jira", "It's a Secret to Everybody", b"Hello World!", {"x-hub-signature": f"sha256={SHA}"}),
        ("circleci", "secret", b"hello world", {"circleci-signature": f"v2=abc,v1={CIRCLE}"}),
    ],
)
def test_published_vectors_are_accepted(auth, secret, body, headers):
    assert accepts(auth, headers, body, [secret])


@pytest.mark.parametrize("host", ["mycompany.com", "mycompany.com:443"])
def test_twilios_published_vector_is_accepted_with_or_without_the_port(host):
    form = (
        b"To=%2B18005551212&From=%2B14158675309&Digits=1234&Caller=%2B14158675309&CallSid=CA1234567890ABCDE"
    )
    headers = {"x-twilio-signature": "RSOYDt4T1cUTdK1PDd93/VVr8B8=", "content-type": FORM}
    assert accepts("twilio", Envelope(headers, url=f"https://{host}/myapp.php?foo=1&bar=2"), form, ["12345"])
    assert not accepts("twilio", Envelope(headers, url=f"https://{host}/myapp.php?foo=2"), form, ["12345"])


def mac(text, algorithm="sha256", encoding="hex"):
    digest = hmac.digest(SECRET.encode(), text.replace("BODY", BODY.decode()).encode(), algorithm)
    return digest.hex() if encoding == "hex" else base64.b64encode(digest).decode()


@pytest.mark.parametrize("query", [{}, {"bodySHA256": hashlib.sha256(BODY).hexdigest()}])
def test_twilio_signs_json_only_through_its_hash_in_the_url(query):
    headers = {"x-twilio-signature": mac(URL, "sha1", "base64"), "content-type": "application/json"}
    assert accepts("twilio", Envelope(headers, query, URL)) is bool(query)
    assert not accepts("twilio", Envelope(headers, query, URL), b"{}")


TWITCH, THEN = "twitch-eventsub-message", "2021-02-25T14:53:10.123456789Z"


@pytest.mark.parametrize(
    ("auth", "headers"),
    [
        ("pagerduty", {"x-pagerduty-signature": f"v1={'0' * 64},v1={HEX}"}),
        ("notion", {"x-notion-signature": f"sha256={HEX}"}),
        ("typeform", {"typeform-signature": "sha256=" + mac("BODY", encoding="base64")}),
        ("vercel", {"x-vercel-signature": mac("BODY", "sha1")}),
        ("terraform", {"x-tfe-notification-signature": mac("BODY", "sha512")}),
        ("buildkite", {"x-buildkite-signature": f"timestamp={NOW},signature=" + mac(f"{NOW}.BODY")}),
        ("buildkite", {"x-buildkite-token": SECRET}),
        ("paddle", {"paddle-signature": f"ts={NOW};h1=" + mac(f"{NOW}:BODY")}),
        ("zoom", {"x-zm-signature": "v0=" + mac(f"v0:{NOW}:BODY"), "x-zm-request-timestamp": str(NOW)}),
        (
            "twitch",
            {
                f"{TWITCH}-signature": "sha256=" + mac(f"7{THEN}BODY"),
                f"{TWITCH}-id": "7",
                f"{TWITCH}-timestamp": THEN,
            },
        ),
        ("square", {"x-square-hmacsha256-signature": mac(f"{URL}BODY", encoding="base64")}),
        (
            "hubspot",
            {
                "x-hubspot-signature-v3": mac(f"POST{URL}BODY{NOW}123", encoding="base64"),
                "x-hubspot-request-timestamp": f"{NOW}123",
            },
        ),
        ("shopify", {"shopify-hmac-sha256": mac("BODY", encoding="base64")}),
        ("telegram", {"x-telegram-bot-api-secret-token": SECRET}),
    ],
)
def test_a_signature_made_by_the_vendors_recipe_is_accepted(auth, headers):
    assert accepts(auth, headers)
    assert not accepts(auth, headers, secrets=["another"])


def test_stripe_may_send_several_signatures_and_only_v1_counts():
    time, right = signed("stripe").headers["stripe-signature"].split(",")
    assert accepts("stripe", {"stripe-signature": f"{time},v1={'0' * 64},{right},v0=abc"})
    assert not accepts("stripe", {"stripe-signature": f"{time},{right.replace('v1', 'v0')}"})
    assert not accepts("stripe", {"stripe-signature": right})


@pytest.mark.parametrize("auth", ["stripe", "standard", "slack"])
@pytest.mark.parametrize(("offset", "fresh"), [(-301, False), (-300, True), (300, True), (301, False)])
def test_a_signed_time_may_be_five_minutes_off(auth, offset, fresh):
    assert accepts(auth, signed(auth), now=NOW + offset) is fresh


@pytest.mark.parametrize("stale", [(NOW - 61) * 1000, (NOW + 61) * 1000, 10**400])
def test_linears_time_is_in_the_body_and_may_be_a_minute_off(stale):
    check_body_time(SCHEMES["linear"], {"webhookTimestamp": (NOW - 59) * 1000}, NOW)
    with pytest.raises(Unauthorized, match="stale"):
        check_body_time(SCHEMES["linear"], {"webhookTimestamp": stale}, NOW)


@pytest.mark.parametrize("length", [1, 23, 24, 25, 100])
def test_a_standard_secret_has_any_length_and_needs_no_padding(length):
    secret = "whsec_" + base64.b64encode(b"\xfb" * length).decode()
    signature = Webhook(secret).sign(STANDARD["webhook-id"], datetime.fromtimestamp(NOW, UTC), BODY.decode())
    for spelling in (secret, secret.rstrip("=")):
        assert accepts("standard", STANDARD | {"webhook-signature": signature}, secrets=[spelling])


def test_a_token_is_known_by_its_hash_but_the_hash_is_no_token():
    digest = hashlib.sha256(SECRET.encode()).hexdigest()
    assert accepts("token", {"authorization": f"Bearer {SECRET}"}, secrets=[], hashes=[digest])
    assert not accepts("token", {"authorization": f"Bearer {digest}"}, secrets=[], hashes=[digest])


@given(st.text())
def test_any_header_text_is_a_plain_refusal(text):
    for auth in SCHEMES:
        assert not accepts(auth, dict.fromkeys(signed(auth).headers, text))
