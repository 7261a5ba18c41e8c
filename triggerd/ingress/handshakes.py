"""The requests by which a sender checks a URL. Each has its own answer, and none fires a run."""

import hmac
import logging
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from quart import Response

from triggerd.host.web import json_answer, text_answer
from triggerd.ingress.headers import Headers
from triggerd.ingress.signatures import BadProof, is_known
from triggerd.model.bodies.forms import parse_fields
from triggerd.model.errors import InvalidValue
from triggerd.model.schemes import Scheme
from triggerd.model.signing import plain_key
from triggerd.model.values import lookup, parse_json, text_at

log = logging.getLogger(__name__)


def is_ssl_check(query: dict[str, Any], body: bytes) -> bool:
    """Slack's check of the certificate. A command whose text only looks like one has no such field."""
    return "1" in (query.get("ssl_check") if not body else None, parse_fields(body).get("ssl_check"))


def answer_meta(query: dict[str, Any], verify_tokens: Sequence[str]) -> Response:
    if not is_known(str(query.get("hub.verify_token", "")).encode(), verify_tokens):
        raise BadProof(
            "the verify token is wrong",
            "the verify token entered at Meta is not the secret that verify_token_env names",
        )
    return text_answer(str(query.get("hub.challenge", "")))


def answer_notion(body: bytes, folder: str, name: str) -> Response | None:
    """Notion's first request holds the secret to be. Anyone could send one, so it is only put aside."""
    with suppress(InvalidValue):
        if re.fullmatch(r"[\w-]+", token := text_at(parse_json(body), "verification_token") or "", re.ASCII):
            path = os.path.join(folder, f"{name}.notion-token")
            with open(path, "w", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.write(token)
            log.info("%s: a verification token for Notion has come, and is in %s", name, path)
            return text_answer("")
    return None


def answer_signed(name: str, scheme: Scheme, headers: Headers, body: Any, secret: str) -> Response | None:
    """For a request that has been verified, or Zoom's would sign anything for anyone."""
    if headers.get("x-github-event") == "ping":
        return json_answer({"status": "skipped", "reason": "ping", "run_id": None})
    if name == "slack" and lookup(body, ["type"]) == "url_verification":
        return json_answer({"challenge": lookup(body, ["challenge"])})
    if scheme.challenge == "zoom" and lookup(body, ["event"]) == "endpoint.url_validation":
        token = text_at(body, "payload.plainToken") or ""
        proof = hmac.digest(plain_key(secret), token.encode(), "sha256").hex()
        return json_answer({"plainToken": token, "encryptedToken": proof})
    kind = headers.get("twitch-eventsub-message-type")
    if scheme.challenge == "twitch" and kind == "webhook_callback_verification":
        return text_answer(text_at(body, "challenge") or "")
    return None
