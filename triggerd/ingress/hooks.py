"""`/hooks/<slug>`: one delivery makes one fire."""

import re

import trio
from quart import Response

from triggerd.engine.engine import Engine, Receipt
from triggerd.host.web import request_scope, text_answer
from triggerd.ingress.answers import answer_delivery, longest_wait
from triggerd.ingress.headers import Headers, visible_headers
from triggerd.ingress.receiver import Receiver, request_headers
from triggerd.ingress.refusals import check_room
from triggerd.ingress.signatures import Envelope
from triggerd.model.bodies.raw import RawBody
from triggerd.model.definitions.trigger import SLUG_PATTERN, Trigger
from triggerd.model.errors import InvalidRequest, NotFound, WrongMethod
from triggerd.model.fire import Fire, Payload
from triggerd.model.schemes import names_in, scheme_of
from triggerd.model.text import quoted


def webhook_fire(
    trigger: Trigger, method: str, envelope: Envelope, body: RawBody, client: str | None
) -> Fire:
    scheme = scheme_of(trigger)
    proofs = scheme.header + scheme.or_token
    # Under `X_Key`, a header that was also sent as `X-Key` would get the same variable.
    hidden = {name.replace("-", "_") for name in names_in(proofs, "header")}
    headers = envelope.headers
    for name in names_in(proofs, "query"):  # a proxy may repeat the URL, as in X-Original-URI
        headers = {
            key: value for key, value in headers.items() if not re.search(f"[?&]{re.escape(name)}=", value)
        }
    context = {
        "headers": visible_headers(headers, client, hidden),
        "query": {name: value for name, value in envelope.query.items() if f"query:{name}" not in proofs},
        "method": method,
    }
    return Fire(
        source="webhook",
        payload=Payload(body=body, input_name="body", context=context),
        delivery_id=envelope.delivery_id(scheme, body.value),
    )


class Hooks:
    def __init__(self, engine: Engine, receiver: Receiver) -> None:
        self._engine = engine
        self._receiver = receiver

    async def deliver(self, slug: str) -> Response:
        slug, method, headers = slug.removesuffix("/"), request_scope()["method"], request_headers()
        arrived = trio.current_time()
        with self._receiver.counting_refusals(trigger=slug if slug in self._engine.triggers else None):
            trigger = self._find(slug)
            if method == "HEAD":
                return text_answer("")
            if answer := await self._receiver.unsigned_handshake(trigger, headers):
                return answer
            if method not in trigger.methods:
                raise WrongMethod(method, trigger.methods)
            stored = await self._store(trigger, method, headers)
            if isinstance(stored, Response):
                return stored
            receipt, in_form = stored
            check_room([receipt])
        if refusal := self._receiver.last_refusals.get(slug):
            refusal["accepted_since"] = True
        return await answer_delivery(
            self._engine,
            trigger,
            receipt,
            arrived + longest_wait(trigger, headers),
            # Slack's commands and modals are forms, and its events are not.
            shown_to_a_person=trigger.scheme == "twilio" or (trigger.scheme == "slack" and in_form),
        )

    def _find(self, slug: str) -> Trigger:
        trigger = self._engine.triggers.get(slug)
        if trigger and trigger.type == "webhook" and trigger.enabled:
            return trigger
        if not re.fullmatch(SLUG_PATTERN, slug):
            raise InvalidRequest(f"{quoted(slug)} is not a slug: use lower-case letters, digits, '-' and '_'")
        raise NotFound(f"there is no enabled webhook {quoted(slug)}")

    async def _store(
        self, trigger: Trigger, method: str, headers: Headers
    ) -> tuple[Receipt, bool] | Response:
        """Fire, and say if the body was a form; or answer a handshake. The body is let go on return."""
        envelope = self._receiver.envelope(trigger, headers)
        async with self._receiver.content(trigger, headers) as data:
            body = await self._receiver.read(trigger, data, headers)
            del data  # unless it is JSON, the body has a copy
            if answer := self._receiver.signed_handshake(trigger, headers, body.value):
                return answer
            fire = webhook_fire(trigger, method, envelope, body, self._receiver.client(headers))
            # A reload may have changed or removed it while the body arrived.
            return await self._engine.fire(self._find(trigger.slug), fire), bool(body.form)
