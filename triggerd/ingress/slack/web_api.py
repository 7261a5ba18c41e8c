"""A small client for Slack's Web API. Slack's own needs asyncio or threads."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import trio

from triggerd.model.errors import CannotRun, InvalidValue, SendLater
from triggerd.model.text import printable, shorten
from triggerd.model.values import parse_json, text_at
from triggerd.outbound.http import client_for, retry_after

if TYPE_CHECKING:
    from httpx import Response

TIMEOUT = 20.0
RATE_LIMITED_TRIES = 5
MAX_PAGES = 500

_BAD_TOKEN = {
    "invalid_auth", "not_authed", "account_inactive", "token_revoked", "token_expired",
    "not_allowed_token_type",
}  # fmt: skip
# These pass with time, whatever the call was.
_TEMPORARY = {
    "ratelimited", "rate_limited", "message_limit_exceeded", "service_unavailable", "team_added_to_org",
    "org_login_required", "migration_in_progress", "channel_conversion_in_progress",
}  # fmt: skip
# These mostly pass too, but may be the fault of one call.
_FAULTS = {"internal_error", "fatal_error", "request_timeout", "unknown_error"}


class SlackError(SendLater):
    """The message is fit for `triggerctl status`."""


class Refused(SlackError):
    """Asking the same again will not help."""


class BadToken(SlackError):
    """Nothing will work until the token is mended."""


class Unreachable(SlackError):
    """It may work later."""


class Postponed(Unreachable):
    """Slack says that it will work later, so no call is given up for this."""


class WebApi:
    def __init__(self, url: str, token: str | None, on_success: Callable[[], None]) -> None:
        self._url = url.rstrip("/")
        self._token = (token or "").strip()
        self._on_success = on_success
        self._quiet_until: dict[str, float] = {}  # Slack limits each method separately

    async def get(self, method: str, **arguments: str) -> dict[str, Any]:
        return await self._call("GET", method, params=arguments)

    async def post(self, method: str, **arguments: str | bool) -> dict[str, Any]:
        return await self._call("POST", method, json=arguments)

    def is_limited(self, method: str) -> bool:
        """Whether a call would first have to wait out a Retry-After."""
        return self._quiet_until.get(method, 0) > trio.current_time()

    async def names(self, method: str, field: str, name_key: str, **arguments: str) -> dict[str, str]:
        """A listing's names by id, from every page. Only an empty cursor marks the last page."""
        names = {}
        for _ in range(MAX_PAGES):
            answer = await self.get(method, **arguments)
            for item in page if isinstance(page := answer.get(field), list) else ():
                if (item_id := text_at(item, "id")) and (name := text_at(item, name_key)):
                    names[item_id] = name.lower()
            if not (cursor := text_at(answer, "response_metadata.next_cursor")):
                break
            arguments["cursor"] = cursor
        return names

    async def _call(self, verb: str, method: str, **content: Any) -> dict[str, Any]:
        if not self._token or not (self._token.isascii() and self._token.isprintable()):
            raise BadToken("the bot token is unset or garbled; set what bot_token_env names, and reload")
        for _ in range(RATE_LIMITED_TRIES):
            await trio.sleep_until(self._quiet_until.get(method, 0))
            response = await self._send(verb, method, content)
            limited, pause = response.status_code == 429, retry_after(response.headers, time.time())
            if limited or pause:
                self._quiet_until[method] = trio.current_time() + (1 if pause is None else pause)
            if not limited:
                break
        answer = _read(method, response)
        self._on_success()
        return answer

    async def _send(self, verb: str, method: str, content: dict[str, Any]) -> "Response":
        try:
            client = await client_for(self._url)
        except CannotRun as error:
            raise Unreachable(str(error)) from None
        import httpx

        headers = {"Authorization": f"Bearer {self._token}"}
        try:
            with trio.fail_after(TIMEOUT):
                async with client:
                    return await client.request(verb, f"{self._url}/{method}", headers=headers, **content)
        except (httpx.HTTPError, httpx.InvalidURL, trio.TooSlowError) as error:
            raise Unreachable(f"Slack did not answer {method} ({type(error).__name__})") from None


def _read(method: str, response: "Response") -> dict[str, Any]:
    try:
        answer = parse_json(response.content)
    except InvalidValue:
        answer = None
    if response.status_code == 200 and isinstance(answer, dict) and answer.get("ok") is True:
        return answer
    error = text_at(answer, "error")
    if error in _BAD_TOKEN:
        raise BadToken(f"Slack refuses the bot token ({error}); mend it and reload")
    said = printable(shorten(error, 100)) if error else f"HTTP {response.status_code}"
    if response.status_code == 429 or error in _TEMPORARY:
        raise Postponed(f"Slack put off {method} ({said})")
    if response.status_code != 200 or not error or error in _FAULTS:
        raise Unreachable(f"Slack failed to answer {method} ({said})")
    if needed := text_at(answer, "needed"):
        said += f"; give the app the scope {printable(shorten(needed, 100))}"
    raise Refused(f"Slack refused {method} ({said})")
