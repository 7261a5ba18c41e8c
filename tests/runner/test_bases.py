"""Which code a workspace starts with, and how its work leaves."""

import os
import subprocess

import msgspec
import pytest
import trio

from tests.runner.repositories import branches, files_on, git
from tests.runner.rig import needs_root, until
from tests.runner.test_workspaces import BRANCH, assert_tidy
from triggerd.model.run import Outcome, PushFailed
from triggerd.runner.reports import Spent

pytestmark = pytest.mark.usefixtures("shop")

PULL = "refs/pull/{{ body.number }}/head"
PAID = """echo run >> {}/runs; touch a; echo '{{"summary": "made a", "output": 7, "cost_usd": 2}}' > $TRIGGERD_RESULT"""


@pytest.fixture
def remote(folder):
    """Its main is ahead of the checkout's, and it has four pull requests."""
    remote, other = folder / "remote.git", folder / "other"
    git(folder / "shop", "push", "-q", "origin", "main")
    git(remote, "symbolic-ref", "HEAD", "refs/heads/main")
    git(folder, "clone", "-q", str(remote), str(other))
    for name, ref in [("newer", "refs/heads/main"), *((f"pr{n}", f"refs/pull/{n}/head") for n in range(4))]:
        git(other, "switch", "-q", "--detach", "origin/main")
        (other / name).touch()
        git(other, "add", ".")
        git(other, "commit", "-qm", name)
        git(other, "push", "-q", "origin", f"HEAD:{ref}")
    return remote


@pytest.fixture
def at(folder):
    return {"workspace": "git", "repository": str(folder / "shop")}


@pytest.mark.parametrize("base", [None, "main", "origin/main", "whole id", "short id"])
async def test_fetch_takes_the_remotes_code_and_moves_no_ref(rig, remote, at, base):
    commit, refs = git(remote, "rev-parse", "main"), git(at["repository"], "for-each-ref")
    base = {"whole id": commit, "short id": commit[:8]}.get(base, base)
    assert (await rig.run("echo *", base=base, fetch=True, **at)).summary == "README newer"
    assert git(at["repository"], "for-each-ref") == refs
    assert not (rig.folder / "shop/.git/FETCH_HEAD").exists()


@pytest.mark.parametrize("url", [False, True])
async def test_parallel_runs_each_get_their_pull_request(rig, remote, at, url):
    at |= {"repository": f"file://{remote}"} if url else {"fetch": True}
    seen = {}

    async def review(number):
        seen[number] = (
            await rig.run("echo pr*", base=PULL, variables={"body": {"number": number}}, **at)
        ).summary

    async with trio.open_nursery() as nursery:
        for number in range(4):
            nursery.start_soon(review, number)
    assert seen == {number: f"pr{number}" for number in range(4)}
    assert_tidy(rig, rig.folder / "shop")


@pytest.mark.parametrize("fetch", [False, True])
async def test_an_events_text_can_only_name_a_ref(rig, at, fetch):
    texts = ["--upload-pack=x", "main:refs/heads/main", "+main", "refs/*", "HEAD~0", ":/Start", "main@{0}"]
    for text in [*texts, "^main", "tag v1", "main\n", "../main", "@", "a\0", "x" * 2000, {"a": 1}]:
        outcome = await rig.run("true", base="{{ input }}", fetch=fetch, variables={"input": text}, **at)
        assert "is not the name of a ref or a commit" in outcome.summary, text
    assert "needs {{ body.number }}" in (await rig.run("true", base=PULL, fetch=fetch, **at)).summary


async def test_a_base_that_the_remote_lacks_is_named(rig, remote, at):
    outcome = await rig.run("true", base=PULL, fetch=True, variables={"body": {"number": 9}}, **at)
    assert outcome.status == "failed" and "refs/pull/9/head" in outcome.summary


@pytest.mark.parametrize("user", [None, pytest.param("nobody", marks=needs_root)])
async def test_a_url_is_cloned_once_and_kept_up_to_date(rig, remote, user):
    at = {"workspace": "git", "repository": f"file://{remote}", "user": user}
    git(rig.folder / "other", "push", "-q", "origin", "HEAD:refs/heads/later")
    if user:
        subprocess.run(["chown", "-R", user, remote], check=True)
    try:
        assert (await rig.run("touch a", push=True, **at)).branch == BRANCH
        assert files_on(remote, BRANCH) == ["README", "a", "newer"]
        subprocess.run(
            ["git", "--git-dir", remote, "update-ref", "refs/heads/main", "later"], user=user, check=True
        )
        assert (await rig.run("git diff --quiet origin/main && echo pr*", **at)).summary == "pr3"
    finally:
        [clone] = (rig.folder / "state/repositories").iterdir()
        subprocess.run(["rm", "-r", clone.resolve()], check=True)


async def test_setup_runs_first_and_in_the_workspace(rig):
    setup = ["sh", "-c", 'echo "$1 $A" > made', "sh", "{{ input }}"]
    outcome = await rig.run(
        "cat made", workspace="temp", setup=setup, env={"A": "b"}, variables={"input": "a"}
    )
    assert outcome.summary == "a b"


async def test_a_failed_setup_starts_no_agent_and_leaves_no_branch(rig, at):
    outcome = await rig.run("echo agent", setup="touch junk; echo no network; exit 3", **at)
    assert (outcome.summary, outcome.exit_code) == ("setup failed, exited with code 3: no network", 3)
    assert await rig.log() == b"no network\n" and branches(at["repository"]) == ["main"]
    outcome = await rig.run("echo agent", setup="sleep 999", timeout=0.1, **at)
    assert (outcome.status, outcome.summary) == ("timed_out", "setup: timed out after 100ms")


async def push_again(rig, failed, **keys):
    work = msgspec.json.decode(msgspec.json.encode(failed.cause.work), type=Outcome)
    rig.reports.clear()
    return await rig.run(run={"run_id": 1, "attempt": 2, "branch": failed.branch, "unpushed": work}, **keys)


async def test_the_retry_of_a_failed_push_only_pushes(rig, at):
    hook = rig.script("remote.git/hooks/pre-receive", "#!/bin/sh\nexit 1")
    at |= {"command": PAID.format(rig.folder), "push": True}
    first = await rig.run(**at)
    second = await push_again(rig, first, **at)
    assert (first.status, first.cost_usd, second.status, second.cost_usd) == ("failed", 2, "failed", None)
    os.unlink(hook)
    third = await push_again(rig, second, **at)
    assert third == Outcome(status="completed", summary="made a", output=7, exit_code=0, branch=BRANCH)
    assert files_on(rig.folder / "remote.git", BRANCH) == ["README", "a"]
    assert (rig.folder / "runs").read_text() == "run\n"


@pytest.mark.parametrize("pusher", ["step", "workflow"])
async def test_a_workflow_goes_on_from_the_push_that_failed(rig, at, pusher):
    hook = rig.script("remote.git/hooks/pre-receive", "#!/bin/sh\nexit 1")
    at |= {"push": True}
    rig.agent("before", command=f"echo before >> {rig.folder}/runs")
    rig.agent("paid", command=PAID.format(rig.folder), **at if pusher == "step" else {})
    rig.agent("inner", steps=["before", "paid"])
    rig.agent("after", command=f"echo after $(cat) >> {rig.folder}/runs")
    whole = {"steps": ["before", "inner", "after"]} | (at if pusher == "workflow" else {})
    first = await rig.run(**whole)
    os.unlink(hook)
    second = await push_again(rig, first, **whole)
    assert (first.cost_usd, second.status, second.cost_usd, second.branch) == (2, "completed", None, BRANCH)
    assert (rig.folder / "runs").read_text() == "before\nbefore\nrun\nafter 7\n"
    assert rig.reported(Spent) == []


@pytest.mark.parametrize("cancelled", [False, True])
async def test_a_stop_does_not_wait_for_the_push(rig, at, cancelled):
    rig.script("remote.git/hooks/pre-receive", f"#!/bin/sh\ntouch {rig.folder}/pushing; exec sleep 999")
    order = rig.order(f"touch a {rig.folder}/ready" + "; sleep 999" * cancelled, push=True, **at)

    async def stop():
        if cancelled:
            await until((rig.folder / "ready").exists)
            rig.stop.request("cancelled", "cancelled by hand")
        await until((rig.folder / "pushing").exists)
        rig.stop.request("interrupted", "the daemon was stopped")

    with trio.fail_after(60):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(stop)
            outcome = await rig.carry_out(order)
    assert isinstance(outcome.cause, PushFailed) and outcome.branch == BRANCH
    expected = ("cancelled", "cancelled") if cancelled else ("interrupted", "completed")
    assert (outcome.status, outcome.cause.work.status) == expected
