import base64
import hashlib
import hmac
from datetime import UTC, datetime
from typing import get_args

import pytest
from hypothesis import given
from hypothesis import strategies as st
from standardwebhooks import Webhook

from triggerd.ingress.schemes import SCHEMES
from triggerd.ingress.signatures import check_body_time, check_headers, sign
from triggerd.model.errors import Unauthorized
from triggerd.model.keys import Auth

NOW = 1614265330
SECRET = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw"
BODY = b'{"test": 2432232314}'
DIGEST = hmac.digest(SECRET.encode(), BODY, "sha256")
HEX = DIGEST.hex()
STANDARD = {
    "webhook-id": "msg_p5jXN8AQM9LWM0D4loKWxJek",
    "webhook-timestamp": str(NOW),
    "webhook-signature": "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=",
}


def accepts(auth, headers, body=BODY, secrets=(SECRET,), hashes=(), now=NOW):
    try:
        claim = check_headers(SCHEMES[auth], headers, secrets, hashes, now)
    except Unauthorized:
        return False
    return claim is None or claim.fits([body[:3], body[3:]])


def signed(auth, secret=SECRET):
    headers = dict.fromkeys(SCHEMES[auth].id_headers[:1], "delivery-1")
    return headers | sign(SCHEMES[auth], secret, BODY, headers, NOW)


def test_githubs_published_vector_is_made_and_accepted():
    secret, body = "It's a Secret to Everybody", b"Hello, World!"
    headers = {
        "x-hub-signature-256": "sha256=757107ea0eb2509fc211221cce984b8a37570b6d7586c22c46f4379c8b043e17"
    }
    assert sign(SCHEMES["github"], secret, body, {}, NOW) == headers
    assert accepts("github", headers, body, [secret])


def test_the_standards_published_vector_is_made_and_accepted():
    assert sign(SCHEMES["standard"], SECRET, BODY, STANDARD, NOW).items() < STANDARD.items()
    assert accepts("standard", STANDARD)


@pytest.mark.parametrize("auth", get_args(Auth))
def test_every_scheme_accepts_its_own_signature_under_any_of_its_secrets(auth):
    assert accepts(auth, signed(auth), secrets=["whsec_b2xk", SECRET])
    assert not accepts(auth, signed(auth, "whsec_b3RoZXI="))
    assert not accepts(auth, {})


@pytest.mark.parametrize("auth", [auth for auth, scheme in SCHEMES.items() if not scheme.token_header])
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


def test_stripe_may_send_several_signatures_and_only_v1_counts():
    time, right = signed("stripe")["stripe-signature"].split(",")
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
        assert not accepts(auth, dict.fromkeys(signed(auth), text))
