"""The way in that webhooks and connections share: size, signature, rate limit, and counting refusals."""

from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

import trio

from triggerd.engine.engine import Engine
from triggerd.host.web import body_chunks, request_scope
from triggerd.ingress.bodies import SMALL, Body, Intake, too_large
from triggerd.ingress.content import FORM, form_payload
from triggerd.ingress.headers import Headers, media_type, read_headers
from triggerd.ingress.rates import RateLimits
from triggerd.ingress.refusals import SwitchedOff, reason_for
from triggerd.ingress.schemes import SCHEMES
from triggerd.ingress.signatures import Claim, check_body_time, check_headers
from triggerd.model.connection import Connection
from triggerd.model.errors import (
    InvalidRequest,
    InvalidValue,
    SecretUnset,
    TriggerdError,
    TriggersDisabled,
    Unauthorized,
)
from triggerd.model.text import quoted
from triggerd.model.trigger import Trigger

Owner = Trigger | Connection


def request_headers() -> Headers:
    return read_headers(request_scope()["headers"])


class Door:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._intake = Intake(engine.config.daemon.state_dir)
        self._rates = RateLimits()
        self._one_time_tokens: dict[str, str] = {}  # each with the slug that it opens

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
            if connection in self._engine.config.connections:
                self._engine.connections[connection].failed(f"refused a request: {error.message}")
            if isinstance(error, TriggersDisabled):
                raise SwitchedOff from None
            raise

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
        claim = self._check_headers(owner, headers) if owner else None
        gzipped = _is_gzipped(headers)
        if owner and not claim:
            self._spend(owner)
        with Body(self._intake, limit, authenticated=claim is None) as body:
            await body.receive(body_chunks())
            if owner and claim:
                await self._verify(
                    claim, body, SCHEMES[owner.scheme].signs_form_payload and media_type(headers) == FORM
                )
                self._spend(owner)
            yield await body.load(gzipped=gzipped or (sniff and body.looks_gzipped()))

    async def parse(self, owner: Owner, data: bytes, headers: Headers) -> Any:
        scheme = SCHEMES[owner.scheme]
        if len(data) <= SMALL:
            value = scheme.read_body(data, headers)
        else:
            value = await trio.to_thread.run_sync(scheme.read_body, data, headers)
        check_body_time(scheme, value, self._engine.now())
        return value

    def _check_headers(self, owner: Owner, headers: Headers) -> Claim | None:
        try:
            keys = self._engine.keyring.of(owner)
        except SecretUnset:
            # The full remedy names variables and paths, which are no business of a stranger.
            raise SecretUnset("its secret is unset or still pending; `triggerctl doctor` says more") from None
        secrets = keys.secrets
        if self._one_time_tokens and isinstance(owner, Trigger):
            secrets += tuple(token for token, slug in self._one_time_tokens.items() if slug == owner.slug)
        return check_headers(SCHEMES[owner.scheme], headers, secrets, keys.hashes, self._engine.now())

    async def _verify(self, claim: Claim, body: Body, signed_as_form: bool) -> None:
        def fits() -> bool:
            with suppress(InvalidValue):
                if signed_as_form and claim.fits(form_payload(body.chunks())):
                    return True
            return claim.fits(body.chunks())

        small = body.size <= SMALL
        if not (fits() if small else await trio.to_thread.run_sync(fits, limiter=self._intake.verifiers)):
            raise Unauthorized("the signature is wrong; check that both sides hold the same secret")

    def _spend(self, owner: Owner) -> None:
        if owner.rate_limit:
            endpoint = f"hooks/{owner.slug}" if isinstance(owner, Trigger) else f"connections/{owner.name}"
            self._rates.spend(endpoint, owner.rate_limit, trio.current_time())


def _is_gzipped(headers: Headers) -> bool:
    encoding = headers.get("content-encoding", "").lower()
    if encoding not in ("", "identity", "gzip", "x-gzip"):
        raise InvalidRequest(f"the Content-Encoding {quoted(encoding)} is not supported; use gzip, or none")
    return encoding.endswith("gzip")
