"""From `base` to the commit that a run starts at."""

import os
import re
from typing import Any

from triggerd.model.errors import CannotRun
from triggerd.model.templates import render, variables_in
from triggerd.model.text import quoted
from triggerd.runner.endings import Exited
from triggerd.runner.workspaces.git import Git, GitFailed
from triggerd.runner.workspaces.locks import SharedLock
from triggerd.runner.workspaces.records import Record

# What git forbids in a ref's name, and what it would read as an option, a refspec or an expression.
_NO_REF = re.compile(r"[\s\x00-\x1f\x7f~^:?*\[\\]|\.\.|@\{|//|^[-+/]|^@?$|(^|/)\.|\.lock(/|$)|[/.]$")
_SHORT_ID = re.compile("[0-9a-fA-F]{7,64}")
_MAX_NAME = 1000
_FETCH = ("fetch", "--quiet", "--no-write-fetch-head", "--no-recurse-submodules")
_COLLISIONS = (b"worktrees/", b".lock", b"bad object", b"necessary objects")


def is_ref_name(name: str) -> bool:
    return len(name) <= _MAX_NAME and not _NO_REF.search(name)


def rendered_base(template: str, variables: dict[str, Any]) -> str:
    """The author may write any expression of git's. With an event's text in it, it must be a plain name."""
    paths = variables_in(template)
    for path in paths:
        if not render(f"{{{{ {path} }}}}", variables):
            raise CannotRun(f"`base` needs {{{{ {path} }}}}, which this fire does not have")
    name = render(template, variables, keep_foreign=True)
    if paths and not is_ref_name(name):
        raise CannotRun(f"`base` came out as {quoted(name)}, which is not the name of a ref or a commit")
    return name


async def local_commit(git: Git, record: Record, name: str) -> str:
    if commit := await git.commit_of(name):
        return commit
    raise CannotRun(
        f"{quoted(name)} is no commit in {record.repository}; check `base`, or set fetch = true "
        "if only the remote has it"
    )


async def fetched_commit(git: Git, record: Record, turn: SharedLock, template: str, name: str) -> str:
    """It comes under a ref of the run's own, so that no other run or ref is disturbed."""
    remote, own = await git.remote(), _own_refs(record)
    if template.startswith(f"{remote}/"):
        name = name.removeprefix(f"{remote}/")
    if not is_ref_name(name):
        raise CannotRun(f"{quoted(name)} cannot be fetched; `base` must be a branch, a tag or a commit")
    quietly = ("--no-tags", "--no-prune", "--no-auto-gc", "--refmap=", "--", remote)
    try:
        await fetch(git, turn, *quietly, f"+{name}:{own}/base")
        commit = await git.commit_of(f"{own}/base")
    except GitFailed as failure:
        if not (isinstance(failure.ending, Exited) and _SHORT_ID.fullmatch(name)):
            raise
        # No remote knows a shortened id, and some give out only what a ref points at.
        await fetch(git, turn, *quietly, f"+refs/heads/*:{own}/heads/*")
        commit = await git.commit_of(name)
        commit = commit if commit and commit.startswith(name.lower()) else None
    if commit is None:
        raise CannotRun(f"{quoted(name)} is no commit in the remote {remote}; check `base`")
    return commit


async def fetch(git: Git, turn: SharedLock, *arguments: str) -> None:
    """A slow network holds up no other run, unless this trips over a worktree that is half made."""
    try:
        await git.reach(*_FETCH, *arguments)
    except GitFailed as failure:
        if not any(sign in failure.errors for sign in _COLLISIONS):
            raise
        async with turn:
            await git.reach(*_FETCH, *arguments)


async def drop_fetched(git: Git, record: Record) -> None:
    if commands := await git.run("for-each-ref", "--format=delete %(refname)", _own_refs(record)):
        await git.run("update-ref", "--stdin", stdin=f"{commands}\n".encode())


def _own_refs(record: Record) -> str:
    return f"refs/triggerd/{os.path.basename(record.path)}"
