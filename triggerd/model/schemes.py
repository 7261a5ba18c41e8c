"""How each sender proves itself. One row serves both to verify a delivery and to sign one."""

from functools import lru_cache, partial
from typing import Annotated, Literal, Protocol

from msgspec import Struct
from msgspec.structs import replace

from triggerd.model.definitions.keys import Key

Algorithm = Literal["sha256", "sha1", "sha512", "token"]
Challenge = Literal["meta", "zoom", "twitch", "graph", "notion"]
Places = tuple[str, ...]  # each like "header:x-id", "query:id", "item:t=" or "body:a.b"; any one will do


class SchemeKeys(Struct, frozen=True, kw_only=True):
    """A `[schemes.NAME]` table."""

    header: Annotated[Places, Key("The header with the signature or token, or query:NAME.")]
    prefix: Annotated[str, Key("What stands before it, such as sha256=.", most=100, verbatim=True)] = ""
    algorithm: Annotated[Algorithm, Key("The HMAC's hash; `token` is the secret itself.")] = "sha256"
    encoding: Annotated[Literal["hex", "base64"], Key("How the signature is written.")] = "hex"
    signed: Annotated[
        str, Key("What is signed: {body}, {form}, {timestamp}, {id}, {url}.", most=200, verbatim=True)
    ] = "{body}"
    timestamp: Annotated[Places, Key("Where the time is: header:NAME, item:PREFIX or body:PATH.")] = ()
    id: Annotated[Places, Key("Where the delivery id is: header:NAME or body:PATH.")] = ()
    challenge: Annotated[Challenge | None, Key("The handshake by which the sender checks the URL.")] = None


class Scheme(SchemeKeys, frozen=True, kw_only=True):
    """With what only built-in rows need. Signing uses the first of several places."""

    or_token: Places = ()  # where the secret itself may come in place of a signature
    or_algorithm: Algorithm | None = None
    http_auth: bool = False  # the token follows `Bearer`, or is the password of `Basic`
    base64_secret: bool = False
    signs_form_payload: bool = False  # of a form, only the decoded `payload` field is signed
    tolerance: float = 300  # seconds that the time may be off
    patience: float | None = None  # seconds after which the sender gives up on an answer
    stored_status: int = 202

    @property
    def is_token(self) -> bool:
        return self.algorithm == "token"

    @property
    def token_places(self) -> Places:
        return self.header if self.is_token else self.or_token

    @property
    def signature_places(self) -> Places:
        return () if self.is_token else self.header


class Sender(Protocol):
    @property
    def scheme(self) -> str: ...

    @property
    def own_scheme(self) -> Scheme | None: ...


def scheme_of(owner: Sender) -> Scheme:
    """That of a webhook or a connection."""
    return owner.own_scheme or SCHEMES[owner.scheme]


@lru_cache(maxsize=256)
def kinds_and_names(places: Places) -> tuple[tuple[str, str], ...]:
    return tuple(place.partition(":")[::2] for place in places)


@lru_cache(maxsize=256)
def names_in(places: Places, kind: str) -> tuple[str, ...]:
    return tuple(name for its_kind, name in kinds_and_names(places) if its_kind == kind)


def _headers(*names: str) -> Places:
    return tuple(f"header:{name}" for name in names)


_COMMON_IDS = _headers("idempotency-key", "x-github-delivery")
_token = partial(Scheme, algorithm="token")
_STANDARD = Scheme(
    header=_headers("webhook-signature", "svix-signature"),
    prefix="v1,",
    encoding="base64",
    signed="{id}.{timestamp}.{body}",
    timestamp=_headers("webhook-timestamp", "svix-timestamp"),
    id=_headers("webhook-id", "svix-id"),
    base64_secret=True,
    patience=15,
)
_META = Scheme(header=_headers("x-hub-signature-256"), prefix="sha256=", challenge="meta", stored_status=200)
_ATLASSIAN = Scheme(header=_headers("x-hub-signature"), prefix="sha256=", patience=10)
_GRAFANA = Scheme(header=_headers("x-grafana-alerting-signature"))

SCHEMES: dict[str, Scheme] = {
    "hmac": Scheme(
        header=_headers(
            "x-triggerd-signature", "x-hub-signature-256", "x-kortix-signature", "x-theazo-signature"
        ),
        id=_COMMON_IDS,
    ),
    "token": _token(header=_headers("authorization"), http_auth=True, id=_COMMON_IDS),
    "github": Scheme(
        header=_headers("x-hub-signature-256"),
        prefix="sha256=",
        id=_headers("x-github-delivery"),
        patience=10,
    ),
    "gitea": Scheme(
        header=_headers("x-gitea-signature", "x-forgejo-signature"),
        id=_headers("x-gitea-delivery", "x-forgejo-delivery"),
        signs_form_payload=True,
        patience=5,
    ),
    "gitlab": replace(
        _STANDARD,
        or_token=_headers("x-gitlab-token"),
        id=_headers("webhook-id", "idempotency-key"),
        patience=10,
    ),
    "stripe": Scheme(
        header=_headers("stripe-signature"),
        prefix="v1=",
        signed="{timestamp}.{body}",
        timestamp=("item:t=",),
        id=("body:id",),
        patience=10,
    ),
    "standard": _STANDARD,
    "slack": Scheme(
        header=_headers("x-slack-signature"),
        prefix="v0=",
        signed="v0:{timestamp}:{body}",
        timestamp=_headers("x-slack-request-timestamp"),
        id=("body:event_id",),
        patience=3,
        stored_status=200,
    ),
    "shopify": Scheme(
        header=_headers("x-shopify-hmac-sha256", "shopify-hmac-sha256"),
        encoding="base64",
        id=_headers("x-shopify-webhook-id", "shopify-webhook-id"),
        patience=5,
    ),
    "linear": Scheme(
        header=_headers("linear-signature"),
        timestamp=("body:webhookTimestamp",),
        id=_headers("linear-delivery"),
        tolerance=60,
        patience=5,
        stored_status=200,
    ),
    "sentry": Scheme(header=_headers("sentry-hook-signature"), patience=1),
    "grafana": _GRAFANA,
    "grafana-timestamp": replace(
        _GRAFANA, signed="{timestamp}:{body}", timestamp=_headers("x-grafana-alerting-timestamp")
    ),
    "bitbucket": replace(_ATLASSIAN, id=_headers("x-request-uuid", "x-request-id")),
    "jira": replace(_ATLASSIAN, id=_headers("x-atlassian-webhook-identifier")),
    "pagerduty": Scheme(
        header=_headers("x-pagerduty-signature"), prefix="v1=", id=("body:event.id",), patience=5
    ),
    "circleci": Scheme(header=_headers("circleci-signature"), prefix="v1=", id=("body:id",), patience=10),
    "notion": Scheme(
        header=_headers("x-notion-signature"), prefix="sha256=", id=("body:id",), challenge="notion"
    ),
    "typeform": Scheme(
        header=_headers("typeform-signature"), prefix="sha256=", encoding="base64", id=("body:event_id",)
    ),
    "vercel": Scheme(header=_headers("x-vercel-signature"), algorithm="sha1", id=("body:id",)),
    "terraform": Scheme(header=_headers("x-tfe-notification-signature"), algorithm="sha512"),
    "buildkite": Scheme(
        header=_headers("x-buildkite-signature"),
        prefix="signature=",
        signed="{timestamp}.{body}",
        timestamp=("item:timestamp=",),
        or_token=_headers("x-buildkite-token"),
    ),
    "paddle": Scheme(
        header=_headers("paddle-signature"),
        prefix="h1=",
        signed="{timestamp}:{body}",
        timestamp=("item:ts=",),
        id=("body:event_id",),
        patience=5,
        stored_status=200,
    ),
    "zoom": Scheme(
        header=_headers("x-zm-signature"),
        prefix="v0=",
        signed="v0:{timestamp}:{body}",
        timestamp=_headers("x-zm-request-timestamp"),
        challenge="zoom",
        patience=3,
        stored_status=200,
    ),
    "twitch": Scheme(
        header=_headers("twitch-eventsub-message-signature"),
        prefix="sha256=",
        signed="{id}{timestamp}{body}",
        timestamp=_headers("twitch-eventsub-message-timestamp"),
        id=_headers("twitch-eventsub-message-id"),
        challenge="twitch",
        tolerance=600,
        patience=3,
    ),
    "square": Scheme(
        header=_headers("x-square-hmacsha256-signature"),
        encoding="base64",
        signed="{url}{body}",
        id=("body:event_id",),
        patience=10,
    ),
    "hubspot": Scheme(
        header=_headers("x-hubspot-signature-v3"),
        encoding="base64",
        signed="POST{url}{body}{timestamp}",
        timestamp=_headers("x-hubspot-request-timestamp"),
        patience=5,
    ),
    "twilio": Scheme(
        header=_headers("x-twilio-signature"),
        algorithm="sha1",
        or_algorithm="sha256",
        encoding="base64",
        signed="{url}{form}",
        patience=15,
        stored_status=200,
    ),
    "meta": _META,
    "whatsapp": _META,
    "telegram": _token(
        header=_headers("x-telegram-bot-api-secret-token"), id=("body:update_id",), stored_status=200
    ),
    "dockerhub": _token(header=("query:token",)),
    "graph": _token(header=("query:token",), challenge="graph", patience=3),
}
