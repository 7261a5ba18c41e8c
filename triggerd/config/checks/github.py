"""Checks of GitHub connections, and of the triggers and agents that use them."""

import re
from collections.abc import Iterator
from typing import Any

from triggerd.config.checks.rules import check_secret_names, needs
from triggerd.config.errors import BadKey
from triggerd.model.definitions.config import Config
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.errors import did_you_mean
from triggerd.model.github import API_URL, NAME_PATTERN
from triggerd.model.text import quoted

_COMMENTS = ("issue_comment", "pull_request_review_comment", "commit_comment", "discussion_comment")
# Only to catch a slip of the keys. GitHub has many more, and adds to them.
_USUAL_ACTIONS = {
    "push": "",
    "pull_request": "assigned auto_merge_disabled auto_merge_enabled closed converted_to_draft demilestoned "
    "dequeued edited enqueued labeled locked milestoned opened ready_for_review reopened "
    "review_request_removed review_requested synchronize unassigned unlabeled unlocked",
    "issues": "assigned closed deleted demilestoned edited labeled locked milestoned opened pinned reopened "
    "transferred typed unassigned unlabeled unlocked unpinned untyped",
    "issue_comment": "created deleted edited pinned unpinned",
    "pull_request_review": "dismissed edited submitted",
    "pull_request_review_comment": "created deleted edited",
}
_LOOK_ALIKES = ("pull_request_review_thread", "issue_dependencies", "sub_issues")


def check_connection(values: dict[str, Any]) -> None:
    values.setdefault("api_url", API_URL)
    check_secret_names(values, "token_env")
    if values.get("auth", "github") != "github" or "secret_hash" in values:
        key = "auth" if "auth" in values else "secret_hash"
        raise BadKey(
            key, "GitHub signs in its own way; remove this, and name the hook's secret in secret_env"
        )
    if values.get("recover") and "token_env" not in values:
        raise needs("recover", "token_env")
    for name in values.get("recover", ()):
        if not re.fullmatch(f"{NAME_PATTERN}(/{NAME_PATTERN})?", name):
            raise BadKey(
                "recover", f"{quoted(name)} is neither a repository's owner/name nor an organization"
            )


def check_trigger(values: dict[str, Any]) -> None:
    values["events"] = tuple(name.lower() for name in values["events"])
    for name in values["events"]:
        if not re.fullmatch(r"[a-z0-9_]+(\.[\w-]+)?", name):
            raise BadKey("events", f"{quoted(name)} must be like push, issues or pull_request.opened")
    if "mention" in values:
        if len(values["mention"].split()) != 1:
            raise BadKey("mention", 'must be one word, such as "/fix"')
        if not {name.partition(".")[0] for name in values["events"]} & {*_COMMENTS, "pull_request_review"}:
            raise BadKey("mention", "only a comment can hold it; add issue_comment to events")
    if not set(values.get("repository", "/")) & set("/*"):
        raise BadKey("repository", 'must be like "acme/shop" or "acme/*"')


def check_token_use(trigger: Trigger, config: Config) -> None:
    """For any trigger, since its agent may open pull requests."""
    if not (trigger.agent_name or trigger.secrets):
        return
    agents = list(config.agents_within(trigger.agent_name))
    for connection in config.connections.values():
        if connection.token_env in trigger.secrets or any(
            connection.token_env in each.secrets for each in agents
        ):
            raise BadKey(
                "agent" if agents else "secrets",
                f"{connection.token_env} is the token of [connections.{connection.name}], which no job gets; "
                "list another secret",
            )
    for agent in agents:
        if (agent.pull_request or agent.connection) and not config.github_of(trigger, agent):
            raise BadKey(
                "agent",
                f"[agents.{agent.name}] needs a working github connection with token_env; "
                "if there are several, name one in its `connection`",
            )


def github_warnings(trigger: Trigger, config: Config) -> Iterator[BadKey]:
    connection = config.connections[str(trigger.listens_to)]
    for key in ("reply", "commit_status"):
        if getattr(trigger, key) and not connection.token_env:
            yield needs(key, f"token_env in [connections.{connection.name}]")
    events = {name.partition(".")[0] for name in trigger.events}
    if trigger.reply and not any(event.startswith(("issue", "pull_request")) for event in events):
        yield needs("reply", "an event about an issue or a pull request")
    if trigger.commit_status and events == {"issues"}:
        yield needs("commit_status", "an event about a commit, which an issue is not")
    for event, _, action in (name.partition(".") for name in trigger.events):
        if event in _USUAL_ACTIONS:
            if action and action not in (usual := _USUAL_ACTIONS[event].split()):
                yield BadKey(
                    "events", f"{event} has no action {quoted(action)}.{did_you_mean(action, usual)}"
                )
        elif event not in (*_COMMENTS, *_LOOK_ALIKES) and (hint := did_you_mean(event, _USUAL_ACTIONS)):
            yield BadKey("events", f"GitHub sends no event {quoted(event)}.{hint}")
