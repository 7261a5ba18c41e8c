"""One token's way to the API: its rate limits, its pages, and what each kind of refusal means."""

import re
import time
from collections import deque
from collections.abc import AsyncGenerator, Callable
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

import msgspec
import trio

from triggerd import __version__
from triggerd.model.errors import CannotRun, SendLater
from triggerd.model.github import permission_fault
from triggerd.model.text import printable, shorten
from triggerd.model.values import lookup, text_at
from triggerd.outbound.http import client_for, retry_after

if TYPE_CHECKING:
    from httpx import Response

TIMEOUT = 30.0
MAX_PAGES = 1000
WRITES_A_MINUTE, POSTS_A_MINUTE = 150, 60  # under GitHub's secondary limits of 180 and 80
SECONDARY_WAIT, MAX_WAIT = 60.0, 3600.0

# Given what is at fault, and either why or None once it works again.
NoteFault = Callable[[str, str | None], None]


class GitHubError(Exception):
    """The message is fit for `triggerctl status`."""


class Unanswered(GitHubError, SendLater):
    """The call may have been carried out all the same."""


class RateLimitReached(GitHubError, SendLater):
    def __init__(self, seconds: float) -> None:
        super().__init__(f"GitHub's rate limit is reached; waiting {round(seconds)} s")
        self.after = seconds


class BadCredentials(GitHubError, SendLater):
    pass


class MissingPermission(GitHubError):
    """It may be granted yet."""


class Declined(GitHubError):
    """Asking again would not help."""

    def __init__(self, message: str, status: int, body: Any) -> None:
        super().__init__(message)
        self.status, self.body = status, body


class _Pace:
    def __init__(self, a_minute: int) -> None:
        self._times = deque[float](maxlen=a_minute)
        self._turn = trio.Lock()

    async def wait(self) -> None:
        async with self._turn:
            if len(self._times) == self._times.maxlen:
                await trio.sleep_until(self._times[0] + 60)
            self._times.append(trio.current_time())


class RestApi:
    def __init__(self, url: str, token: str | None, token_name: str | None, note_fault: NoteFault) -> None:
        self._url, self._token, self._token_name = url, (token or "").strip(), token_name
        self._note_fault = note_fault
        self._limited_until = 0.0
        self._secondary_wait = SECONDARY_WAIT
        self._writing = trio.Lock()
        self._writes, self._posts = _Pace(WRITES_A_MINUTE), _Pace(POSTS_A_MINUTE)

    async def get(self, path: str, needs: str, *, may_be_gone: bool = False, **query: Any) -> Any:
        """`needs` is the permission. GitHub hides what a token may not see, so a 404 counts as its lack."""
        return _json(await self._call("GET", self._url + path, needs, may_be_gone, query=query))

    async def pages(self, path: str, needs: str, **query: Any) -> AsyncGenerator[Any, None]:
        """Each item of a list."""
        response = await self._call("GET", self._url + path, needs, False, query=query | {"per_page": 100})
        for _ in range(MAX_PAGES):
            if not isinstance(items := _json(response), list):
                raise Unanswered("GitHub's answer is not the list that was asked for; check api_url")
            for item in items:
                yield item
            if not (following := response.links.get("next", {}).get("url")):
                return
            # Only its query is taken, so that the token goes nowhere else.
            response = await self._call("GET", f"{self._url}{path}?{urlsplit(following).query}", needs, False)

    async def write(self, method: str, path: str, needs: str, body: Any, *, may_be_gone: bool = False) -> Any:
        if path.endswith(("/comments", "/pulls")):
            await self._posts.wait()
        await self._writes.wait()
        async with self._writing:
            return _json(await self._call(method, self._url + path, needs, may_be_gone, body=body))

    def _check_limit(self) -> None:
        if (left := self._limited_until - trio.current_time()) > 0:
            raise RateLimitReached(left)

    async def _call(
        self, method: str, url: str, needs: str, may_be_gone: bool, query: Any = None, body: Any = None
    ) -> "Response":
        self._check_limit()
        if (self._token_name or method != "GET") and not re.fullmatch("[!-~]+", self._token):
            state = "holds characters that no token has" if self._token else "is unset or empty"
            raise self._bad_token(f"{self._token_name or 'token_env'} {state}; set it, then reload")
        response = await self._send(method, url, query, body)
        place = "/".join(url.removeprefix(self._url).split("/")[2:4]).removesuffix("/hooks")
        status, fault = response.status_code, permission_fault(needs, place)
        said = "" if response.is_success else _complaint(response)
        if (wait := self._wait_asked(response, said)) is not None:
            self._limited_until = trio.current_time() + wait
            if not response.is_success:
                raise RateLimitReached(wait)
        if status == 401:
            raise self._bad_token(
                f"GitHub refuses the token in {self._token_name} ({said}); renew it, then reload"
            )
        if status >= 500 or status == 408:
            raise Unanswered(f"GitHub answered {said}")
        self._note_fault("token", None)
        if response.is_success:
            self._secondary_wait = SECONDARY_WAIT
            self._note_fault(fault, None)
            return response
        is_closed = re.search(r"\b(locked|archived|disabled)\b", said, re.IGNORECASE)
        if (status == 403 and not is_closed) or (status == 404 and not may_be_gone):
            holder = f"the token in {self._token_name}" if self._token_name else "a token (set token_env)"
            message = f'{holder} needs the permission "{needs}" on {place}: GitHub answered {said}'
            self._note_fault(fault, message)
            raise MissingPermission(message)
        raise Declined(f"GitHub answered {said}", status, _json(response))

    async def _send(self, method: str, url: str, query: Any, body: Any) -> "Response":
        try:
            client = await client_for(url, TIMEOUT)
        except CannotRun as error:
            raise Unanswered(str(error)) from None
        import httpx

        headers = {
            "Accept": "application/vnd.github+json",
            "X-GitHub-Api-Version": "2022-11-28",
            "User-Agent": f"triggerd/{__version__}",
        } | ({"Authorization": f"Bearer {self._token}"} if self._token else {})
        try:
            with trio.fail_after(2 * TIMEOUT):
                async with client:  # a renamed repository redirects; httpx shows no other host the token
                    return await client.request(
                        method, url, params=query or None, json=body, headers=headers, follow_redirects=True
                    )
        except (httpx.HTTPError, httpx.InvalidURL, trio.TooSlowError) as error:
            raise Unanswered(f"GitHub cannot be reached ({type(error).__name__})") from None

    def _bad_token(self, message: str) -> BadCredentials:
        self._note_fault("token", message)
        return BadCredentials(message)

    def _wait_asked(self, response: "Response", said: str) -> float | None:
        headers, refused = response.headers, response.status_code in (403, 429)
        if refused and (asked := retry_after(headers, time.time())) is not None:
            return max(asked, 1)
        reset = headers.get("x-ratelimit-reset", "")
        if headers.get("x-ratelimit-remaining") == "0" and re.fullmatch("[0-9]{1,12}", reset):
            return min(max(int(reset) - _time_at(response), 1), MAX_WAIT)
        if response.status_code == 429 or (refused and re.search("rate limit|abuse", said, re.IGNORECASE)):
            wait, self._secondary_wait = self._secondary_wait, min(2 * self._secondary_wait, MAX_WAIT)
            return wait
        return None


def id_in(answer: Any, key: str = "id") -> int:
    if type(number := lookup(answer, [key])) is not int:
        raise Unanswered(f"GitHub's answer has no {key}; check api_url")
    return number


def _time_at(response: "Response") -> float:
    """By GitHub's clock, as ours may be off."""
    from email.utils import parsedate_to_datetime

    try:
        return parsedate_to_datetime(response.headers.get("date", "")).timestamp()
    except ValueError:
        return time.time()


def _json(response: "Response") -> Any:
    try:
        return msgspec.json.decode(response.content)
    except (msgspec.DecodeError, UnicodeError):
        return None


def _complaint(response: "Response") -> str:
    body = _json(response)
    parts = (
        text_at(body, "message") or response.reason_phrase,
        text_at(body, "errors.0.message", "errors.0"),
    )
    return printable(shorten(f"{response.status_code} {': '.join(filter(None, parts))}", 300))
