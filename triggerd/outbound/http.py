"""The HTTP client for calls to other services."""

import os
import re
from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

import trio

from triggerd.model.errors import CannotRun

if TYPE_CHECKING:
    from ssl import SSLContext

    from httpx import AsyncClient

MAX_RETRY_AFTER = 86400.0

_BUNDLES = (
    "/etc/ssl/certs/ca-certificates.crt",  # Debian, Arch and Alpine
    "/etc/pki/tls/certs/ca-bundle.crt",  # Fedora
    "/etc/ssl/ca-bundle.pem",  # SUSE
)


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
    """Made once, and in a thread: importing httpx and loading the certificates would stall the event loop.

    It trusts what the host does, where httpx would trust only a list of its own.
    """
    import ssl

    import httpx

    if os.environ.get("SSL_CERT_FILE") or os.environ.get("SSL_CERT_DIR"):
        return httpx.create_ssl_context()
    context = ssl.create_default_context()
    # A Python that was built elsewhere looks for the store in the wrong place.
    if bundle := host_bundle():
        context.load_verify_locations(bundle)
    folder = ssl.get_default_verify_paths().capath
    if context.cert_store_stats()["x509"] or (folder and os.listdir(folder)):
        return context
    return httpx.create_ssl_context()  # the host has no store


def host_bundle() -> str | None:
    return next(filter(os.path.isfile, _BUNDLES), None)


def retry_after(headers: Mapping[str, str], now: float) -> float | None:
    """The seconds for which an answer asks to be left alone, up to `MAX_RETRY_AFTER`."""
    asked = headers.get("retry-after", "").strip()
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", asked):
        return min(float(asked), MAX_RETRY_AFTER)
    if (until := _instant(asked)) is None:
        return None
    # By the receiver's own clock, which may be off.
    return min(max(until - (_instant(headers.get("date", "")) or now), 0), MAX_RETRY_AFTER)


def _instant(date: str) -> float | None:
    from email.utils import mktime_tz, parsedate_tz

    try:
        return mktime_tz(parts) if (parts := parsedate_tz(date)) else None
    except (ValueError, OverflowError):
        return None
