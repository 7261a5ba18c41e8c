"""Deploy connections: a successful deploy fires the `post_deploy` triggers that wait for it."""

import re
from typing import Any

from msgspec import Struct, structs
from quart import Response

from triggerd.engine.engine import Engine, Receipt
from triggerd.host.web import json_answer
from triggerd.ingress.headers import Headers, first_of
from triggerd.ingress.receiver import Receiver, request_headers
from triggerd.ingress.refusals import check_room
from triggerd.ingress.resends import Resends
from triggerd.ingress.subscriptions import Subscriptions
from triggerd.model.definitions.connection import Connection
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.errors import InvalidRequest
from triggerd.model.fire import Fire, Payload
from triggerd.model.requests import Deployed
from triggerd.model.schemes import scheme_of
from triggerd.model.values import lookup, parsed, text_at

_EVENT_HEADERS = ("x-github-event", "x-gitlab-event", "x-gitea-event", "x-forgejo-event")
_REQUIRED = ("repository", "environment", "sha")


class Deploy(Struct, frozen=True):
    repository: str
    environment: str
    sha: str
    ref: str | None = None

    def concerns(self, trigger: Trigger) -> bool:
        ours, theirs = (trigger.sha or "").lower(), self.sha.lower()
        return (
            (trigger.repository or self.repository).casefold() == self.repository.casefold()
            and (trigger.environment or self.environment).casefold() == self.environment.casefold()
            and (theirs.startswith(ours) or ours.startswith(theirs))
        )


def read_deploy(body: Any, headers: Headers) -> Deploy | None:
    """The successful deploy that a delivery reports. None for any other state, or other event."""

    def text(*paths: str) -> str:
        return (text_at(body, *paths) or "").strip()

    if lookup(body, ["deployment_status"]):
        state, ref = text("deployment_status.state"), text("deployment.ref")
        environment = text("deployment_status.environment", "deployment.environment")
        fields = text("repository.full_name"), environment, text("deployment.sha")
    elif text("object_kind") == "deployment":
        state, ref = text("status"), text("ref")
        full_sha = re.search("/([0-9a-f]{40,64})$", text("commit_url"))
        sha = full_sha[1] if full_sha else text("short_sha")
        fields = text("project.path_with_namespace"), text("environment"), sha
    elif first_of(headers, _EVENT_HEADERS) or text("object_kind"):
        return None
    elif text(*_REQUIRED, "raw"):
        state, ref = _state(body), text("ref")
        fields = text("repository"), text("environment"), text("sha")
    else:
        return None
    if state.lower() != "success":
        return None
    if missing := [name for name, value in zip(_REQUIRED, fields, strict=True) if not value]:
        raise InvalidRequest(
            f"the deploy has no {', '.join(missing)}; send JSON with the strings {', '.join(_REQUIRED)}"
        )
    return Deploy(*fields, ref or None)


def _state(body: Any) -> str:
    """Only a deploy that says nothing of how it went is taken for a success."""
    given = [body[key] for key in ("status", "state") if key in body] or ["success"]
    said = parsed(next((value for value in given if value is not None), None))
    return said.strip() if isinstance(said, str) else ""


def _id_in_body(body: Any, deploy: Deploy) -> str | None:
    """For a sender with no id in its headers. The commit alone is none: a rollback deploys it again."""
    number = lookup(body, ["deployment_status", "id"]) or lookup(body, ["deployment_id"])
    return f"{deploy.repository}:{deploy.environment}:{deploy.sha}:{number}" if number else None


def answer_receipts(receipts: list[Receipt], stored_status: int) -> Response:
    statuses = {receipt.status for receipt in receipts}
    status = next((s for s in ("fired", "queued", "duplicate", "skipped") if s in statuses), "ignored")
    run_ids = [receipt.run_id for receipt in receipts if receipt.run_id is not None]
    answer = {"status": status, "matched": len(receipts), "run_ids": run_ids}
    return json_answer(answer, stored_status if status in ("fired", "queued") else 200)


class Deploys:
    def __init__(self, engine: Engine, receiver: Receiver, subscriptions: Subscriptions) -> None:
        self._resends = Resends(engine)
        self._receiver = receiver
        self._subscriptions = subscriptions

    async def receive(self, connection: Connection) -> Response:
        headers, scheme = request_headers(), scheme_of(connection)
        async with self._receiver.content(connection, headers) as data:
            body = await self._receiver.parse(connection, data, headers)
        if scheme.challenge and (handshake := self._receiver.signed_handshake(connection, headers, body)):
            return handshake
        if not (deploy := read_deploy(body, headers)):
            self._subscriptions.count("deploys", connection.name, 1, {})
            return json_answer({"status": "ignored", "matched": 0, "run_ids": []})
        given_id = self._receiver.envelope(connection, headers).delivery_id(scheme, body)
        delivery_id = given_id or _id_in_body(body, deploy)
        receipts = await self.fire(deploy, connection.name, delivery_id)
        return answer_receipts(receipts, scheme.stored_status)

    async def announce(self, request: Deployed) -> list[Receipt]:
        self._subscriptions.check_reachable("deploys", request.connection)
        deploy = read_deploy(structs.asdict(request), {})
        if deploy is None:
            raise InvalidRequest("repository, environment and sha cannot be blank")
        return await self.fire(deploy, request.connection, None)

    async def fire(
        self,
        deploy: Deploy,
        connection: str | None,
        delivery_id: str | None,
        occurred_at: float | None = None,
        seen: int = 1,
    ) -> list[Receipt]:
        triggers = [
            trigger for trigger in self._subscriptions.of("deploys", connection) if deploy.concerns(trigger)
        ]
        payload = Payload(input=structs.asdict(deploy), input_name="deploy")
        async with self._resends.submission(
            delivery_id, str(connection), repr(deploy).encode()
        ) as submission:
            fire = Fire(
                source="post_deploy",
                payload=payload,
                delivery_id=submission.id,
                subject=f"{deploy.repository} {deploy.environment}".lower(),
                occurred_at=occurred_at,
            )
            receipts = await submission.fire_all([(trigger, fire) for trigger in triggers])
            self._subscriptions.count(
                "deploys", connection, seen, {trigger.listens_to: 1 for trigger in triggers}
            )
            check_room(receipts)
        return receipts
