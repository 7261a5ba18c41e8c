"""Pings a monitor in the way of healthchecks.io. The URL is a secret, so no error cites it."""

import time
from typing import Literal
from urllib.parse import urlsplit

import trio

from triggerd.model.errors import CannotRun, SendLater
from triggerd.outbound.http import client_for, retry_after

Signal = Literal["start", "success", "fail"]

TIME_LIMIT = 10
MAX_PAUSE = 300.0


def ping_url_fault(url: str) -> str | None:
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    return None if valid and url.isprintable() and " " not in url else "it is not an http or https address"


async def ping(url: str, signal: Signal, rid: str) -> None:
    """`rid` is a UUID, by which the monitor pairs a start with its end."""
    if fault := ping_url_fault(url):
        raise SendLater(fault)
    parts = urlsplit(url)
    path = parts.path if signal == "success" else f"{parts.path.rstrip('/')}/{signal}"
    address = parts._replace(path=path, query=f"{parts.query}&rid={rid}".lstrip("&")).geturl()
    try:
        client = await client_for(url)
    except CannotRun as error:
        raise SendLater(str(error)) from None
    import httpx

    try:
        with trio.fail_after(TIME_LIMIT):
            async with client, client.stream("GET", address) as answer:
                pass
    except trio.TooSlowError:
        raise SendLater(f"the monitor did not answer within {TIME_LIMIT} seconds") from None
    except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
        raise SendLater(f"the monitor cannot be reached ({type(error).__name__})") from None
    if not answer.is_success:
        refusal = SendLater(f"the monitor answered {answer.status_code}")
        if (asked := retry_after(answer.headers, time.time())) and asked >= 1:
            refusal.after = min(asked, MAX_PAUSE)
        raise refusal
