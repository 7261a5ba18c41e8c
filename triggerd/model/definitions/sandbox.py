"""What a sandboxed job is given, and the rule for the hosts that it may reach. Pure."""

import ipaddress
import re
from collections.abc import Iterable
from typing import Annotated, NamedTuple

from msgspec import Struct

from triggerd.model.errors import InvalidValue
from triggerd.model.text import quoted

Address = ipaddress.IPv4Address | ipaddress.IPv6Address
Network = bool | tuple[str, ...]  # none, the host's own, or these hosts through the proxy

# Each job has these to itself, as other runs keep files in the host's.
OWN_FOLDERS = ("/tmp", "/var/tmp", "/run", "/dev", "/dev/shm", "/proc")

_NAME = re.compile(r"(?:[a-z0-9_-]{1,63}\.)*(?!0x)[a-z][a-z0-9_-]{0,62}")  # never a number in disguise
_AUTHORITY = re.compile(r"(?:\[([^\]]+)\]|([^:]+))(?::([0-9]{1,5}))?")
_INTERFACE = re.compile(r"[a-z0-9_.-]{0,14}[a-z0-9]")
_NAT64, _ASSIGNED_V6 = ipaddress.ip_network("64:ff9b::/96"), ipaddress.ip_network("2000::/3")
_SPECIAL_V4 = ipaddress.ip_network("192.0.0.0/24")  # not every Python knows that it is not public


class SandboxKeys(Struct, frozen=True, kw_only=True):
    network: Network | None = None  # None: a preset's provider, and otherwise none
    read: tuple[str, ...] = ()
    write: tuple[str, ...] = ()


Sandbox = Annotated[SandboxKeys, "sandbox"]


class Destination(NamedTuple):
    host: str  # a name in lower case, or an address in its shortest form; in a list, also a wildcard
    port: int | None

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{host}:{self.port}" if self.port else host


def parse_destination(text: str, *, wildcards: bool = False) -> Destination:
    if address := as_address(text):
        return Destination(str(address), None)
    if (match := _AUTHORITY.fullmatch(text)) and 0 < int(match[3] or 1) < 65536:
        host, port = (match[1] or match[2]).lower().removesuffix("."), int(match[3]) if match[3] else None
        if address := as_address(host):
            return Destination(str(address), port)
        name = host.removeprefix("*.") if wildcards else host
        if not match[1] and len(host) <= 253 and (_NAME.fullmatch(name) or (wildcards and host == "*")):
            return Destination(host, port)
    raise InvalidValue(
        f'{quoted(text)} is not a host; write it like "example.com", "*.example.com" or "10.0.0.5:8080"'
    )


def as_address(host: str) -> Address | None:
    if "%" in host and not _INTERFACE.fullmatch(host.partition("%")[2]):  # ipaddress takes any text there
        return None
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def is_listed(listed: Iterable[Destination], wanted: Destination) -> bool:
    """Asked before a name is looked up, as a look-up can itself carry data out."""
    return any(
        entry.port in (None, wanted.port)
        and (
            entry.host in ("*", wanted.host)
            or (entry.host[:2] == "*." and wanted.host.endswith(entry.host[1:]))
        )
        for entry in listed
    )


def may_connect(listed: Iterable[Destination], wanted: Destination, found: str) -> bool:
    """Whether `wanted` may be reached at the address that was found for it.

    Whoever owns a name decides where it points, so only an address that is written out opens a private one.
    """
    listed, address = list(listed), as_address(found)
    if address is None or not is_listed(listed, wanted):
        return False
    written_out = any(entry.host == str(address) and entry.port in (None, wanted.port) for entry in listed)
    return written_out or _is_public(address)


def _is_public(address: Address) -> bool:
    if isinstance(address, ipaddress.IPv4Address):
        return address.is_global and not address.is_multicast and address not in _SPECIAL_V4
    if address in _NAT64:
        return _is_public(ipaddress.IPv4Address(int(address) & 0xFFFFFFFF))
    if address.sixtofour:
        return _is_public(address.sixtofour)
    return address in _ASSIGNED_V6 and address.is_global
