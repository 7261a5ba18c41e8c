"""What a route can reach."""

from msgspec import Struct

from triggerd.api.access.tokens import Tokens
from triggerd.engine.engine import Engine
from triggerd.host.sockets import reachable
from triggerd.ingress.app import Ingress


class Context(Struct, frozen=True):
    engine: Engine
    ingress: Ingress
    listen: str  # as bound
    api_listen: str | None
    tokens: Tokens | None

    @property
    def public_url(self) -> str:
        return (self.engine.config.daemon.public_url or _url(self.listen)).rstrip("/")

    @property
    def api_url(self) -> str | None:
        return self.api_listen and _url(self.api_listen)


def _url(address: str) -> str:
    return "http://localhost" if address.startswith("unix:") else f"http://{reachable(address)}"
