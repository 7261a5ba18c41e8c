"""`POST /hooks/<slug>`: one delivery makes one fire."""

import re
from typing import Any

import trio
from quart import Response

from triggerd.engine.engine import Engine, Receipt
from triggerd.host.web import json_answer, request_scope, until_disconnect
from triggerd.ingress.content import parse_fields
from triggerd.ingress.door import Door, request_headers
from triggerd.ingress.headers import Headers, client_address, visible_headers
from triggerd.ingress.refusals import check_room
from triggerd.ingress.schemes import SCHEMES
from triggerd.model.errors import InvalidRequest, NotFound, Unavailable
from triggerd.model.fire import Fire, Payload
from triggerd.model.text import quoted
from triggerd.model.trigger import SLUG_PATTERN, Trigger
from triggerd.model.values import lookup

RESULT_WAIT = 30.0


def webhook_fire(
    trigger: Trigger, body: Any, headers: Headers, query: dict[str, Any], client: str | None
) -> Fire:
    context = {"headers": visible_headers(headers, client), "query": query}
    return Fire(
        source="webhook",
        payload=Payload(input=body, input_name="body", context=context),
        delivery_id=SCHEMES[trigger.scheme].delivery_id(headers, body),
    )


def slack_challenge(body: Any) -> dict[str, Any] | None:
    """What Slack wants back when a request URL is entered."""
    if lookup(body, ["type"]) == "url_verification":
        return {"challenge": body.get("challenge")}
    return None


class Hooks:
    def __init__(self, engine: Engine, door: Door) -> None:
        self._engine = engine
        self._door = door

    async def deliver(self, slug: str) -> Response:
        slug = slug.removesuffix("/")
        with self._door.counting_refusals(trigger=slug if slug in self._engine.triggers else None):
            trigger = self._find(slug)
            receipt = await self._store(trigger)
            if isinstance(receipt, dict):
                return json_answer(receipt)
            check_room([receipt])
        answer: dict[str, Any] = {"status": receipt.status, "run_id": receipt.run_id}
        if receipt.reason:
            answer["reason"] = receipt.reason
        if trigger.respond == "result" and receipt.run_id is not None and receipt.status != "skipped":
            answer |= await self._result(receipt.run_id)
        stored = receipt.status in ("fired", "queued")
        return json_answer(answer, SCHEMES[trigger.scheme].stored_status if stored else 200)

    def _find(self, slug: str) -> Trigger:
        trigger = self._engine.triggers.get(slug)
        if trigger and trigger.type == "webhook" and trigger.enabled:
            return trigger
        if not re.fullmatch(SLUG_PATTERN, slug):
            raise InvalidRequest(f"{quoted(slug)} is not a slug: use lower-case letters, digits, '-' and '_'")
        raise NotFound(f"there is no enabled webhook {quoted(slug)}")

    async def _store(self, trigger: Trigger) -> Receipt | dict[str, Any]:
        """Fire, or give the answer to a sender's greeting. The body is let go on return."""
        headers, scope = request_headers(), request_scope()
        async with self._door.content(trigger, headers) as data:
            body = await self._door.parse(trigger, data, headers)
            del data  # a large body is about to be copied several times
            if headers.get("x-github-event") == "ping":
                return {"status": "skipped", "reason": "ping", "run_id": None}
            if trigger.scheme == "slack" and (challenge := slack_challenge(body)):
                return challenge
            peer = scope.get("client")
            client = client_address(
                peer[0] if peer else None, headers, self._engine.config.daemon.trusted_proxies
            )
            fire = webhook_fire(trigger, body, headers, parse_fields(scope["query_string"]), client)
            # A reload may have changed or removed it while the body arrived.
            return await self._engine.fire(self._find(trigger.slug), fire)

    async def _result(self, run_id: int) -> dict[str, Any]:
        async with until_disconnect():
            with trio.move_on_after(RESULT_WAIT):
                try:
                    run = await self._engine.ended(run_id)
                except (NotFound, Unavailable):  # it has been pruned, or the daemon is stopping
                    return {}
                return {"run_status": run.status, "summary": run.summary, "output": run.output}
        return {}
