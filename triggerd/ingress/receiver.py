"""The way in that webhooks and connections share: size, signature, rate limit, and counting refusals."""

from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any

import trio
from quart import Response

from triggerd.engine.engine import Engine
from triggerd.engine.triggers.keyring import Keys
from triggerd.host.web import body_chunks, peek_body, request_scope, text_answer, whole_body
from triggerd.ingress.bodies import PATIENCE, Body, BodyBudget, too_large
from triggerd.ingress.diagnosis import MAX_EXAMINED, why_no_proof, why_wrong_signature
from triggerd.ingress.handshakes import answer_meta, answer_notion, answer_signed, is_ssl_check
from triggerd.ingress.headers import Headers, client_address, read_headers
from triggerd.ingress.rates import RateLimits
from triggerd.ingress.refusals import SwitchedOff, reason_for
from triggerd.ingress.signatures import BadProof, Envelope, Signatures, check_body_time, check_envelope
from triggerd.model.bodies.forms import FORM, parse_fields
from triggerd.model.bodies.raw import RawBody
from triggerd.model.definitions.connection import Connection
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.errors import (
    BodyTooSlow,
    InvalidRequest,
    NotFound,
    SecretUnset,
    TriggerdError,
    TriggersDisabled,
)
from triggerd.model.schemes import Scheme, names_in, scheme_of
from triggerd.model.text import quoted
from triggerd.model.times import iso
from triggerd.model.values import SMALL
from triggerd.model.wire import RefusalJson

Owner = Trigger | Connection

MAX_HANDSHAKE = 1024  # bytes


def request_headers() -> Headers:
    return read_headers(request_scope()["headers"])


def read_body(owner: Owner, data: bytes, headers: Headers) -> RawBody:
    """Blocks, if the body is large."""
    scheme, content_type = scheme_of(owner), headers.get("content-type", "")
    # No sender signs the content type, so a replay could change it to hide the body's id or time.
    # Under a form's type, both JSON and forms are read.
    if names_in(scheme.id + scheme.timestamp, "body") and not scheme.is_token:
        content_type = FORM
    body = RawBody.of(data, content_type, owner.body_format if isinstance(owner, Trigger) else "auto")
    _ = body.reading
    return body


async def _short_body() -> bytes:
    with trio.move_on_after(PATIENCE):
        return await peek_body(MAX_HANDSHAKE)
    raise BodyTooSlow("the body arrived too slowly; send it again")


class Receiver:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._budget = BodyBudget(engine.config.daemon.state_dir)
        self._rates = RateLimits()
        self._one_time_tokens: dict[str, str] = {}  # each with the slug that it opens
        self.last_refusals: dict[str, RefusalJson] = {}  # by slug
        engine.activity.counters.on_forget.append(self._forget)

    def _forget(self, slug: str) -> None:
        self.last_refusals.pop(slug, None)
        self._rates.forget(f"hooks/{slug}")

    @contextmanager
    def counting_refusals(
        self, *, trigger: str | None = None, connection: str | None = None
    ) -> Iterator[None]:
        """Name only what exists, or strangers could make up labels for the metrics."""
        try:
            if not self._engine.config.daemon.enabled:
                raise SwitchedOff
            yield
        except TriggerdError as error:
            self._engine.reject(reason_for(error), trigger=trigger, connection=connection)
            cause = error.cause if isinstance(error, BadProof) else None
            if trigger:
                self._note_refusal(trigger, error, cause)
            if connection in self._engine.config.connections:
                said = f"{error.message.partition(';')[0]}: {cause}" if cause else error.message
                self._engine.connections[connection].failed(f"refused a request: {said}")
            if isinstance(error, TriggersDisabled):
                raise SwitchedOff from None
            raise

    def _note_refusal(self, slug: str, error: TriggerdError, cause: str | None) -> None:
        last = self.last_refusals.get(slug)
        self.last_refusals[slug] = {
            "at": iso(self._engine.now()),
            "reason": reason_for(error),
            "http_status": error.status,
            "message": error.message.partition(";")[0] if cause else error.message,
            "cause": cause,
            "client": self.client(request_headers()),
            "in_a_row": last["in_a_row"] + 1 if last and not last["accepted_since"] else 1,
            "accepted_since": False,
        }

    @contextmanager
    def accepting(self, token: str, slug: str) -> Iterator[None]:
        """Let a test delivery in with a token of its own, where only the real one's hash is known."""
        self._one_time_tokens[token] = slug
        try:
            yield
        finally:
            del self._one_time_tokens[token]

    @asynccontextmanager
    async def content(
        self, owner: Owner | None, headers: Headers, *, sniff: bool = False
    ) -> AsyncIterator[bytes]:
        """The current request's body, authenticated and decompressed. The control socket has no `owner`.

        Only two large bodies are open at once, so leave the block as soon as its fires are stored.
        """
        limit = self._engine.config.daemon.max_body
        declared = headers.get("content-length", "")
        if declared.isdecimal() and (len(declared) > 20 or int(declared) > limit):
            raise too_large(limit)
        accepted = self._accepted_by(owner) if owner else None
        signatures = self._check_headers(owner, headers, *accepted) if owner and accepted else None
        gzipped, needs_body = _is_gzipped(headers), signatures is not None
        if owner and not needs_body:
            self._spend(owner)
        with Body(self._budget, limit, authenticated=not needs_body) as body:
            if not body.take_at_once(whole_body()):
                await body.receive(body_chunks())
                # While the body arrived, the secret may have changed, or the name passed to another owner.
                if owner and (now := self._accepted_by(owner := self._as_it_is_now(owner))) != accepted:
                    signatures = self._check_headers(owner, headers, *now)
            if owner and signatures:
                await self._verify(owner, signatures, body)
            if owner and needs_body:
                self._spend(owner)
            yield await body.load(gzipped=gzipped or (sniff and body.looks_gzipped()))

    async def read(self, owner: Owner, data: bytes, headers: Headers) -> RawBody:
        """With its values at hand."""
        if len(data) <= SMALL:
            body = read_body(owner, data, headers)
        else:
            body = await trio.to_thread.run_sync(read_body, owner, data, headers)
        check_body_time(scheme_of(owner), body.value, self._engine.now())
        return body

    async def parse(self, owner: Owner, data: bytes, headers: Headers) -> Any:
        return (await self.read(owner, data, headers)).value

    def envelope(self, owner: Owner, headers: Headers) -> Envelope:
        scope, url = request_scope(), ""
        query: bytes = scope["query_string"]
        if "{url}" in scheme_of(owner).signed:
            target = scope["raw_path"] + (b"?" + query if query else b"")
            url = f"{self._engine.config.daemon.public_url or ''}{target.decode(errors='replace')}"
        return Envelope(headers, parse_fields(query) if query else {}, url)

    def client(self, headers: Headers) -> str | None:
        peer = request_scope().get("client")
        return client_address(peer[0] if peer else None, headers, self._engine.config.daemon.trusted_proxies)

    async def unsigned_handshake(self, owner: Owner, headers: Headers) -> Response | None:
        """The answer, if the current request only checks the URL and its sender does not sign those."""
        challenge = scheme_of(owner).challenge
        if not challenge and owner.scheme != "slack":
            return None
        query = self.envelope(owner, headers).query
        if (
            challenge == "meta"
            and request_scope()["method"] == "GET"
            and query.get("hub.mode") == "subscribe"
        ):
            if not owner.verify_token_env:
                return answer_meta(query, self._keys(owner).secrets)
            token = self._engine.secrets.get(owner.verify_token_env)
            return answer_meta(query, [token] if token else [])
        if challenge == "graph" and "validationToken" in query:
            return text_answer(str(query["validationToken"]))
        if challenge == "notion" and self._engine.keyring.problem(owner):
            name = owner.slug if isinstance(owner, Trigger) else owner.name
            return answer_notion(await _short_body(), self._engine.config.daemon.state_dir, name)
        if owner.scheme == "slack" and is_ssl_check(query, await _short_body()):
            return text_answer("")
        return None

    def signed_handshake(self, owner: Owner, headers: Headers, body: Any) -> Response | None:
        scheme = scheme_of(owner)
        secret = self._keys(owner).secrets[0] if scheme.challenge == "zoom" else ""
        return answer_signed(owner.scheme, scheme, headers, body, secret)

    def _keys(self, owner: Owner) -> Keys:
        try:
            return self._engine.keyring.of(owner)
        except SecretUnset:
            # The full remedy names variables and paths, which are no business of a stranger.
            raise SecretUnset("its secret is unset or still pending; `triggerctl doctor` says more") from None

    def _accepted_by(self, owner: Owner) -> tuple[Scheme, Keys]:
        return scheme_of(owner), self._keys(owner)

    def _as_it_is_now(self, owner: Owner) -> Owner:
        if isinstance(owner, Trigger):
            trigger = self._engine.triggers.get(owner.slug)
            if trigger and trigger.type == owner.type:
                return trigger
            raise NotFound(f"there is no enabled webhook {quoted(owner.slug)}")
        connection = self._engine.config.connections.get(owner.name)
        if connection and connection.type == owner.type:
            return connection
        raise NotFound(f"the connection {quoted(owner.name)} has just been removed")

    def _check_headers(self, owner: Owner, headers: Headers, scheme: Scheme, keys: Keys) -> Signatures | None:
        secrets = keys.secrets
        if self._one_time_tokens and isinstance(owner, Trigger):
            secrets += tuple(token for token, slug in self._one_time_tokens.items() if slug == owner.slug)
        try:
            return check_envelope(
                scheme, self.envelope(owner, headers), secrets, keys.hashes, self._engine.now()
            )
        except BadProof as error:
            error.cause = error.cause or why_no_proof(
                scheme, self.envelope(owner, headers), secrets, keys.hashes
            )
            if scheme.http_auth:  # some clients send a password only when they are asked for it first
                error.challenges = ("Basic", "Bearer")
            raise

    async def _verify(self, owner: Owner, signatures: Signatures, body: Body) -> None:
        if body.size <= SMALL:
            fit = signatures.fit(body.chunks)
        else:
            fit = await trio.to_thread.run_sync(signatures.fit, body.chunks, limiter=self._budget.verifiers)
        if not fit:
            data = b"".join(body.chunks()) if body.size <= MAX_EXAMINED else None
            raise BadProof(
                "the signature is wrong; check that both sides hold the same secret",
                why_wrong_signature(signatures, self._keys(owner).secrets, data),
            )

    def _spend(self, owner: Owner) -> None:
        if owner.rate_limit:
            endpoint = f"hooks/{owner.slug}" if isinstance(owner, Trigger) else f"connections/{owner.name}"
            self._rates.spend(endpoint, owner.rate_limit, trio.current_time())


def _is_gzipped(headers: Headers) -> bool:
    encoding = headers.get("content-encoding", "").lower()
    if encoding not in ("", "identity", "gzip", "x-gzip"):
        raise InvalidRequest(f"the Content-Encoding {quoted(encoding)} is not supported; use gzip, or none")
    return encoding.endswith("gzip")
