"""The process that sends one message: a request on standard input, and an answer on standard output.

It runs as a script, and imports nothing of triggerd.
"""

import ctypes
import json
import logging
import re
import signal
import sys
from typing import Any

_PR_SET_DUMPABLE = 4
_GAP = "\u200b"  # shows as nothing, and parts what a service would read as one word

# @here, <@U1>, <!channel>, <b>, [text](address), and a fence that would close ours.
_ACTIVE = re.compile(r"@(?=\S)|<(?=\S)|\](?=[(\[:])|`(?=`)|~(?=~~)")
# These read Markdown in what Apprise hands them as plain text, and so does not escape.
_READS_MARKDOWN = re.compile(
    "discord|guilded|fluxer|revolt|slack|mattermost|zulip|ryver|nextcloud ?talk|humhub"
)

# Apprise's own words may cite a part of the URL, so only these are passed on.
_CAUSES = [
    (r"error=(\d{3})\b", "the service answered {}"),
    (r"\(([45]\d\d), b['\"]", "the mail server answered {}"),
    (r"\bno .{0,20}(?:recipients|targets)", "its URL names no valid recipient"),
    (r"Connection refused", "the connection was refused"),
    (r"not known|name resolution|No address associated", "the host's name could not be looked up"),
    (r"CERTIFICATE_VERIFY_FAILED", "the service's certificate is not trusted"),
    (r"STARTTLS extension not supported", "the mail server offers no STARTTLS"),
    (r"AUTH extension not supported", "the mail server takes no login; leave the password out"),
    (r"\[SSL", "TLS could not be set up"),
    (r"timed out", "the service did not answer in time"),
    (r"unreachable|No route to host", "the host cannot be reached"),
    (r"Connection (?:reset|aborted|unexpectedly closed)", "the service closed the connection"),
]
_REFUSED_FOR_ITS_TEXT = re.compile(r"answered (400|413|422|55[024])")


class _Heard(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.lines: list[str] = []
        self.sent_some = False
        self.headers: dict[str, str] = {}  # of the last answer, as far as they say when to come back

    def emit(self, record: logging.LogRecord) -> None:
        line = record.getMessage()
        self.sent_some |= record.levelno == logging.INFO and line.startswith("Sent ")
        if record.levelno >= logging.WARNING or "Exception" in line[:40]:  # the rest may hold the message
            self.lines.append(line)

    def cause(self) -> str:
        for pattern, words in _CAUSES:
            if found := re.search(pattern, "\n".join(self.lines)):
                return words.format(*found.groups())
        return "the service did not take the message; `apprise -vv -b test URL` says why"


def _overhear_answers(heard: _Heard) -> None:
    """Apprise makes its calls with `requests`, and tells nothing of an answer's headers."""
    from requests import Session

    send = Session.send

    def overheard(*arguments: Any, **options: Any) -> Any:
        answer = send(*arguments, **options)
        heard.headers = {name: answer.headers.get(name, "") for name in ("retry-after", "date")}
        return answer

    Session.send = overheard  # type: ignore[method-assign]


def body_for(service: Any, message: dict[str, str]) -> str:
    """As much of the quote as the service takes, in a form that pings nobody and is no markup."""
    from apprise import NotifyFormat
    from apprise.conversion import convert_between

    wanted, name = service.resolve_format(NotifyFormat.TEXT), type(service).__name__.lower()
    fenced = wanted == NotifyFormat.TEXT and _READS_MARKDOWN.search(name)
    room = service.body_maxlen - len(message["title"]) - 16

    def with_quote(size: int) -> str:
        quote = message["quote"]
        if size < len(quote):
            quote = (
                size and (f"{quote[:size]}…" if message["keep"] == "start" else f"…{quote[-size:]}")
            ) or ""
        if name != "notifyemail":  # where text is only text, and people copy from it
            quote = _ACTIVE.sub(rf"\g<0>{_GAP}", quote)
        if quote and fenced:
            quote = f"```\n{quote}\n```"
        return "\n\n".join(filter(None, (message["text"], quote, message["hint"])))

    def length(body: str) -> int:
        """Escapes count, and some services count bytes."""
        return len(convert_between(NotifyFormat.TEXT, wanted, body).encode())  # type: ignore[no-untyped-call]

    size = len(message["quote"])
    while size and length(with_quote(size)) > room:
        size = size * 9 // 10
    return with_quote(size)[: max(room, 60)]


def send(url: str, message: dict[str, str] | None) -> dict[str, Any]:
    import apprise

    heard, logger = _Heard(), logging.getLogger("apprise")
    logger.addHandler(heard)
    logger.setLevel(logging.DEBUG)
    _overhear_answers(heard)
    asset = apprise.AppriseAsset(async_mode=False)
    asset.app_id = asset.app_desc = "triggerd"
    services = apprise.Apprise(asset=asset)
    if not services.add(url) or not len(services):
        return {"error": "Apprise cannot use its URL; check the scheme, and the parts that the service needs"}
    if len(services) > 1:
        return {"error": "its secret holds several URLs; give each a notifier of its own"}
    if message is None:
        return {}

    def notify(message: dict[str, str]) -> bool:
        body = body_for(services[0], message)
        return bool(services.notify(body, message["title"], message["level"], apprise.NotifyFormat.TEXT))

    if notify(message):
        return {}
    # One job's output must not hold up all later messages.
    worth_trying_bare = (
        message["quote"] and not heard.sent_some and _REFUSED_FOR_ITS_TEXT.search(heard.cause())
    )
    if worth_trying_bare and notify(
        message | {"quote": "(The service refused this message with its details.)"}
    ):
        return {}
    return {"error": heard.cause(), "partly": heard.sent_some, "headers": heard.headers}


def main() -> None:
    ctypes.CDLL(None).prctl(_PR_SET_DUMPABLE, 0, 0, 0, 0)  # jobs of the same user must not read the URL here
    request = json.load(sys.stdin.buffer)
    signal.alarm(request["seconds"])  # in case the daemon is killed meanwhile
    sys.path[:] = request["path"]
    answers, sys.stdout = sys.stdout, sys.stderr
    try:
        answer = send(request["url"], request["message"])
    except Exception as error:
        answer = {"error": f"Apprise failed with {type(error).__name__}"}
    json.dump(answer, answers)


if __name__ == "__main__":
    main()
