"""Reads a delivery, and says which triggers it concerns. Pure."""

import re
from fnmatch import fnmatchcase
from typing import Any

from msgspec.structs import replace

from triggerd.model.definitions.config import Config
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.github import OWN_CONTEXT, OWN_MARK, REPOSITORY_PATTERN, GitHubEvent
from triggerd.model.values import lookup, parsed, text_at

_INSIDERS = ("OWNER", "MEMBER", "COLLABORATOR")
_WRITERS_ONLY = ("push", "create", "delete", "release", "workflow_dispatch", "repository_dispatch")
_TRIAGE = ("labeled", "unlabeled", "assigned", "milestoned", "demilestoned")
_WITH_NUMBER = ("pull_request", "issue")
_WRITINGS = ("comment", "review", "pull_request", "issue", "discussion")  # the innermost first


def _number(body: Any, path: str) -> int | None:
    value = parsed(lookup(body, path.split(".")))
    return value if type(value) is int and 0 < value < 2**63 else None


def commit_at(body: Any, *paths: str) -> str | None:
    """All zeros stand for a branch that does not exist."""
    sha = text_at(body, *paths) or ""
    return sha if re.fullmatch("[0-9a-f]{40}|[0-9a-f]{64}", sha) and sha.strip("0") else None


def _writing(body: Any) -> str | None:
    return next((key for key in _WRITINGS if isinstance(lookup(body, [key]), dict)), None)


def read_event(name: str, body: Any) -> GitHubEvent:
    repository, writing = text_at(body, "repository.full_name") or "", _writing(body) or "release"
    number = next(filter(None, (_number(body, f"{key}.number") for key in _WITH_NUMBER)), None)
    event = GitHubEvent(
        event=name,
        action=text_at(body, "action"),
        repository=repository if re.fullmatch(REPOSITORY_PATTERN, repository) else None,
        number=number or (_number(body, "number") if name == "pull_request" else None),
        title=text_at(body, "pull_request.title", "issue.title", "discussion.title", "release.name"),
        text=text_at(body, f"{writing}.body"),
        author=text_at(body, "sender.login"),
        url=text_at(body, f"{writing}.html_url", "compare", "repository.html_url"),
        comment_id=_number(body, "comment.id") if number else None,
    )
    if name == "push":
        message = text_at(body, "head_commit.message")
        return replace(
            event,
            title=message and message.partition("\n")[0],
            text=message,
            ref=text_at(body, "ref"),
            sha=commit_at(body, "head_commit.id") or commit_at(body, "after"),  # a tag's own id is no commit
            base_ref=(text_at(body, "base_ref") or "").removeprefix("refs/heads/")
            or text_at(body, "repository.default_branch"),
            base_sha=commit_at(body, "before"),
        )
    if event.number and (
        lookup(body, ["pull_request"]) or lookup(body, ["issue", "pull_request"]) is not None
    ):
        return with_head(replace(event, ref=f"refs/pull/{event.number}/head"), lookup(body, ["pull_request"]))
    default = text_at(body, "repository.default_branch")
    event = replace(event, base_ref=default)
    if sha := commit_at(body, *(f"{key}.head_sha" for key in (name, "check_suite")), "deployment.sha", "sha"):
        return replace(event, ref=sha, sha=sha)
    if tag := text_at(body, "release.tag_name"):
        return replace(event, ref=f"refs/tags/{tag}")
    if name == "create" and (made := text_at(body, "ref")):
        return replace(event, ref=f"refs/{'tags' if text_at(body, 'ref_type') == 'tag' else 'heads'}/{made}")
    return replace(event, ref=default and f"refs/heads/{default}")


def with_head(event: GitHubEvent, pull: Any) -> GitHubEvent:
    in_fork = (text_at(pull, "head.repo.full_name") or "").lower() != (event.repository or "").lower()
    return replace(
        event,
        sha=commit_at(pull, "head.sha"),
        head_ref=None if in_fork else text_at(pull, "head.ref"),
        base_ref=text_at(pull, "base.ref"),
        base_sha=commit_at(pull, "base.sha"),
    )


def is_automatic(event: GitHubEvent, body: Any) -> bool:
    """Whether it is a bot's doing or our own. With a person's token, only the mark tells ours apart."""
    is_own = _writing(body) == "comment" and (event.text or "").startswith(OWN_MARK)
    is_own |= event.event == "status" and (text_at(body, "context") or "").startswith(OWN_CONTEXT)
    return is_own or text_at(body, "sender.type") == "Bot" or (event.author or "").endswith("[bot]")


def is_insider(event: GitHubEvent, body: Any) -> bool:
    """As far as the delivery tells. An association is that of a text's writer, who need not be the sender."""
    if not event.author:
        return False
    if event.event in _WRITERS_ONLY or event.author == text_at(body, "repository.owner.login"):
        return True
    for key in _WRITINGS:
        if text_at(body, f"{key}.user.login") == event.author:
            return text_at(body, f"{key}.author_association") in _INSIDERS
    return event.action in _TRIAGE  # a template can label an issue, but then in its writer's name


def listens_for(trigger: Trigger, event: str, action: str | None) -> bool:
    return event in trigger.events or f"{event}.{action or ''}".lower() in trigger.events


def concerns(trigger: Trigger, event: GitHubEvent, body: Any, config: Config) -> bool:
    if not listens_for(trigger, event.event, event.action):
        return False
    if trigger.repository and not fnmatchcase((event.repository or "").lower(), trigger.repository.lower()):
        return False
    is_comment = _writing(body) in ("comment", "review")
    if trigger.mention and not (is_comment and _calls(trigger, event, body)):
        return False
    # With a person's token, a run's own push would fire the next run, without end.
    branch = event.head_ref or (event.ref or "").removeprefix("refs/heads/")
    echoes = event.event in ("push", "create") or event.action in ("opened", "synchronize")
    pushes = any(agent.push for agent in config.agents_within(trigger.agent_name))
    return not (echoes and pushes and branch.startswith("triggerd/"))


def _calls(trigger: Trigger, event: GitHubEvent, body: Any) -> bool:
    def begins(text: str | None) -> bool:
        word = re.escape(trigger.mention or "")
        return bool(re.match(rf"[\s\ufeff]*{word}(?![\w/-])", text or "", re.IGNORECASE))

    if f"{event.event}.{event.action}" in trigger.events or event.action in ("created", "submitted"):
        return begins(event.text)
    # Deleting a request, or mending a typing error in it, does not make it again.
    before = text_at(body, "changes.body.from")
    return event.action == "edited" and begins(event.text) and before is not None and not begins(before)
