"""What triggerd knows of GitHub's events and addresses."""

import re
from typing import Any
from urllib.parse import urlsplit

from msgspec import Struct, ValidationError, convert

from triggerd.model.fire import Payload

API_URL = "https://api.github.com"
NAME_PATTERN = r"(?!\.\.?(?:/|$))[A-Za-z0-9_.-]{1,100}"  # of an account or a repository
REPOSITORY_PATTERN = f"{NAME_PATTERN}/{NAME_PATTERN}"
OWN_MARK = "<!-- triggerd "  # opens each comment that triggerd posts, and does not show
OWN_CONTEXT = "triggerd/"  # and each commit status's name
PERMISSION_FAULTS = "permission "


class GitHubEvent(Struct, frozen=True, kw_only=True):
    """The `github` variable. What an event does not have is None."""

    event: str
    action: str | None = None
    repository: str | None = None
    number: int | None = None
    title: str | None = None
    text: str | None = None
    author: str | None = None  # the one who acted
    url: str | None = None
    ref: str | None = None
    sha: str | None = None
    base_ref: str | None = None
    head_ref: str | None = None  # a pull request's branch, unless that is in a fork
    base_sha: str | None = None  # where a pull request's base stood, or a branch before a push
    comment_id: int | None = None

    @property
    def is_on_pull_request(self) -> bool:
        return (self.ref or "").startswith("refs/pull/")

    @property
    def subject(self) -> str:
        """The issue, pull request or branch that it is about."""
        return f"{self.repository}#{self.number or self.ref}".lower()


def event_in(payload: Payload) -> GitHubEvent | None:
    known: Any = payload.context.get("github")
    try:
        return convert(known, GitHubEvent) if known else None
    except ValidationError:
        return None


def server_of(api_url: str) -> str:
    """Where the repositories of that API are cloned from."""
    parts = urlsplit(api_url)
    return f"{parts.scheme}://{parts.netloc if parts.path else parts.netloc.removeprefix('api.')}"


def repository_at(remote: str) -> str | None:
    """The owner/name with which a remote's address ends."""
    name = "/".join(re.split("[/:]", remote.rstrip("/").removesuffix(".git"))[-2:])
    return name if re.fullmatch(REPOSITORY_PATTERN, name) else None


def permission_fault(permission: str, place: str) -> str:
    """Names one of a connection's faults."""
    return f"{PERMISSION_FAULTS}{permission} {place}"
