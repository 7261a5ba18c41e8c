"""Comments, reactions, commit statuses and pull requests."""

from contextlib import aclosing
from typing import Any

from triggerd.model.github import GitHubEvent
from triggerd.model.times import iso_slot
from triggerd.model.values import lookup, text_at
from triggerd.outbound.github.api import Declined, RestApi, id_in

_CLOCK_ERROR = 86400.0


def _permission(event: GitHubEvent) -> str:
    return "Pull requests: write" if event.is_on_pull_request else "Issues: write"


async def post_comment(api: RestApi, event: GitHubEvent, body: str) -> int:
    path = f"/repos/{event.repository}/issues/{event.number}/comments"
    return id_in(await api.write("POST", path, _permission(event), {"body": body}))


async def find_comment(api: RestApi, event: GitHubEvent, opening: str, since: float) -> int | None:
    """The oldest that begins so, since whoever copies the opening comes later."""
    path = f"/repos/{event.repository}/issues/{event.number}/comments"
    async with aclosing(
        api.pages(path, _permission(event), since=iso_slot(int(since - _CLOCK_ERROR)))
    ) as all_:
        async for comment in all_:
            if (text_at(comment, "body") or "").startswith(opening):
                return id_in(comment)
    return None


async def edit_comment(api: RestApi, event: GitHubEvent, comment_id: int, body: str) -> bool:
    """False if somebody has deleted it."""
    path = f"/repos/{event.repository}/issues/comments/{comment_id}"
    try:
        await api.write("PATCH", path, _permission(event), {"body": body}, may_be_gone=True)
    except Declined as error:
        if error.status not in (404, 410):
            raise
        return False
    return True


async def react(api: RestApi, event: GitHubEvent) -> None:
    kind = "issues" if event.event == "issue_comment" else "pulls"
    path = f"/repos/{event.repository}/{kind}/comments/{event.comment_id}/reactions"
    await api.write("POST", path, _permission(event), {"content": "eyes"}, may_be_gone=True)


async def set_status(api: RestApi, repository: str, sha: str, status: dict[str, str]) -> None:
    await api.write("POST", f"/repos/{repository}/statuses/{sha}", "Commit statuses: write", status)


async def find_pull_request(api: RestApi, repository: str, branch: str, commit: str) -> Any:
    """The branch's open one; or a closed one, if the branch has nothing that it did not have."""
    head = f"{repository.partition('/')[0]}:{branch}"
    listing = api.pages(f"/repos/{repository}/pulls", "Pull requests: write", head=head, state="all")
    async with aclosing(listing) as pulls:
        async for pull in pulls:
            if text_at(pull, "state") == "open" or text_at(pull, "head.sha") == commit:
                return pull
    return None


async def open_pull_request(
    api: RestApi, repository: str, branch: str, base: str | None, title: str, body: str
) -> Any:
    """Against `base` if that is a branch, and otherwise against the default one."""

    async def against(name: str | None) -> Any:
        asked = {"title": title, "body": body, "head": branch, "base": name}
        return await api.write("POST", f"/repos/{repository}/pulls", "Pull requests: write", asked)

    if base:
        try:
            return await against(base)
        except Declined as error:
            if lookup(error.body, ["errors", "0", "field"]) != "base":
                raise
    return await against(text_at(await api.get(f"/repos/{repository}", "Metadata: read"), "default_branch"))
