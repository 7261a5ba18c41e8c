"""The webhook of a GitHub connection."""

from functools import partial

from quart import Response

from triggerd.engine.engine import Engine
from triggerd.host.web import json_answer
from triggerd.ingress.deploys import Deploys, answer_receipts, read_deploy
from triggerd.ingress.github.account import GitHubAccount
from triggerd.ingress.github.arrivals import Arrival
from triggerd.ingress.receiver import Receiver, request_headers
from triggerd.ingress.services import ConnectionServices
from triggerd.ingress.subscriptions import Subscriptions
from triggerd.model.definitions.connection import Connection
from triggerd.model.errors import InvalidRequest


class GitHub:
    def __init__(
        self, engine: Engine, receiver: Receiver, subscriptions: Subscriptions, deploys: Deploys
    ) -> None:
        self._receiver = receiver
        self._subscriptions = subscriptions
        self._deploys = deploys
        self.accounts = ConnectionServices(engine, "github", partial(GitHubAccount, engine, subscriptions))

    async def receive(self, connection: Connection) -> Response:
        headers, account = request_headers(), self.accounts.of(connection)
        name, guid = headers.get("x-github-event"), headers.get("x-github-delivery")
        with account.recovery.receiving(guid):
            async with self._receiver.content(connection, headers) as data:
                body = await self._receiver.read(connection, data, headers)
                if answer := self._receiver.signed_handshake(connection, headers, body.value):
                    return answer
                if not name:
                    raise InvalidRequest("the header X-GitHub-Event is missing")
                self._subscriptions.count("github", connection.name, 1, {})
                memo = await account.recovery.memo_of(guid)
                if memo.get("taken") and "tries" in memo:  # a trigger may have let its delivery ids go
                    return json_answer({"status": "duplicate", "matched": 0, "run_ids": []})
                occurred_at = memo.get("occurred_at")
                admitted = await account.arrivals.take(Arrival(name, guid, body, occurred_at))
            receipts = admitted or []
            if name == "deployment_status" and (deploy := read_deploy(body.value, headers)):
                receipts += await self._deploys.fire(deploy, connection.name, guid, occurred_at, seen=0)
            if receipts or admitted is None or memo:
                is_new = admitted is None or any(receipt.status != "duplicate" for receipt in receipts)
                await account.recovery.taken(guid, memo, is_new=is_new)
        if admitted is None:
            return json_answer({"status": "accepted", "matched": 0, "run_ids": []}, 202)
        return answer_receipts(receipts, 202)
