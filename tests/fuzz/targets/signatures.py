"""A scheme, headers, a query and a body: only what was signed with the secret gets in, however it is cut."""

from urllib.parse import urlencode

from tests.fuzz.inputs import joined, parts, pieces
from triggerd.ingress.diagnosis import why_no_proof, why_wrong_signature
from triggerd.ingress.headers import client_address, read_headers, visible_headers
from triggerd.ingress.signatures import BadProof, Envelope, check_body_time, check_envelope, sign
from triggerd.model.bodies.forms import FORM, parse_fields
from triggerd.model.bodies.raw import RawBody
from triggerd.model.errors import InvalidValue
from triggerd.model.schemes import SCHEMES, names_in
from triggerd.model.values import to_json

NOW = 1_790_000_000
URL = "https://example.com/hooks/a"
KNOWN = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw"  # signs the seeds
UNKNOWN = "whsec_b25seSB0aGUgcmVjZWl2ZXIgaGFzIHRoaXM="


def seed(name):
    scheme = SCHEMES[name]
    body = b'{"id": 1.10, "event": {"id": "e"}, "webhookTimestamp": %d000}' % NOW
    body = b"payload=%7B%7D&a=1&a=2" if scheme.signs_form_payload or "{form}" in scheme.signed else body
    headers = dict.fromkeys(names_in(scheme.id, "header")[:1], "d-1") | {"content-type": FORM}
    envelope = sign(scheme, KNOWN, body, Envelope(headers, url=URL * ("{url}" in scheme.signed)), NOW)
    lines = "\n".join(f"{key}:{value}" for key, value in envelope.headers.items())
    return joined(name, lines, urlencode(envelope.query), body)


SEEDS = [seed(name) for name in SCHEMES]
WORDS = [
    *[
        "Basic ",
        "Bearer ",
        "sha1=",
        "sha256=",
        "v1,",
        "t=",
        "==",
        "bodySHA256=",
        "%2B",
        "%ff",
        "\u212a",
        "\u017f",
    ],
    *[
        "2026-09-21T14:13:20Z",
        "0001-01-01T00:00:00+23:59",
        "9" * 60,
        "\nx-forwarded-for:[::1]:80, 10.0.0.1:5",
    ],
]


def check(data):
    name, lines, query, body = parts(data, 4)
    scheme = SCHEMES.get(name.decode("latin-1")) or list(SCHEMES.values())[sum(name) % len(SCHEMES)]
    headers = read_headers(line.partition(b":")[::2] for line in lines.split(b"\n"))
    url = f"{URL}?{query.decode(errors='replace')}".removesuffix("?") * ("{url}" in scheme.signed)
    envelope = Envelope(headers, parse_fields(query), url)
    to_json(visible_headers(headers, client_address(None, headers, ("10.0.0.0/8", "::1"))))

    assert not accepts(scheme, envelope, [body], UNKNOWN)
    accepted = accepts(scheme, envelope, [body], KNOWN)
    assert accepts(scheme, envelope, pieces(body, first=16), KNOWN) == accepted
    if accepted:
        value = RawBody.of(body, FORM).value
        to_json(envelope.delivery_id(scheme, value))
    if names_in(scheme.timestamp, "body"):  # whoever has the secret chooses this
        try:
            check_body_time(scheme, RawBody.of(body, FORM).value, NOW)
        except BadProof:
            accepted = False

    try:
        signed = sign(scheme, UNKNOWN, body, envelope, NOW)
    except InvalidValue:  # a body that the scheme has no way to sign
        return False
    assert accepts(scheme, signed, [body], UNKNOWN)
    return accepted


def accepts(scheme, envelope, chunks, secret):
    try:
        signatures = check_envelope(scheme, envelope, [secret], [], NOW)
    except BadProof as error:
        said = f"{error} {error.cause or why_no_proof(scheme, envelope, [secret], [])}"
    else:
        if signatures is None or signatures.fit(chunks.copy):
            return True
        said = why_wrong_signature(signatures, [secret], b"".join(chunks))
    assert secret not in said and said.isprintable()
    return False
