"""Test deliveries: signed as the real sender would, and posted through the real listener."""

import hashlib
import re
import secrets
import uuid
from contextlib import suppress
from typing import Any, cast
from urllib.parse import urlencode

from msgspec.structs import replace

from triggerd.engine.engine import Engine
from triggerd.ingress.answers import RECEIPT_HEADERS, RESULT_WAIT
from triggerd.ingress.headers import media_type
from triggerd.ingress.hooks import webhook_fire
from triggerd.ingress.receiver import Receiver, read_body
from triggerd.ingress.signatures import Envelope, placed, sign
from triggerd.model.bodies.forms import FORM
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.errors import InvalidRequest, InvalidValue, Unavailable
from triggerd.model.fire import Fire
from triggerd.model.requests import Delivery
from triggerd.model.schemes import names_in, scheme_of
from triggerd.model.text import quoted
from triggerd.model.values import lookup, parse_json, to_json
from triggerd.model.wire import SendAnswer

_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_FRAMING = ("content-length", "transfer-encoding", "connection", "upgrade", "expect")
_ANY_ADDRESS = {"0.0.0.0": "127.0.0.1", "[::]": "[::1]"}


def preview_fire(trigger: Trigger, delivery: Delivery, now: float) -> Fire:
    envelope, data = _compose(trigger, delivery, now)
    body = read_body(trigger, data, envelope.headers)
    return webhook_fire(trigger, _method(trigger, delivery), envelope, body, "127.0.0.1")


async def send(
    engine: Engine, receiver: Receiver, trigger: Trigger, delivery: Delivery, address: str
) -> SendAnswer:
    envelope, data = _compose(trigger, delivery, engine.now())
    scheme, keys, path = scheme_of(trigger), engine.keyring.of(trigger), f"/hooks/{trigger.slug}"
    if "{form}" in scheme.signed and data and media_type(envelope.headers) != FORM:
        envelope = placed(envelope, "query:bodySHA256", hashlib.sha256(data).hexdigest())
    envelope = replace(envelope, url=f"{engine.config.daemon.public_url}{path}{_query(envelope)}")
    token = secrets.token_urlsafe()
    # A token is sent as it is, so a one-time token also keeps the real one off the wire.
    secret = token if scheme.token_places or not keys.secrets else keys.secrets[0]
    envelope = sign(scheme, secret, data, envelope, engine.now())
    with receiver.accepting(token, trigger.slug):
        return await _request(_method(trigger, delivery), address, path, envelope, data)


def _method(trigger: Trigger, delivery: Delivery) -> str:
    method = (delivery.method or ("POST" if "POST" in trigger.methods else trigger.methods[0])).upper()
    if method not in trigger.methods:
        raise InvalidRequest(f"method: '{trigger.slug}' takes only {', '.join(trigger.methods)}")
    return method


def _query(envelope: Envelope) -> str:
    return f"?{urlencode(envelope.query, errors='replace')}" if envelope.query else ""


def _compose(trigger: Trigger, delivery: Delivery, now: float) -> tuple[Envelope, bytes]:
    """The unsigned request, with the delivery id and the date that its sender would add."""
    if trigger.type != "webhook":
        raise InvalidRequest(f"{quoted(trigger.slug)} is not a webhook; use `triggerctl fire` for it")
    scheme = scheme_of(trigger)
    headers = {"content-type": delivery.content_type.strip(), "user-agent": "triggerd"}
    headers |= {name.strip().lower(): value.strip() for name, value in delivery.headers.items()}
    for name, value in headers.items():
        if not _HEADER_NAME.fullmatch(name) or not value.isprintable() or name in _FRAMING:
            raise InvalidRequest(f"headers: {quoted(f'{name}: {value}')} cannot be sent; leave it out")
    envelope, text = Envelope(headers, dict(delivery.query)), delivery.body
    if scheme.id and scheme.id[0].startswith(("header:", "query:")) and not envelope.at(scheme.id):
        envelope = placed(envelope, scheme.id[0], str(uuid.uuid4()))
    for path in names_in(scheme.timestamp, "body")[:1]:
        with suppress(InvalidValue):
            *outer, name = path.split(".")
            if isinstance(holder := lookup(body := parse_json(text, exact=True), outer), dict):
                holder[name] = int(now * 1000)
                text = to_json(body)
    return envelope, text.encode(errors="replace")


async def _request(method: str, address: str, path: str, envelope: Envelope, data: bytes) -> SendAnswer:
    import httpx

    socket = address.removeprefix("unix:") if address.startswith("unix:") else None
    host, _, port = address.rpartition(":")
    url = f"http://localhost{path}" if socket else f"http://{_ANY_ADDRESS.get(host, host)}:{port}{path}"
    transport = httpx.AsyncHTTPTransport(uds=socket, verify=False)  # plain HTTP: spare loading the CA bundle
    encoded = {name.encode(): value.encode() for name, value in envelope.headers.items()}
    try:
        async with httpx.AsyncClient(transport=transport, trust_env=False, timeout=2 * RESULT_WAIT) as client:
            answer = await client.request(method, url + _query(envelope), headers=encoded, content=data)
    except httpx.InvalidURL:
        raise InvalidRequest("query: it is too long to be sent; put the data in the body") from None
    except httpx.HTTPError as error:
        raise Unavailable(f"the listener at {address} did not answer: {error!r}") from None
    said: dict[str, Any] = {
        key: answer.headers[name] for key, name in RECEIPT_HEADERS.items() if name in answer.headers
    }
    if said or (answer.is_success and answer.headers.get("content-type") != "application/json"):
        said = said or {"status": "skipped", "reason": "handshake"}
        said |= {
            "run_id": int(said.get("run_id", 0)) or None,
            "text": answer.content.decode(errors="replace"),
        }
    else:
        with suppress(InvalidValue):  # the server's own refusals, such as of oversized headers, are not JSON
            said = parse_json(answer.content)
    return cast(SendAnswer, {"url": url, "http_status": answer.status_code, **said})
