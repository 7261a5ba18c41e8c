"""Bearer tokens for the TCP listener: the main one, those with a name and a role, and dashboard links."""

import base64
import hmac
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

from triggerd.api.access.callers import Caller
from triggerd.engine.engine import Engine
from triggerd.host.state_dir import minted_api_token
from triggerd.model.errors import PermissionDenied, StartupError, Unauthorized
from triggerd.model.vocabulary import ROLES, Role

SESSION_SECONDS = 7 * 86400
MAIN = Caller("token", "admin")
_SESSION = "session"
_UNKNOWN = "Authorization: that token is not this daemon's."


class Tokens:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        if not self._main():
            name = engine.config.api.token_env
            raise StartupError(
                f"[api] token_env names {name}, which is unset or empty. Set it, or remove the key."
            )

    def _main(self) -> str:
        name = self._engine.config.api.token_env
        return (self._engine.secrets.get(name) or "") if name else self._minted

    @cached_property
    def _minted(self) -> str:
        return minted_api_token(Path(self._engine.config.daemon.state_dir))

    def holders(self) -> Iterator[tuple[Caller, str]]:
        """Each token that is set, with its secret."""
        for name, token in self._engine.config.api.tokens.items():
            if secret := (self._engine.secrets.get(token.secret_env) or "").strip():
                yield Caller(f"token:{name}", token.role, label=name), secret
        if main := self._main():
            yield MAIN, main

    def identify(self, authorization: str) -> Caller:
        scheme, _, token = authorization.strip().partition(" ")
        token = token.strip()
        if scheme.lower() != "bearer" or not token:
            raise Unauthorized("Authorization: send the API's token as `Bearer <token>`.")
        sent = token.encode("latin-1", errors="replace")
        if matches := [each for each, secret in self.holders() if hmac.compare_digest(sent, _bytes(secret))]:
            return min(matches, key=lambda each: each.rank)  # a shared secret gives the least
        return self._link_holder(token)

    def session(self, maker: Caller, role: Role) -> tuple[str, int]:
        """A token for a browser, and when it expires. A link then never holds the one that made it."""
        if maker.is_link:
            raise PermissionDenied("Authorization: a dashboard's link cannot make further links.")
        expires = int(self._engine.now()) + SESSION_SECONDS
        claims = (
            f"{_SESSION}.{expires}.{role}.{base64.urlsafe_b64encode(_bytes(maker.name)).decode().rstrip('=')}"
        )
        return f"{claims}.{self._signature(claims, maker.name)}", expires

    def _signature(self, claims: str, maker: str) -> str:
        """A link ends with the main token, and with the named token that made it or that token's role."""
        admins = {each.name: secret for each, secret in self.holders() if each.role == "admin"}
        signers = [MAIN.name, maker] if maker.startswith("token:") else [MAIN.name]
        if not admins.keys() >= set(signers):
            raise Unauthorized(_UNKNOWN)
        return hmac.new(
            _bytes("\0".join(admins[name] for name in signers)), _bytes(claims), "sha256"
        ).hexdigest()

    def _link_holder(self, token: str) -> Caller:
        claims, _, signature = token.rpartition(".")
        match claims.split("."):
            case ["session", expires]:  # from a release that had no roles
                claimed_role, maker = "admin", ""
            case ["session", expires, claimed_role, encoded]:
                maker = _decoded(encoded)
            case _:
                raise Unauthorized(_UNKNOWN)
        if not hmac.compare_digest(_bytes(signature), _bytes(self._signature(claims, maker))):
            raise Unauthorized(_UNKNOWN)
        if int(expires) < self._engine.now():
            raise Unauthorized(
                "Authorization: that link has expired; `triggerctl dashboard` prints a new one."
            )
        role = next(role for role in ROLES if role == claimed_role)
        return Caller(f"link:{maker}" if maker else "link", role, None if role == "admin" else "dashboard")


def _decoded(text: str) -> str:
    try:
        return base64.urlsafe_b64decode(f"{text}==").decode()
    except ValueError:
        raise Unauthorized(_UNKNOWN) from None


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")
