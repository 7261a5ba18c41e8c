"""The HTTP client for calls to other services."""

from functools import cache
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

import trio

from triggerd.model.errors import CannotRun

if TYPE_CHECKING:
    from ssl import SSLContext

    from httpx import AsyncClient


async def client_for(url: str, silence: float | None = None) -> "AsyncClient":
    """It gives up after `silence` seconds without progress, and uses no proxy for this machine."""
    try:
        tls = await trio.to_thread.run_sync(_tls)
    except OSError as error:
        raise CannotRun(
            f"cannot load the CA certificates ({error.strerror}); check the daemon's SSL_CERT_FILE"
        ) from None
    import httpx

    may_use_proxy = urlsplit(url).hostname not in ("localhost", "127.0.0.1", "::1")
    try:
        return httpx.AsyncClient(verify=tls, timeout=silence, trust_env=may_use_proxy)
    except (ImportError, ValueError, httpx.InvalidURL):  # their words would show the proxy's address
        raise CannotRun(
            "the daemon's proxy settings cannot be used; give HTTPS_PROXY and ALL_PROXY as http:// URLs, "
            "and check NO_PROXY"
        ) from None


@cache
def _tls() -> "SSLContext":
    """Made once, and in a thread: importing httpx and loading the CA bundle would stall the event loop."""
    import httpx

    return httpx.create_ssl_context()
