"""Verifies and makes the proof that a scheme describes. No I/O, and the time is handed in."""

import base64
import hashlib
import hmac
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any
from urllib.parse import unquote, urlsplit

from msgspec import Raw, Struct
from msgspec.structs import replace

from triggerd.ingress.headers import Headers, media_type
from triggerd.model.bodies.forms import FORM, MAX_FIELDS, form_payload, parse_fields
from triggerd.model.errors import InvalidValue, Unauthorized
from triggerd.model.schemes import Places, Scheme, kinds_and_names, names_in
from triggerd.model.signing import plain_key, standard_key
from triggerd.model.times import iso, parse_time
from triggerd.model.units import format_duration
from triggerd.model.values import lookup

Chunks = Callable[[], Iterable[bytes]]  # gives the body from its start, each time

MAX_SIGNED_FORM = 2**20  # its fields must be sorted in memory before the sender is known

_PART = re.compile(r"\{(\w+)\}")
_UNESCAPED_BY_HUBSPOT = re.compile("%(?:3[ABF]|2[14789ACF]|40)", re.IGNORECASE)


class BadProof(Unauthorized):
    """The message is for the sender, who may be anyone. The cause is for the operator."""

    def __init__(self, message: str, cause: str | None = None) -> None:
        super().__init__(message)
        self.cause = cause


class Envelope(Struct, frozen=True):
    """All of a request but its body."""

    headers: Headers
    query: dict[str, Any] = {}
    url: str = ""  # as the sender called it, where the scheme signs that

    def at(self, places: Places, items: str = "", body: Any = None) -> str | None:
        """The text at the first of these places that has some. `items` is the signature's header."""
        for kind, name in kinds_and_names(places):
            if kind == "header":
                value = self.headers.get(name)
            elif kind == "item":
                listed = re.split("[ ,;]", items)
                value = next((item.removeprefix(name) for item in listed if item.startswith(name)), None)
            elif kind == "body":
                value = lookup(body, name.split("."))
            else:
                value = self.query.get(name)
            if value is None:
                continue
            if isinstance(value, Raw):
                return bytes(value).decode()
            if isinstance(value, (str, int, float)) and value != "":
                return str(value)
        return None

    def offered(self, scheme: Scheme) -> str:
        return " ".join([text for place in scheme.signature_places if (text := self.at((place,)))])

    def delivery_id(self, scheme: Scheme, body: Any) -> str | None:
        return self.at(scheme.id, self.offered(scheme) if names_in(scheme.id, "item") else "", body)


class Signatures(Struct, frozen=True):
    """Those in a request's headers, which only its body can bear out."""

    scheme: Scheme
    envelope: Envelope
    algorithm: str
    digests: list[bytes]
    keys: list[bytes]
    timestamp: str = ""

    def fit(self, body: Chunks) -> bool:
        in_form = self.scheme.signs_form_payload and media_type(self.envelope.headers) == FORM
        if in_form and self._fit(lambda: form_payload(body()), ""):
            return True
        return any(self._fit(body, url) for url in _spellings(self.envelope.url))

    def _fit(self, body: Chunks, url: str) -> bool:
        try:
            expected = self.expected(body, url)
        except InvalidValue:
            return False
        return any(hmac.compare_digest(ours, theirs) for ours in expected for theirs in self.digests)

    def expected(self, body: Chunks, url: str) -> list[bytes]:
        """The right digest under each key."""
        macs = [hmac.new(key, digestmod=self.algorithm) for key in self.keys]
        for chunk in self._signed(body, url):
            for mac in macs:
                mac.update(chunk)
        return [mac.digest() for mac in macs]

    def _signed(self, body: Chunks, url: str) -> Iterator[bytes]:
        for part, name in _parts(self.scheme.signed):
            match name:
                case "body":
                    yield from body()
                case "form":
                    yield self._sorted_form(body)
                case "timestamp":
                    yield self.timestamp.encode()
                case "id":
                    yield (self.envelope.delivery_id(self.scheme, None) or "").encode()
                case "url":
                    yield url.encode()
                case _:
                    yield part.encode()

    def _sorted_form(self, body: Chunks) -> bytes:
        """Twilio's way, in which a body that is no form is signed through its hash in the URL."""
        if "{url}" in self.scheme.signed and "bodySHA256" in self.envelope.query:
            digest = hashlib.sha256()
            for chunk in body():
                digest.update(chunk)
            if digest.hexdigest() != self.envelope.query["bodySHA256"]:
                raise InvalidValue("the body's hash is not the one in the URL")
            return b""
        data = b""
        for chunk in body():
            if len(data := data + chunk) > MAX_SIGNED_FORM:
                raise InvalidValue("the form is too large")
        if data and (media_type(self.envelope.headers) != FORM or data.count(b"&") >= MAX_FIELDS):
            raise InvalidValue("the body is no form, so nothing of it is signed")
        return "".join(
            name + value
            for name, values in sorted(parse_fields(data).items())
            for value in (sorted(set(values)) if isinstance(values, list) else [values])
        ).encode()


@lru_cache(maxsize=256)
def _parts(signed: str) -> tuple[tuple[str, str | None], ...]:
    """Each text, with its name if it stood in braces."""
    return tuple(
        (part, part if index % 2 else None) for index, part in enumerate(_PART.split(signed)) if part
    )


def check_envelope(
    scheme: Scheme, envelope: Envelope, secrets: Sequence[str], hashes: Sequence[str], now: float
) -> Signatures | None:
    """Refuse what the headers alone condemn. None means that a token has settled the matter."""
    token = token_in(scheme, envelope) if scheme.token_places else None
    if token and is_known(token, secrets, hashes):
        return None
    if not (offered := envelope.offered(scheme)):
        raise BadProof("the token is wrong" if token else _missing(scheme))
    for algorithm in filter(None, (scheme.algorithm, scheme.or_algorithm)):
        if digests := digests_in(offered, scheme.prefix, algorithm, scheme.encoding):
            break
    else:
        raise BadProof(f"the signature is malformed; it should read {scheme.prefix}<{scheme.encoding}>")
    timestamp = ""
    if "{timestamp}" in scheme.signed:
        timestamp = envelope.at(scheme.timestamp, offered) or ""
        _check_time(scheme, timestamp, now)
    keys = [key_of(scheme, secret) for secret in secrets]
    return Signatures(scheme, envelope, algorithm, digests, keys, timestamp)


def check_body_time(scheme: Scheme, body: Any, now: float) -> None:
    """For a sender that dates the body. It is signed, so nobody else can take the date out."""
    if names_in(scheme.timestamp, "body") and (timestamp := Envelope({}).at(scheme.timestamp, body=body)):
        _check_time(scheme, timestamp, now)


def sign(scheme: Scheme, secret: str, body: bytes, envelope: Envelope, now: float) -> Envelope:
    """With the proof added. `envelope` holds the delivery id, if the scheme signs one in a header."""
    if scheme.token_places:
        prefix = "Bearer " if scheme.http_auth else scheme.prefix if scheme.is_token else ""
        return placed(envelope, scheme.token_places[0], prefix + secret)
    timestamp, items = _as_its_sender_writes(scheme, now), []
    for part, places, text in (("{timestamp}", scheme.timestamp, timestamp), ("{id}", scheme.id, timestamp)):
        if part in scheme.signed and places[0].startswith("item:"):
            items.append(places[0].removeprefix("item:") + text)
        elif part == "{timestamp}" and part in scheme.signed:
            envelope = placed(envelope, places[0], text)
    envelope = placed(envelope, scheme.header[0], ",".join(items))
    ours = Signatures(scheme, envelope, scheme.algorithm, [], [key_of(scheme, secret)], timestamp)
    [digest] = ours.expected(lambda: [body], envelope.url)
    signature = digest.hex() if scheme.encoding == "hex" else base64.b64encode(digest).decode()
    return placed(envelope, scheme.header[0], ",".join([*items, scheme.prefix + signature]))


def placed(envelope: Envelope, place: str, text: str) -> Envelope:
    kind, _, name = place.partition(":")
    if kind == "query":
        return replace(envelope, query=envelope.query | {name: text})
    return replace(envelope, headers=envelope.headers | {name: text})


def _as_its_sender_writes(scheme: Scheme, now: float) -> str:
    return iso(now) if scheme.challenge == "twitch" else str(int(now))


def token_in(scheme: Scheme, envelope: Envelope) -> bytes | None:
    value = envelope.at(scheme.token_places) or ""
    if not scheme.http_auth:
        prefix = scheme.prefix if scheme.is_token else ""
        return value[len(prefix) :].strip().encode() if value.lower().startswith(prefix.lower()) else None
    kind, _, credentials = value.partition(" ")
    if kind.lower() == "basic":
        try:
            return base64.b64decode(credentials).partition(b":")[2]
        except ValueError:
            return None
    return credentials.strip().encode() if kind.lower() == "bearer" else None


def is_known(token: bytes, secrets: Sequence[str], hashes: Sequence[str] = ()) -> bool:
    # Comparing hashes hides even the length of a secret.
    known = [*hashes, *(hashlib.sha256(plain_key(secret)).hexdigest() for secret in secrets)]
    given = hashlib.sha256(token).hexdigest().encode()
    return any(hmac.compare_digest(given, digest.lower().encode()) for digest in known)


def _missing(scheme: Scheme) -> str:
    if scheme.http_auth:
        return "the token is missing; send it as 'Authorization: Bearer <token>'"
    proof = "token" if scheme.token_places else "signature"
    return f"the {proof} is missing; send it in {in_words((scheme.token_places or scheme.header)[0])}"


def in_words(place: str) -> str:
    kind, _, name = place.partition(":")
    return f"the header {name.title()}" if kind == "header" else f"the query parameter {name}"


def digests_in(offered: str, prefix: str, algorithm: str, encoding: str) -> list[bytes]:
    found = _signature_pattern(prefix, algorithm, encoding).findall(offered)
    return [bytes.fromhex(text) if encoding == "hex" else base64.b64decode(text + "==") for text in found]


@lru_cache(maxsize=256)
def _signature_pattern(prefix: str, algorithm: str, encoding: str) -> re.Pattern[str]:
    """Finds each signature of a list, and passes over those of other versions."""
    label = f"(?ai:{re.escape(prefix)})" if prefix else f"(?ai:{algorithm}=)?"
    size = hashlib.new(algorithm).digest_size
    digest = f"([0-9a-fA-F]{{{2 * size}}})"
    if encoding == "base64":
        digest = f"([A-Za-z0-9+/]{{{-(-4 * size // 3)}}})={{0,2}}"
    return re.compile(f"(?<![^ ,;]){label}{digest}(?![^ ,;])")


def _check_time(scheme: Scheme, timestamp: str, now: float) -> None:
    """Seconds, milliseconds and RFC 3339 are told apart by their shape."""
    try:
        if re.fullmatch(r"[0-9]+(\.[0-9]+)?", timestamp):
            instant = float(timestamp) / (1 if float(timestamp) < 1e11 else 1000)
        else:
            instant = parse_time(timestamp[:64])
    except InvalidValue:
        raise BadProof("the signature's timestamp is missing, or is not a time") from None
    if (off := abs(now - instant)) > scheme.tolerance:
        amount = format_duration(round(off)) if off < 1e9 else "decades"
        raise BadProof(
            f"the signature is stale: its time is over {format_duration(scheme.tolerance)} off; check both clocks",
            f"its time is {amount} {'behind' if instant < now else 'ahead of'} this host's clock: "
            "one of the clocks is wrong, or an old request was sent again",
        )


def _spellings(url: str) -> Iterable[str]:
    """Twilio signs a URL with or without its port, and HubSpot undoes some of its escapes first."""
    if not url:
        return [url]
    parts = urlsplit(url)
    usual_port = 443 if parts.scheme == "https" else 80
    other = parts.netloc.rpartition(":")[0] if parts.port else f"{parts.netloc}:{usual_port}"
    unescaped = _UNESCAPED_BY_HUBSPOT.sub(lambda escape: unquote(escape[0]), url)
    return dict.fromkeys([url, url.replace(f"//{parts.netloc}", f"//{other}", 1), unescaped])


def key_of(scheme: Scheme, secret: str) -> bytes:
    return standard_key(secret) if scheme.base64_secret else plain_key(secret)
