"""Test deliveries: signed as the real sender would, and posted through the real listener."""

import re
import secrets
import uuid
from contextlib import suppress
from typing import cast

from triggerd.engine.engine import Engine
from triggerd.ingress.door import Door
from triggerd.ingress.headers import Headers, first_of
from triggerd.ingress.hooks import RESULT_WAIT, webhook_fire
from triggerd.ingress.schemes import SCHEMES
from triggerd.ingress.signatures import sign
from triggerd.model.errors import InvalidRequest, InvalidValue, Unavailable
from triggerd.model.fire import Fire
from triggerd.model.requests import Delivery
from triggerd.model.text import quoted
from triggerd.model.trigger import Trigger
from triggerd.model.values import parse_json, to_json
from triggerd.model.wire import SendAnswer

_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_FRAMING = ("content-length", "transfer-encoding", "connection", "upgrade", "expect")
_ANY_ADDRESS = {"0.0.0.0": "127.0.0.1", "[::]": "[::1]"}


def preview_fire(trigger: Trigger, delivery: Delivery, now: float) -> Fire:
    headers, data = _compose(trigger, delivery, now)
    body = SCHEMES[trigger.scheme].read_body(data, headers)
    return webhook_fire(trigger, body, headers, dict(delivery.query), "127.0.0.1")


async def send(engine: Engine, door: Door, trigger: Trigger, delivery: Delivery, address: str) -> SendAnswer:
    headers, data = _compose(trigger, delivery, engine.now())
    scheme, keys = SCHEMES[trigger.scheme], engine.keyring.of(trigger)
    token = secrets.token_urlsafe()
    # A token is sent as it is, so a one-time token also keeps the real one off the wire.
    secret = token if scheme.token_header or not keys.secrets else keys.secrets[0]
    headers |= sign(scheme, secret, data, headers, engine.now())
    with door.accepting(token, trigger.slug):
        return await _post(address, f"/hooks/{trigger.slug}", delivery.query, headers, data)


def _compose(trigger: Trigger, delivery: Delivery, now: float) -> tuple[Headers, bytes]:
    """The unsigned request, with the delivery id and the date that its sender would add."""
    if trigger.type != "webhook":
        raise InvalidRequest(f"{quoted(trigger.slug)} is not a webhook; use `triggerctl fire` for it")
    scheme = SCHEMES[trigger.scheme]
    headers = {"content-type": delivery.content_type.strip(), "user-agent": "triggerd"}
    headers |= {name.strip().lower(): value.strip() for name, value in delivery.headers.items()}
    for name, value in headers.items():
        if not _HEADER_NAME.fullmatch(name) or not value.isprintable() or name in _FRAMING:
            raise InvalidRequest(f"headers: {quoted(f'{name}: {value}')} cannot be sent; leave it out")
    if scheme.id_headers and not first_of(headers, scheme.id_headers):
        headers[scheme.id_headers[0]] = str(uuid.uuid4())
    text = delivery.body
    with suppress(InvalidValue):
        if scheme.timestamp_field and isinstance(body := parse_json(text), dict):
            text = to_json(body | {scheme.timestamp_field: int(now * 1000)})
    return headers, text.encode(errors="replace")


async def _post(address: str, path: str, query: dict[str, str], headers: Headers, data: bytes) -> SendAnswer:
    import httpx

    socket = address.removeprefix("unix:") if address.startswith("unix:") else None
    host, _, port = address.rpartition(":")
    url = f"http://localhost{path}" if socket else f"http://{_ANY_ADDRESS.get(host, host)}:{port}{path}"
    transport = httpx.AsyncHTTPTransport(uds=socket, verify=False)  # plain HTTP: spare loading the CA bundle
    encoded = {name.encode(): value.encode() for name, value in headers.items()}
    try:
        async with httpx.AsyncClient(transport=transport, trust_env=False, timeout=2 * RESULT_WAIT) as client:
            answer = await client.post(url, params=query, headers=encoded, content=data)
    except httpx.InvalidURL:
        raise InvalidRequest("query: it is too long to be sent; put the data in the body") from None
    except httpx.HTTPError as error:
        raise Unavailable(f"the listener at {address} did not answer: {error!r}") from None
    said = {}
    with suppress(InvalidValue):  # the server's own refusals, such as of oversized headers, are not JSON
        said = parse_json(answer.content)
    return cast(SendAnswer, {"url": url, "http_status": answer.status_code, **said})
