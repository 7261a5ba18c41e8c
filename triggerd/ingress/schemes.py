"""How each sender proves itself. One row serves both to verify a delivery and to sign one."""

from dataclasses import dataclass, replace
from typing import Any, Literal

from triggerd.ingress.content import FORM, parse_body
from triggerd.ingress.headers import Headers, first_of
from triggerd.model.keys import Auth
from triggerd.model.values import lookup


@dataclass(frozen=True, slots=True, kw_only=True)
class Scheme:
    """Any one header of a group will do, and signing uses the first."""

    token_header: str | None = None  # carries the secret itself
    signature_headers: tuple[str, ...] = ()  # carry an HMAC-SHA256
    encoding: Literal["hex", "base64"] = "hex"
    label: str = ""  # stands before each signature in the header
    label_optional: bool = False
    signed_prefix: str = ""  # is signed ahead of the body
    timestamp_headers: tuple[str, ...] = ()
    timestamp_label: str = ""  # where the time shares the signature's header
    timestamp_field: str | None = None  # where it is in the body, in milliseconds
    tolerance: float = 300
    base64_secret: bool = False
    signs_form_payload: bool = False  # of a form, only the decoded `payload` field is signed
    id_headers: tuple[str, ...] = ()
    id_field: str | None = None
    stored_status: int = 202

    def read_body(self, data: bytes, headers: Headers) -> Any:
        # No sender signs the content type, so a replay could change it to hide the body's id or time.
        # Under a form's type, both JSON and forms are read.
        return parse_body(data, {"content-type": FORM} if self.id_field or self.timestamp_field else headers)

    def delivery_id(self, headers: Headers, body: Any) -> str | None:
        if self.id_field is None:
            return first_of(headers, self.id_headers)
        value = lookup(body, [self.id_field])
        return str(value) if isinstance(value, str | int) else None


_COMMON_IDS = ("idempotency-key", "x-github-delivery")
_STANDARD = Scheme(
    signature_headers=("webhook-signature", "svix-signature"),
    encoding="base64",
    label="v1,",
    signed_prefix="{id}.{timestamp}.",
    timestamp_headers=("webhook-timestamp", "svix-timestamp"),
    base64_secret=True,
    id_headers=("webhook-id", "svix-id"),
)

SCHEMES: dict[Auth, Scheme] = {
    "hmac": Scheme(
        signature_headers=(
            "x-triggerd-signature",
            "x-hub-signature-256",
            "x-kortix-signature",
            "x-theazo-signature",
        ),
        label="sha256=",
        label_optional=True,
        id_headers=_COMMON_IDS,
    ),
    "token": Scheme(token_header="authorization", id_headers=_COMMON_IDS),
    "github": Scheme(
        signature_headers=("x-hub-signature-256",), label="sha256=", id_headers=("x-github-delivery",)
    ),
    "gitea": Scheme(
        signature_headers=("x-gitea-signature", "x-forgejo-signature"),
        signs_form_payload=True,
        id_headers=("x-gitea-delivery", "x-forgejo-delivery"),
    ),
    "gitlab": replace(_STANDARD, token_header="x-gitlab-token", id_headers=("webhook-id", "idempotency-key")),
    "stripe": Scheme(
        signature_headers=("stripe-signature",),
        label="v1=",
        signed_prefix="{timestamp}.",
        timestamp_label="t=",
        id_field="id",
    ),
    "standard": _STANDARD,
    "slack": Scheme(
        signature_headers=("x-slack-signature",),
        label="v0=",
        signed_prefix="v0:{timestamp}:",
        timestamp_headers=("x-slack-request-timestamp",),
        id_field="event_id",
        stored_status=200,
    ),
    "shopify": Scheme(
        signature_headers=("x-shopify-hmac-sha256",), encoding="base64", id_headers=("x-shopify-webhook-id",)
    ),
    "linear": Scheme(
        signature_headers=("linear-signature",),
        timestamp_field="webhookTimestamp",
        tolerance=60,
        id_headers=("linear-delivery",),
        stored_status=200,
    ),
    "sentry": Scheme(signature_headers=("sentry-hook-signature",)),
    "grafana": Scheme(signature_headers=("x-grafana-alerting-signature",)),
}
