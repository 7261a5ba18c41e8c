"""From a delivery to fires: what GitHub must be asked first, and what becomes of a stranger's event."""

from contextlib import suppress
from typing import Any
from urllib.parse import quote
from weakref import WeakValueDictionary

import msgspec
import trio
from msgspec import Struct
from msgspec.structs import asdict, replace

from triggerd.engine.engine import Engine, Receipt
from triggerd.engine.outbox import Owed, to_connection
from triggerd.engine.runs.approvals import asks_approval
from triggerd.ingress.github.events import (
    commit_at,
    concerns,
    is_automatic,
    is_insider,
    read_event,
    with_head,
)
from triggerd.ingress.refusals import check_room
from triggerd.ingress.subscriptions import Subscriptions
from triggerd.model.bodies.raw import RawBody
from triggerd.model.definitions.connection import Connection
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.errors import InvalidValue
from triggerd.model.fire import Fire, Payload, variables
from triggerd.model.github import GitHubEvent
from triggerd.model.text import quoted
from triggerd.model.times import parse_time
from triggerd.model.values import lookup, text_at, to_json
from triggerd.outbound.github.api import BadCredentials, GitHubError, RateLimitReached, RestApi, Unanswered

LOOK_UP_TIME = 3.0  # of the ten seconds that GitHub waits for the answer
PATIENCE = 3900.0  # for a look-up, before the event goes on without: a rate limit lasts an hour at most


class Arrival(Struct, frozen=True):
    name: str
    guid: str | None
    body: RawBody
    occurred_at: float | None  # if it comes late


class Sighting(Struct, frozen=True):
    event: GitHubEvent
    doubt: str | None  # why it counts as a stranger's
    unpinned: str | None = None  # why a pull request's head is not known


class Arrivals:
    def __init__(
        self, engine: Engine, subscriptions: Subscriptions, connection: Connection, api: RestApi
    ) -> None:
        self._engine = engine
        self._subscriptions = subscriptions
        self._connection = connection
        self._api = api
        self._anonymous = RestApi(connection.api_url, None, None, lambda fault, why: None)
        self._health = engine.connections[connection.name]
        self._turns = WeakValueDictionary[str, trio.Lock]()
        self.route = to_connection(connection.name, "event")

    async def take(self, arrival: Arrival) -> list[Receipt] | None:
        """None if it is stored until GitHub answers a look-up."""
        event, now = read_event(arrival.name, arrival.body.value), self._engine.now()
        if not self._concerned(event, arrival):
            return []
        deadline = trio.current_time() + LOOK_UP_TIME
        # A slow look-up must not let a later comment go first.
        async with self._turns.setdefault(event.subject, trio.Lock()):
            with suppress(Unanswered, RateLimitReached):
                receipts = await self._fire(arrival, await self._look_up(event, arrival, deadline), None)
                check_room(receipts)
                return receipts
            stored = asdict(arrival) | {"body": to_json(arrival.body.value)}
            await self._engine.outbox.add(self.route, stored | {"occurred_at": arrival.occurred_at or now})
            return None

    async def take_stored(self, owed: Owed) -> None:
        body = RawBody.of(owed.data["body"].encode(), "application/json")
        arrival = Arrival(owed.data["name"], owed.data["guid"], body, owed.data["occurred_at"])
        event = read_event(arrival.name, body.value)
        patient = self._engine.now() - owed.created_at < PATIENCE
        await self._fire(
            arrival, await self._look_up(event, arrival, trio.current_time() + 60, patient), owed
        )

    def _concerned(self, event: GitHubEvent, arrival: Arrival) -> list[Trigger]:
        if is_automatic(event, body := arrival.body.value):
            return []
        triggers = self._subscriptions.of("github", self._connection.name)
        return [trigger for trigger in triggers if concerns(trigger, event, body, self._engine.config)]

    async def _look_up(
        self, event: GitHubEvent, arrival: Arrival, deadline: float, patient: bool = True
    ) -> Sighting:
        """Where it is `patient`, it raises if GitHub may yet answer what matters."""

        async def ask(path: str, needs: str, *, matters: bool, gone: bool = True) -> Any:
            try:
                return await self._get(f"/repos/{event.repository}/{path}", needs, deadline, gone)
            except GitHubError as error:
                if matters and patient and isinstance(error, Unanswered | RateLimitReached):
                    raise
                return error

        body, doubt, unpinned = arrival.body.value, None, None
        can_ask = bool(event.repository and self._connection.token_env)
        if not is_insider(event, body):
            doubt = f"{quoted(event.author or 'its sender')} is no owner, member or collaborator"
            # A delivery does not tell of a private membership, nor of a sender who wrote none of its texts.
            if (
                can_ask
                and event.author
                and any(t.strangers != "allow" for t in self._concerned(event, arrival))
            ):
                path = f"collaborators/{quote(event.author, safe='')}/permission"
                doubt = None if _has_role(await ask(path, "Metadata: read", matters=True), body) else doubt
        if event.sha or not event.repository:
            return Sighting(event, doubt)
        if event.is_on_pull_request:
            pull = await ask(f"pulls/{event.number}", "Pull requests: read", matters=True, gone=False)
            event = with_head(event, pull)
            if not event.sha:
                unpinned = str(pull) if isinstance(pull, GitHubError) else "GitHub's answer has no commit"
            elif not event.head_ref and _pushed_since(pull, arrival.occurred_at):
                doubt = doubt or "the pull request's fork was pushed to after this event"
        elif can_ask and event.event != "push" and (event.ref or "").startswith("refs/heads/"):
            path = f"git/ref/{quote((event.ref or '').removeprefix('refs/'))}"
            event = replace(
                event, sha=commit_at(await ask(path, "Contents: read", matters=False), "object.sha")
            )
        return Sighting(event, doubt, unpinned)

    async def _get(self, path: str, needs: str, deadline: float, may_be_gone: bool) -> Any:
        with trio.move_on_at(deadline):
            try:
                return await self._api.get(path, needs, may_be_gone=may_be_gone)
            except BadCredentials:
                with suppress(GitHubError):  # a public repository answers anyone
                    return await self._anonymous.get(path, needs)
                raise
        raise Unanswered("GitHub is slow to answer")

    async def _fire(self, arrival: Arrival, seen: Sighting, owed: Owed | None) -> list[Receipt]:
        event = seen.event
        payload = Payload(
            body=arrival.body, input_name="body", context={"github": msgspec.to_builtins(event)}
        )
        fire = Fire(
            source="github",
            payload=payload,
            delivery_id=arrival.guid,
            actor=event.author,
            subject=event.subject,
            occurred_at=arrival.occurred_at,
        )
        # A pull request that a run opened is part of that run's conversation, though it has another number.
        memo = f"pull {self._connection.name} {event.subject}"
        opener = event.is_on_pull_request and await self._engine.db.read(
            lambda tables: tables.memos.get(memo)
        )
        keys = opener or {}
        pairs = [
            (trigger, self._judged(trigger, replace(fire, conversation=keys.get(trigger.slug)), seen))
            for trigger in self._concerned(event, arrival)
        ]
        receipts = await self._engine.fire_all(pairs, settles=owed)
        self._health.matched += any(receipt.status != "duplicate" for receipt in receipts)
        return receipts

    def _judged(self, trigger: Trigger, fire: Fire, seen: Sighting) -> Fire:
        if seen.doubt and trigger.strangers == "skip":
            return replace(fire, unwanted=f'{seen.doubt}, and strangers = "skip"')
        asks = bool(seen.doubt) and trigger.strangers == "approve"
        if seen.unpinned and (
            asks
            or asks_approval(trigger, lambda: variables(trigger, fire.payload, "github", self._engine.now()))
        ):
            why = f"it needs approval, but nobody could be told which commit would run: {seen.unpinned}"
            return replace(fire, unwanted=why)
        return replace(fire, doubt=seen.doubt if asks else None)


def _has_role(answer: Any, body: Any) -> bool:
    """Everyone may read a public repository."""
    role = text_at(answer, "permission")
    if role == "read":
        return text_at(answer, "role_name") == "triage" or lookup(body, ["repository", "private"]) is True
    return role in ("admin", "write")


def _pushed_since(pull: Any, occurred_at: float | None) -> bool:
    """A member who asked for a run then had not seen what is there now."""
    try:
        return (
            occurred_at is not None and parse_time(text_at(pull, "head.repo.pushed_at") or "") > occurred_at
        )
    except InvalidValue:  # the fork has been deleted
        return False
