"""`push`. Work that did not get where it should fails the run, so that someone is told."""

from dataclasses import replace

from msgspec import structs

from triggerd.model.errors import CannotRun
from triggerd.model.repositories import without_login
from triggerd.model.run import Outcome, ProviderLimit, PushFailed
from triggerd.model.templates import render
from triggerd.runner.attempt import Attempt, Turn
from triggerd.runner.reports import Pushed
from triggerd.runner.results import as_summary
from triggerd.runner.stop import Stop
from triggerd.runner.workspaces import large_files
from triggerd.runner.workspaces.git import Git, GitFailed

PUSH_TIMEOUT = 120.0


async def pushed(turn: Turn, git: Git, branch: str, work: Outcome, stop: Stop) -> Outcome:
    """`work`, once its branch is at the remote. The user's hooks run."""
    attempt = turn.attempt
    git, ref = replace(git, options=(), stop=stop, timeout=PUSH_TIMEOUT), f"refs/heads/{branch}"
    try:
        git = await large_files.upload(git, ref)
        await git.reach("push", "--", await git.remote(), f"{ref}:{ref}")
        if turn.agent.pull_request and (login := attempt.order.git_logins.get(str(turn.agent.name))):
            remote = without_login(await git.ask("config", f"remote.{await git.remote()}.url") or "")
            base = render(turn.agent.base or "", turn.variables).removeprefix(f"{await git.remote()}/")
            commit = await git.commit_of(ref) or ""
            attempt.channel.report(Pushed(login.connection, remote, branch, commit, base or None))
    except (CannotRun, OSError) as error:
        if isinstance(error, GitFailed):
            attempt.log.write(error.errors)
        why = f"was stopped ({stop.summary})" if stop.requested.is_set() else f"failed ({error})"
        outcome = with_trouble(attempt, work, f"the push {why}; the work is kept on the branch {branch}")
        if stop.requested.is_set() and work.status != "cancelled":
            outcome = structs.replace(outcome, status=stop.status)
        # An agent that its provider turned away has yet to do its work, and pushes when it has.
        cause = work.cause if isinstance(work.cause, ProviderLimit) else PushFailed(work)
        return structs.replace(outcome, cause=cause)
    return work


def with_trouble(attempt: Attempt, outcome: Outcome, trouble: str) -> Outcome:
    attempt.log.note(trouble)
    return structs.replace(
        outcome,
        status="failed" if outcome.status == "completed" else outcome.status,
        summary=as_summary(f"{trouble}\n{outcome.summary}" if outcome.summary else trouble),
    )
