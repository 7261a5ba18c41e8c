"""An `ip-whitelist` as a predicate on the sender's address."""

from ipaddress import IPv4Network, ip_network
from itertools import groupby

from triggerd.model.errors import InvalidValue

_ADDRESS = "headers.forwarded_for"


def address_conditions(ranges: str) -> list[str]:
    """One of them holds for an address in one of the ranges."""
    conditions = []
    for text in ranges.split():
        try:
            network = ip_network(text, strict=False)
        except ValueError:
            raise InvalidValue("its ip-range is not an address or a network such as 10.0.0.0/8") from None
        if network.num_addresses == 1:
            conditions.append(f"{_ADDRESS} = '{network.network_address}'")
        elif isinstance(network, IPv4Network):
            conditions += [f"{_ADDRESS} GLOB '{glob}'" for glob in _globs(network)]
        else:
            raise InvalidValue("a filter cannot hold an IPv6 range; leave that rule to a proxy or a firewall")
    return conditions


def _globs(network: IPv4Network) -> list[str]:
    whole, bits = divmod(network.prefixlen, 8)
    octets = network.network_address.packed
    start = "".join(f"{octet}." for octet in octets[:whole])
    if not bits:
        return [f"{start}*" if start else "*.*"]
    values = range(octets[whole], octets[whole] + 2 ** (8 - bits))
    decades = [list(decade) for _, decade in groupby(values, lambda value: value // 10)]
    end = ".*" if whole < 3 else ""
    return [f"{start}{decade[0] // 10 or ''}[{decade[0] % 10}-{decade[-1] % 10}]{end}" for decade in decades]
