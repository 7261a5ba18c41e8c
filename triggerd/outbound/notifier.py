"""Sends a message through Apprise, which is large and blocks, and so gets a process of its own each time."""

import os
import subprocess
import sys
import time
from collections.abc import Collection
from typing import Literal

import msgspec
import trio

from triggerd.model.errors import SendLater
from triggerd.outbound.http import host_bundle, retry_after

TIME_LIMIT = 60
MAX_PAUSE = 600.0  # a reload does not end it, so a URL that is replaced waits this long at most

_CHILD = os.path.join(os.path.dirname(__file__), "apprise_child.py")
_LOOPBACK = "localhost,127.0.0.1,::1"


class Notification(msgspec.Struct, frozen=True, kw_only=True):
    """Only `quote` may hold text from a job or a sender."""

    level: Literal["info", "success", "warning", "failure"]
    title: str
    text: str
    quote: str = ""
    keep: Literal["start", "end"] = "end"  # of the quote, where a service takes only so much
    hint: str = ""  # how to see more


class PartlySent(SendLater):
    """The URL names several recipients, and another try would reach some of them twice."""


class _Answer(msgspec.Struct):
    error: str | None = None
    partly: bool = False
    headers: dict[str, str] = {}


async def send_message(url: str, message: Notification | None, hidden: Collection[str]) -> None:
    """With no message, it only checks the URL. No error cites that. `hidden` names the daemon's secrets."""
    # On standard input, since other users can read a command line. The path is for the single file's packages.
    request = {"url": url, "message": message, "path": [*filter(None, sys.path)], "seconds": TIME_LIMIT + 5}
    try:
        with trio.fail_after(TIME_LIMIT):
            child = await trio.run_process(
                [sys.executable, "-I", _CHILD],
                stdin=msgspec.json.encode(request),
                capture_stdout=True,
                stderr=subprocess.DEVNULL,
                check=False,
                env=_environment(hidden),
                start_new_session=True,  # or Ctrl-C in a terminal would end it during the daemon's grace
            )
        answer = msgspec.json.decode(child.stdout, type=_Answer)
    except trio.TooSlowError:
        raise SendLater(f"the service did not answer within {TIME_LIMIT} seconds") from None
    except UnicodeError:
        raise SendLater("its URL is not UTF-8") from None
    except OSError as error:
        raise SendLater(f"the process that sends could not start: {error.strerror}") from None
    except msgspec.DecodeError:
        raise SendLater(f"the process that sends ended with status {child.returncode}") from None
    if answer.error:
        refusal = (PartlySent if answer.partly else SendLater)(answer.error)
        if (asked := retry_after(answer.headers, time.time())) and asked >= 1:
            refusal.after = min(asked, MAX_PAUSE)
        raise refusal


def _environment(hidden: Collection[str]) -> dict[str, str]:
    """As for the daemon's own calls: the host's CAs, and no proxy for this machine."""
    env = {name: value for name, value in os.environ.items() if name not in hidden}
    if trusted := env.get("SSL_CERT_FILE") or env.get("SSL_CERT_DIR") or host_bundle():
        env.setdefault("REQUESTS_CA_BUNDLE", trusted)
    if (direct := env.get("no_proxy") or env.get("NO_PROXY")) != "*":
        env["no_proxy"] = f"{direct},{_LOOPBACK}" if direct else _LOOPBACK
    return env
