"""Reads and answers a POST that came whole and has nothing unusual about it, as most deliveries do.

h11 and hypercorn take a third of a delivery's time. This refuses nothing: whatever it is not sure of is
left to them, and what it takes it must read just as they would.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

_NAME, _VALUE = rb"[-\w]++", rb"[!-~]++(?: ++[!-~]++)*+"
_HEAD = re.compile(rb"POST (/[!-~]*+) HTTP/1\.1\r\n((?:%b: %b\r\n)++)\r\n" % (_NAME, _VALUE))
_FIELD = re.compile(rb"([^:]++): ([^\r]++)\r\n")
_UNUSUAL = frozenset({b"transfer-encoding", b"expect", b"upgrade"})


class PlainPost(NamedTuple):
    target: bytes
    headers: list[tuple[bytes, bytes]]  # names in lower case
    body: bytes
    is_last: bool  # of its connection


def read_plain_post(data: bytes) -> PlainPost | None:
    """None unless `data` is exactly one."""
    if not (head := _HEAD.match(data)):
        return None
    headers = [(name.lower(), value) for name, value in _FIELD.findall(head[2])]
    named, body = dict(headers), data[head.end() :]
    connection = named.get(b"connection", b"keep-alive").lower()
    if (
        len(named) == len(headers)
        and b"host" in named
        and named.get(b"content-length") == b"%d" % len(body)
        and connection in (b"keep-alive", b"close")
        and _UNUSUAL.isdisjoint(named)
    ):
        return PlainPost(head[1], headers, body, connection == b"close")
    return None


def write_answer(status: int, headers: Iterable[tuple[bytes, bytes]], body: bytes) -> bytes:
    """`headers` must give the body's length."""
    return b"HTTP/1.1 %d \r\n%b\r\n%b" % (status, b"".join([b"%b: %b\r\n" % each for each in headers]), body)
