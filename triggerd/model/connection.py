"""A connection is an authenticated endpoint whose events can fire many triggers."""

from typing import Literal

from triggerd.model.keys import Auth, Authenticated

ConnectionType = Literal["slack", "deploys", "rows"]

_DEFAULT_SCHEMES: dict[ConnectionType, Auth] = {"slack": "slack", "deploys": "hmac", "rows": "token"}


class ConnectionKeys(Authenticated, frozen=True, kw_only=True):
    """A `[connections.NAME]` table."""

    type: ConnectionType
    bot_token_env: str | None = None
    allowed_channels: tuple[str, ...] = ()
    api_url: str = "https://slack.com/api"

    @property
    def default_scheme(self) -> Auth:
        return _DEFAULT_SCHEMES[self.type]


class Connection(ConnectionKeys, frozen=True, kw_only=True):
    name: str
