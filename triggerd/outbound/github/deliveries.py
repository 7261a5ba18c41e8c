"""A webhook's record of what it sent, and asking for a delivery again."""

from contextlib import aclosing
from typing import NamedTuple
from urllib.parse import urlsplit

import msgspec

from triggerd.model.errors import InvalidValue
from triggerd.model.times import parse_time
from triggerd.model.values import text_at
from triggerd.outbound.github.api import GitHubError, RestApi, Unanswered, id_in

PERMISSION = "Webhooks: write"


class NoHook(GitHubError):
    pass


class _Listed(msgspec.Struct):
    id: int
    guid: str
    delivered_at: str
    redelivery: bool
    status_code: int
    event: str
    action: str | None = None


class MissedDelivery(NamedTuple):
    at: float  # of the first try
    id: int
    guid: str
    event: str
    action: str | None
    last_status: int


class HookRecord(NamedTuple):
    missed: list[MissedDelivery]  # oldest first
    newest: float
    last_success: float


async def find_hook(api: RestApi, owner: str, name: str, public_url: str | None) -> str:
    """The API's path of the webhook by which a repository or an organization sends to the connection."""
    path, ending = f"/{'repos' if '/' in owner else 'orgs'}/{owner}/hooks", f"/connections/{name}"
    async with aclosing(api.pages(path, PERMISSION)) as listing:
        hooks = {id_in(hook): _address(text_at(hook, "config.url") or "") async for hook in listing}
    fitting = [hook for hook, address in hooks.items() if address.endswith(ending)]
    if public_url:  # another daemon may have a connection of the same name
        fitting = [hook for hook in fitting if hooks[hook] == _address(public_url + ending)]
    if not fitting:
        raise NoHook(f"recover: {owner} has no webhook to {public_url or '…'}{ending}; add one")
    if len(fitting) > 1 and not public_url:
        raise NoHook(f"recover: several webhooks of {owner} end in {ending}; set public_url in [daemon]")
    return f"{path}/{fitting[0]}"


def _address(url: str) -> str:
    try:
        parts = urlsplit(url)
    except ValueError:
        return ""
    return f"{parts.netloc.rpartition('@')[2].lower()}{parts.path.rstrip('/')}"


async def read_record(api: RestApi, hook: str, since: float) -> HookRecord:
    """Of the deliveries that were first tried since then. Each try is a row, and the newest comes first."""
    firsts: list[MissedDelivery] = []
    last_status: dict[str, int] = {}
    succeeded: set[str] = set()
    newest = last_success = 0.0
    async with aclosing(api.pages(f"{hook}/deliveries", PERMISSION)) as listing:
        async for item in listing:
            try:
                row = msgspec.convert(item, _Listed)
                at = parse_time(row.delivered_at)
            except (msgspec.ValidationError, InvalidValue) as error:
                raise Unanswered(f"GitHub's list of deliveries cannot be read: {error}") from None
            if at < since:
                break
            newest, status = max(newest, at), last_status.setdefault(row.guid, row.status_code)
            if 200 <= row.status_code < 300:
                succeeded.add(row.guid)
                last_success = max(last_success, at)
            elif not row.redelivery:
                firsts.append(MissedDelivery(at, row.id, row.guid, row.event, row.action, status))
    missed = [each for each in reversed(firsts) if each.guid not in succeeded]
    return HookRecord(sorted(missed, key=lambda each: each.at), newest, last_success)


async def redeliver(api: RestApi, hook: str, delivery: MissedDelivery) -> None:
    await api.write("POST", f"{hook}/deliveries/{delivery.id}/attempts", PERMISSION, None)
