"""The likely cause of a failed proof, for the operator. Nothing here cites a secret or a signature."""

from collections.abc import Sequence

from msgspec.structs import replace

from triggerd.ingress.signatures import Envelope, Signatures, digests_in, in_words, is_known, token_in
from triggerd.model.schemes import SCHEMES, Scheme
from triggerd.model.signing import plain_key, standard_key
from triggerd.model.text import printable

MAX_EXAMINED = 2**16  # bytes of a body that are worth trying other ways, as anyone can send one

_LINE_ENDINGS = (
    "the secret is right, but line endings changed after the body was signed; "
    "sign with printf and not echo, and send with curl --data-binary"
)
_SAME_SECRET = "the sender most likely holds another secret; enter it on both sides again"


def why_no_proof(scheme: Scheme, envelope: Envelope, secrets: Sequence[str], hashes: Sequence[str]) -> str:
    """For a request that its headers alone condemn."""
    if token := token_in(scheme, envelope):
        if any(is_known(token.strip(edges), secrets, hashes) for edges in (b"\"'", b"<>")):
            return "the right token came, but in quotes or brackets; remove those at the sender"
        if not scheme.http_auth and is_known(token.rpartition(b" ")[2], secrets, hashes):
            return "the right token came, but after another word; set the scheme's `prefix` to that"
        if is_known(token.replace(b" ", b"+"), secrets, hashes):
            return "the token holds a +, which a URL reads as a space; write it there as %2B"
        return _SAME_SECRET
    if offered := envelope.offered(scheme):
        return _other_shape(scheme, offered)
    if given := envelope.at(scheme.token_places):
        wanted = "Bearer " if scheme.http_auth else scheme.prefix
        if is_known(given.encode(), secrets, hashes):
            return f"the right token came, but without '{wanted}' before it"
        return f"what came in {in_words(scheme.token_places[0])} does not start with '{wanted}'"
    return _other_scheme(envelope) or (
        "it carried no proof at all: no secret is entered at the sender, a proxy drops the header, "
        "or it came from a stranger"
    )


def _other_scheme(envelope: Envelope) -> str | None:
    # The generic two come last, since a sender's own scheme also knows its delivery ids.
    for name in sorted(SCHEMES, key=lambda name: name in ("hmac", "token")):
        for place in SCHEMES[name].header + SCHEMES[name].or_token:
            if envelope.at((place,)):
                return f'it came with {in_words(place)}, which is what auth = "{name}" reads'
    return None


def _other_shape(scheme: Scheme, offered: str) -> str:
    for algorithm in ("sha256", "sha1", "sha512"):
        for encoding in ("hex", "base64"):
            if digests_in(offered, scheme.prefix, algorithm, encoding):
                return f"it looks like {algorithm} in {encoding}, not {scheme.algorithm} in {scheme.encoding}"
    if digests_in(offered.replace("=", "= "), "", scheme.algorithm, scheme.encoding):
        return f"it has the right length, but its prefix is not '{scheme.prefix}'"
    return "it is no HMAC at all; if the sender puts the secret itself there, use a scheme with a token"


def why_wrong_signature(signatures: Signatures, secrets: Sequence[str], body: bytes | None) -> str:
    """`body` is None if it is too large to examine."""
    if body is not None:
        edged = [plain_key(secret) + edge for secret in secrets for edge in (b"\n", b"\r\n", b" ")]
        decoded = [key_of(secret) for secret in secrets for key_of in (plain_key, standard_key)]
        for keys, bodies, cause in [
            (edged, [body], "the sender's copy of the secret ends in a line break or a space; remove that"),
            (decoded, [body], "only one side decodes the secret from base64 before it signs"),
            (
                signatures.keys,
                [body + b"\n", body.rstrip(), body.replace(b"\r\n", b"\n")],
                _LINE_ENDINGS,
            ),
        ]:
            if any(replace(signatures, keys=keys).fit([each].copy) for each in bodies):
                return cause
    if url := signatures.envelope.url:
        ours = printable(url.partition("?")[0])  # the query may be secret
        return f"the sender signed another URL than {ours} (check public_url), or holds another secret"
    return _SAME_SECRET
