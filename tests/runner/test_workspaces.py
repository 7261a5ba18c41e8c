import os
import re
import subprocess
from pathlib import Path

import pytest
import trio

from tests.runner.repositories import branches, files_on, git, worktrees
from tests.runner.rig import needs_root

BRANCH = "triggerd/job/1"


@pytest.fixture
def keys(shop):
    return {"workspace": "git", "repository": str(shop)}


def assert_tidy(rig, shop):
    assert worktrees(shop) == []
    assert list((rig.folder / "state/workspaces").iterdir()) == []


@pytest.mark.parametrize("user", [None, pytest.param("nobody", marks=needs_root)])
async def test_a_temp_workspace_starts_empty_and_is_removed(rig, user):
    outcome = await rig.run("ls -A; mkdir -p a/b && chmod 500 a && pwd", workspace="temp", user=user)
    assert await rig.log() == f"{outcome.summary}\n".encode()
    assert outcome.status == "completed" and not os.path.exists(outcome.summary)


async def test_work_is_committed_and_pushed_with_no_identity_and_the_checkout_is_untouched(rig, shop, keys):
    (shop / "README").write_text("my own edit\n")
    outcome = await rig.run(
        "touch a; git add a; git commit -qm A && touch b && cat README", push=True, **keys
    )
    assert (outcome.status, outcome.summary, outcome.branch) == ("completed", "hello", BRANCH)
    assert files_on(rig.folder / "remote.git", BRANCH) == ["README", "a", "b"]
    assert git(shop, "log", "--format=%an", BRANCH).split() == ["triggerd", "triggerd", "test"]
    assert git(shop, "status", "--short", "--branch") == "## main\n M README"
    assert_tidy(rig, shop)


async def test_a_configured_identity_is_used(rig, shop, keys):
    git(shop, "config", "user.name", "shop")
    await rig.run("touch a", **keys)
    assert git(shop, "log", "-1", "--format=%an", BRANCH) == "shop"


async def test_a_run_without_changes_leaves_no_branch(rig, shop, keys):
    git(shop, "tag", "v1")
    git(shop, "commit", "--allow-empty", "-qm", "Later")
    outcome = await rig.run("git log -1 --format=%s", base="v1", push=True, **keys)
    assert (outcome.status, outcome.summary, outcome.branch) == ("completed", "Start", None)
    assert branches(shop) == ["main"]
    assert_tidy(rig, shop)


async def test_parallel_runs_do_not_collide(rig, shop, keys):
    async with trio.open_nursery() as nursery:
        for _ in range(8):
            nursery.start_soon(rig.carry_out, rig.order("touch run$TRIGGERD_RUN_ID", push=True, **keys))
    for run in range(1, 9):
        assert files_on(rig.folder / "remote.git", f"triggerd/job/{run}") == ["README", f"run{run}"]
    assert_tidy(rig, shop)


async def test_a_retry_builds_on_the_earlier_attempts_branch(rig, shop, keys):
    first = await rig.run("touch first; exit 1", **keys)
    second = await rig.run("cp first second", run={"run_id": 1, "attempt": 2, "branch": first.branch}, **keys)
    assert (first.status, second.status, second.branch) == ("failed", "completed", BRANCH)
    assert files_on(shop, BRANCH) == ["README", "first", "second"]


async def test_a_branch_of_the_same_name_that_is_not_the_runs_is_left_alone(rig, shop, keys):
    git(shop, "branch", BRANCH)
    assert (await rig.run("touch a", **keys)).branch == f"{BRANCH}-2"
    assert files_on(shop, BRANCH) == ["README"]


async def test_hooks_and_signing_cannot_refuse_the_saving_commit(rig, shop, keys):
    for hook in ["pre-commit", "commit-msg", "post-checkout", "reference-transaction"]:
        rig.script(f"shop/.git/hooks/{hook}", "#!/bin/sh\nexit 1")
    git(shop, "config", "commit.gpgsign", "true")
    git(shop, "config", "gpg.program", "false")
    assert (await rig.run("touch a", **keys)).status == "completed"
    assert files_on(shop, BRANCH) == ["README", "a"]


@pytest.mark.parametrize(
    "mischief",
    [
        "git switch -q release",
        "git switch -qc other; git branch -D triggerd/job/1",
        "git switch -q --detach",
        "git checkout -q --orphan new",
        "touch $(git rev-parse --git-dir)/index.lock",
        "touch $(git rev-parse --git-dir)/HEAD.lock",
        "git worktree lock .",
        "rm .git",
    ],
)
async def test_work_is_saved_whatever_state_the_agent_leaves_git_in(rig, shop, keys, mischief):
    git(shop, "branch", "release")
    outcome = await rig.run(f"{mischief} && touch a", **keys)
    assert (outcome.status, outcome.branch) == ("completed", BRANCH)
    assert files_on(shop, BRANCH) == ["README", "a"]
    assert files_on(shop, "release") == ["README"]
    assert_tidy(rig, shop)


async def test_commits_on_the_runs_branch_survive_a_switch_to_another(rig, shop, keys):
    await rig.run("git commit -q --allow-empty -m Early; git switch -q --detach main; touch a", **keys)
    assert "Early" in git(shop, "log", "--format=%s", BRANCH)
    assert files_on(shop, BRANCH) == ["README", "a"]


async def test_a_cancelled_run_keeps_its_work(rig, shop, keys):
    outcome = await rig.cancel_when_ready(f"touch a {rig.folder}/ready; sleep 999", **keys)
    assert (outcome.status, files_on(shop, outcome.branch)) == ("cancelled", ["README", "a"])
    assert_tidy(rig, shop)


async def test_a_run_that_times_out_keeps_its_work(rig, shop, keys):
    outcome = await rig.run(": > a; sleep 999", timeout=1, **keys)
    assert (outcome.status, files_on(shop, outcome.branch)) == ("timed_out", ["README", "a"])
    assert_tidy(rig, shop)


async def test_a_cancel_during_checkout_commits_nothing(rig, shop, keys):
    (shop / ".git/info/attributes").write_text("README filter=slow\n")
    git(shop, "config", "filter.slow.smudge", f"touch {rig.folder}/ready; sleep 999")
    outcome = await rig.cancel_when_ready("true", **keys)
    assert (outcome.status, branches(shop)) == ("cancelled", ["main"])
    assert_tidy(rig, shop)


async def test_a_failed_push_fails_the_run_and_keeps_the_branch(rig, shop, keys):
    rig.script("remote.git/hooks/pre-receive", "#!/bin/sh\necho frozen today; exit 1")
    outcome = await rig.run("touch a; echo made a", push=True, **keys)
    assert (outcome.status, files_on(shop, outcome.branch)) == ("failed", ["README", "a"])
    assert re.fullmatch(f"the push failed .*declined.* kept on the branch {BRANCH}\nmade a", outcome.summary)
    assert b"frozen today" in await rig.log()


@pytest.mark.parametrize("then", ["true", "git -C inner commit -q --allow-empty -m X"])
async def test_work_that_a_commit_cannot_hold_is_left_in_place(rig, shop, keys, then):
    outcome = await rig.run(f"git init -q inner; touch inner/work; {then}", **keys)
    assert outcome.status == "failed"
    assert Path(outcome.summary.partition("kept in ")[2], "inner/work").exists()


@pytest.mark.parametrize(
    ("wrong", "words"),
    [({"base": "nope"}, "'nope' is no commit"), ({"repository": "/nowhere"}, "'/nowhere' does not exist"),
     ({"repository": "/proc"}, "not a git repository")],
)  # fmt: skip
async def test_a_worktree_that_cannot_be_made_names_the_cause(rig, shop, keys, wrong, words):
    outcome = await rig.run("true", **keys | wrong)
    assert outcome.status == "failed" and words in outcome.summary
    assert_tidy(rig, shop)


@needs_root
async def test_another_users_worktree_leaves_no_file_of_roots_in_the_repository(rig, shop, keys):
    subprocess.run(["chown", "-R", "nobody", shop], check=True)
    outcome = await rig.run("touch a", user="nobody", **keys)
    assert (outcome.status, outcome.branch) == ("completed", BRANCH)
    assert {path.owner() for path in shop.rglob("*")} == {"nobody"}
