"""A connection is an authenticated endpoint whose events can fire many triggers."""

from typing import Annotated, Literal

from triggerd.model.definitions.keys import Authenticated, Key
from triggerd.model.schemes import Scheme

ConnectionType = Literal["slack", "deploys", "rows", "github"]

_DEFAULT_SCHEMES: dict[ConnectionType, str] = {
    "slack": "slack",
    "deploys": "hmac",
    "rows": "token",
    "github": "github",
}


class ConnectionKeys(Authenticated, frozen=True, kw_only=True):
    """A `[connections.NAME]` table."""

    type: Annotated[ConnectionType, Key("What sends to it.")]
    bot_token_env: Annotated[str | None, Key("Name of the secret with the bot token.", only=("slack",))] = (
        None
    )
    allowed_channels: Annotated[
        tuple[str, ...], Key("Channels that may fire; empty is any.", only=("slack",))
    ] = ()
    token_env: Annotated[str | None, Key("Name of the secret with the token.", only=("github",))] = None
    recover: Annotated[
        tuple[str, ...], Key("Repositories or organizations whose missed events to fetch.", only=("github",))
    ] = ()
    api_url: Annotated[str, Key("Base URL of the service's API.", only=("slack", "github"))] = (
        "https://slack.com/api"
    )

    @property
    def default_scheme(self) -> str:
        return _DEFAULT_SCHEMES[self.type]


class Connection(ConnectionKeys, frozen=True, kw_only=True):
    name: str
    own_scheme: Scheme | None = None  # the [schemes.NAME] that its `auth` names
