"""Bearer tokens for the TCP listener."""

import hmac
from functools import cached_property
from pathlib import Path

from triggerd.engine.engine import Engine
from triggerd.host.state_dir import minted_api_token
from triggerd.model.errors import PermissionDenied, StartupError, Unauthorized

SESSION_SECONDS = 7 * 86400
_SESSION = "session"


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

    def session(self) -> tuple[str, int]:
        """A token for a browser, and when it expires. A link then never holds the main one."""
        expires = int(self._engine.now()) + SESSION_SECONDS
        return self._signed(str(expires)), expires

    def _signed(self, expires: str) -> str:
        signature = hmac.new(_bytes(self._main()), _bytes(f"{_SESSION}.{expires}"), "sha256").hexdigest()
        return f"{_SESSION}.{expires}.{signature}"

    def check(self, authorization: str, *, main_only: bool) -> None:
        scheme, _, token = authorization.strip().partition(" ")
        token, main = token.strip(), self._main()
        if scheme.lower() != "bearer" or not token:
            raise Unauthorized("Authorization: send the API's token as `Bearer <token>`.")
        if main and hmac.compare_digest(token.encode("latin-1"), _bytes(main)):
            return
        expires = token.removeprefix(f"{_SESSION}.").partition(".")[0]
        if not main or not hmac.compare_digest(_bytes(token), _bytes(self._signed(expires))):
            raise Unauthorized("Authorization: that token is not this daemon's.")
        if main_only:
            raise PermissionDenied("Authorization: a dashboard's link cannot make further links.")
        if int(expires) < self._engine.now():
            raise Unauthorized(
                "Authorization: that link has expired; `triggerctl dashboard` prints a new one."
            )


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")
