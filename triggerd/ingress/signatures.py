"""Verifies and makes the proof that a scheme describes. No I/O, and the time is handed in."""

import base64
import hashlib
import hmac
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from triggerd.ingress.headers import Headers, first_of
from triggerd.ingress.schemes import Scheme
from triggerd.model.errors import Unauthorized
from triggerd.model.signing import plain_key, standard_key
from triggerd.model.units import format_duration
from triggerd.model.values import lookup

_DIGESTS = {"hex": "[0-9a-fA-F]{64}", "base64": "[A-Za-z0-9+/]{43}="}
_TIMESTAMP = re.compile("[0-9]{1,12}")


@dataclass(frozen=True, slots=True)
class Claim:
    """The signatures in a request's headers, which only its body can bear out."""

    digests: list[bytes]
    prefix: bytes
    keys: list[bytes]

    def fits(self, body: Iterable[bytes]) -> bool:
        expected = _digests(self.keys, self.prefix, body)
        return any(hmac.compare_digest(ours, theirs) for ours in expected for theirs in self.digests)


def check_headers(
    scheme: Scheme, headers: Headers, secrets: Sequence[str], hashes: Sequence[str], now: float
) -> Claim | None:
    """Refuse what the headers alone condemn. None means that a token has settled the matter."""
    token = _token(scheme, headers)
    if token and _is_known(token, secrets, hashes):
        return None
    offered = " ".join([headers[name] for name in scheme.signature_headers if name in headers])
    if not offered:
        raise Unauthorized("the token is wrong" if token else _missing(scheme))
    found = _signature_pattern(scheme.label, scheme.label_optional, scheme.encoding).findall(offered)
    if not found:
        raise Unauthorized(f"the signature is malformed; it should read {scheme.label}<{scheme.encoding}>")
    decode = bytes.fromhex if scheme.encoding == "hex" else base64.b64decode
    prefix = b""
    if scheme.signed_prefix:
        prefix = _prefix(scheme, headers, _fresh_timestamp(scheme, headers, offered, now))
    return Claim([decode(text) for text in found], prefix, [_key(scheme, secret) for secret in secrets])


def check_body_time(scheme: Scheme, body: Any, now: float) -> None:
    """For a sender that dates the body. It is signed, so nobody else can take the date out."""
    if scheme.timestamp_field:
        milliseconds = lookup(body, [scheme.timestamp_field])
        if isinstance(milliseconds, int | float) and not (
            (now - scheme.tolerance) * 1000 <= milliseconds <= (now + scheme.tolerance) * 1000
        ):
            raise _stale(scheme)


def sign(scheme: Scheme, secret: str, body: bytes, headers: Headers, now: float) -> Headers:
    """The headers that prove a delivery. `headers` holds its delivery id, if the scheme signs one."""
    if scheme.token_header:
        return {scheme.token_header: f"Bearer {secret}" if scheme.token_header == "authorization" else secret}
    timestamp = str(int(now))
    [digest] = _digests([_key(scheme, secret)], _prefix(scheme, headers, timestamp), [body])
    signature = scheme.label + (
        digest.hex() if scheme.encoding == "hex" else base64.b64encode(digest).decode()
    )
    if scheme.timestamp_label:
        signature = f"{scheme.timestamp_label}{timestamp},{signature}"
    return {scheme.signature_headers[0]: signature} | dict.fromkeys(scheme.timestamp_headers[:1], timestamp)


def _token(scheme: Scheme, headers: Headers) -> bytes | None:
    value = headers.get(scheme.token_header or "", "")
    if scheme.token_header != "authorization":
        return value.encode()
    kind, _, credentials = value.partition(" ")
    if kind.lower() == "basic":
        try:
            return base64.b64decode(credentials).partition(b":")[2]
        except ValueError:
            return None
    return credentials.strip().encode() if kind.lower() == "bearer" else None


def _is_known(token: bytes, secrets: Sequence[str], hashes: Sequence[str]) -> bool:
    # Comparing hashes hides even the length of a secret.
    known = [*hashes, *(hashlib.sha256(plain_key(secret)).hexdigest() for secret in secrets)]
    given = hashlib.sha256(token).hexdigest().encode()
    return any(hmac.compare_digest(given, digest.lower().encode()) for digest in known)


def _missing(scheme: Scheme) -> str:
    if scheme.token_header == "authorization":
        return "the token is missing; send it as 'Authorization: Bearer <token>'"
    if scheme.token_header:
        return f"the token is missing; send it in the header {scheme.token_header.title()}"
    return f"the signature is missing; send it in the header {scheme.signature_headers[0].title()}"


@cache
def _signature_pattern(label: str, label_optional: bool, encoding: str) -> re.Pattern[str]:
    """Finds each signature of a list, and passes over those of other versions."""
    labelled = f"(?i:{re.escape(label)}){'?' if label_optional else ''}"
    return re.compile(f"(?<![^ ,]){labelled}({_DIGESTS[encoding]})(?![^ ,])")


def _fresh_timestamp(scheme: Scheme, headers: Headers, offered: str, now: float) -> str:
    if label := scheme.timestamp_label:
        items = (item.strip() for item in offered.split(","))
        timestamp = next((item.removeprefix(label) for item in items if item.startswith(label)), None)
    else:
        timestamp = first_of(headers, scheme.timestamp_headers)
    if not timestamp or not _TIMESTAMP.fullmatch(timestamp):
        raise Unauthorized("the signature's timestamp is missing, or is not in whole seconds since 1970")
    if abs(now - int(timestamp)) > scheme.tolerance:
        raise _stale(scheme)
    return timestamp


def _stale(scheme: Scheme) -> Unauthorized:
    limit = format_duration(scheme.tolerance)
    return Unauthorized(f"the signature is stale: its time is over {limit} off; check both clocks")


def _prefix(scheme: Scheme, headers: Headers, timestamp: str) -> bytes:
    return scheme.signed_prefix.format(id=first_of(headers, scheme.id_headers), timestamp=timestamp).encode()


def _key(scheme: Scheme, secret: str) -> bytes:
    return standard_key(secret) if scheme.base64_secret else plain_key(secret)


def _digests(keys: Iterable[bytes], prefix: bytes, body: Iterable[bytes]) -> list[bytes]:
    macs = [hmac.new(key, prefix, "sha256") for key in keys]
    for chunk in body:
        for mac in macs:
            mac.update(chunk)
    return [mac.digest() for mac in macs]
