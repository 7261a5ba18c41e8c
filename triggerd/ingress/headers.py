"""A request's headers: as they came, and as templates may see them."""

import re
from collections.abc import Container, Iterable
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

from triggerd.model.bodies import raw

Headers = dict[str, str]  # names in lower case

# By name and not by list: senders add older signatures, and proxies add credentials of their own.
_CONFIDENTIAL = re.compile(
    "authorization|cookie|signature|hmac|token|secret|password|credential|api.?key|jwt"
)
_WITH_PORT = re.compile(r"\[(.+)\](?::[0-9]+)?|([0-9.]+):[0-9]+")


def read_headers(pairs: Iterable[tuple[bytes, bytes]]) -> Headers:
    headers: Headers = {}
    for raw_name, raw_value in pairs:
        name, value = raw_name.decode("latin-1").lower(), raw_value.decode(errors="replace")
        headers[name] = f"{headers[name]}, {value}" if name in headers else value
    return headers


def first_of(headers: Headers, names: Iterable[str]) -> str | None:
    for name in names:
        if value := headers.get(name):
            return value
    return None


def media_type(headers: Headers) -> str:
    return raw.media_type(headers.get("content-type", ""))


def visible_headers(
    headers: Headers, client: str | None, hidden: Container[str] = ()
) -> dict[str, str | None]:
    """The `headers` variable: names in lower_snake_case, without credentials and signatures."""
    visible: dict[str, str | None] = {}
    for name, value in headers.items():
        # A sender's `X_Real_IP` must not pass for the `X-Real-IP` that a proxy set.
        if (key := _variable_name(name)) and key not in hidden and not (key in visible and "_" in name):
            visible[key] = value
    visible["forwarded_for"] = client
    return visible


@lru_cache(maxsize=256)
def _variable_name(name: str) -> str | None:
    return None if _CONFIDENTIAL.search(name) else name.replace("-", "_")


def client_address(peer: str | None, headers: Headers, trusted_proxies: tuple[str, ...]) -> str | None:
    """The nearest hop that is no trusted proxy. A peer on a unix socket has no address, and is trusted."""
    client = peer
    if forwarded := headers.get("x-forwarded-for"):
        for hop in reversed(forwarded.split(",")):
            if client and not _is_trusted(client, trusted_proxies):
                break
            if not (address := _address(hop)):
                break
            client = str(address)
    return client


def _is_trusted(host: str, trusted_proxies: tuple[str, ...]) -> bool:
    address = _address(host)
    return address is not None and any(address in network for network in _networks(trusted_proxies))


@lru_cache(maxsize=1)
def _networks(trusted_proxies: tuple[str, ...]) -> list[IPv4Network | IPv6Network]:
    return [ip_network(proxy, strict=False) for proxy in trusted_proxies]


def _address(hop: str) -> IPv4Address | IPv6Address | None:
    host = hop.strip()
    if match := _WITH_PORT.fullmatch(host):
        host = match[1] or match[2]
    try:
        address = ip_address(host.partition("%")[0])  # an IPv6 zone can be any text at all
    except ValueError:
        return None
    return address.ipv4_mapped or address if isinstance(address, IPv6Address) else address
