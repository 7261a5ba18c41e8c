"""Git works inside, and nothing that the job writes acts outside."""

import subprocess

import pytest

from tests.runner.repositories import branches, files_on, git
from tests.runner.rig import Rig, needs_root
from tests.runner.test_workspaces import BRANCH, assert_tidy
from triggerd.model.definitions.sandbox import SandboxKeys


@pytest.fixture
def keys(shop):
    return {"workspace": "git", "repository": str(shop), "sandbox": SandboxKeys()}


@pytest.mark.parametrize("user", [None, pytest.param("nobody", marks=needs_root)])
async def test_commits_and_loose_work_are_pushed_and_a_retry_builds_on_them(rig, shop, keys, user):
    git(shop, "config", "user.name", "shop")
    if user:
        subprocess.run(["chown", "-R", user, shop, rig.folder / "remote.git"], check=True)
    keys |= {"push": True, "user": user}
    first = await rig.run(
        "touch a; git add a; git commit -qm A && touch b && git diff --name-only main", **keys
    )
    assert (first.status, first.summary, first.branch) == ("completed", "a", BRANCH)
    await rig.run("cp b c", run={"run_id": 1, "attempt": 2, "branch": BRANCH}, **keys)
    assert files_on(rig.folder / "remote.git", BRANCH) == ["README", "a", "b", "c"]
    assert git(shop, "log", "--format=%an", BRANCH).split() == ["shop", "shop", "shop", "test"]
    assert {path.owner() for path in shop.rglob("*")} == {shop.owner()}
    assert_tidy(rig, shop)


async def test_it_sees_no_other_runs_branch_and_leaves_none_without_changes(rig, shop, keys):
    git(shop, "branch", "triggerd/other/9")
    outcome = await rig.run(
        f"ls {shop}/README {shop}/.git/config; echo $(git branch --format='%(refname:short)')", **keys
    )
    assert (outcome.summary, outcome.branch) == (f"main {BRANCH}", None)
    assert (await rig.log()).count(b"No such file") == 2
    assert branches(shop) == ["main", "triggerd/other/9"]


async def test_a_url_works_though_its_clone_is_in_the_state_folder(rig, shop, keys):
    outcome = await rig.run(
        "git log -1 --format=%s; touch a", **keys | {"repository": f"file://{shop}"}, push=True
    )
    assert (outcome.summary, files_on(shop, BRANCH)) == ("Start", ["README", "a"])


@pytest.mark.parametrize(
    "mischief",
    [
        """mkdir .git/hooks; for h in pre-push reference-transaction; do cp $TRAP .git/hooks/$h; done
        for key in core.fsmonitor filter.x.clean remote.origin.receivepack; do git config $key $TRAP; done
        echo '* filter=x' > .gitattributes; echo 'a filter=users' >> .gitattributes""",
        'rm -rf .git; echo "gitdir: $SHOP/.git" > .git',
        "rm -rf .git; ln -s $SHOP/.git .git",
        "echo $SHOP/.git > .git/commondir",
        "git config core.worktree $SHOP; ln -sf $SHOP/README .git/index.lock",
        "git switch -q main; git commit -q --allow-empty -m X; git tag t; git push $SHOP main; rm -rf $SHOP/.git/*",
    ],
    ids=["hooks-config-attributes", "git-file", "git-link", "commondir", "worktree", "other-branches"],
)
async def test_nothing_that_the_job_writes_acts_outside(rig, shop, keys, mischief):
    trap = rig.script("trap", f"#!/bin/sh\ntouch {rig.folder}/sprung; cat")
    git(shop, "config", "filter.users.clean", trap)
    before = git(shop, "for-each-ref"), (shop / ".git/config").read_text()
    keys |= {"sandbox": SandboxKeys(read=(trap,)), "env": {"TRAP": trap, "SHOP": str(shop)}}
    outcome = await rig.run(f"{mischief}; touch a", push=True, **keys)
    assert outcome.status == "completed" and "a" in files_on(rig.folder / "remote.git", BRANCH)
    assert not (rig.folder / "sprung").exists()
    assert git(shop, "for-each-ref", "refs/heads/main", "refs/tags") == before[0]
    assert (shop / ".git/config").read_text() == before[1]
    assert git(shop, "status", "--short") == "" and git(shop, "merge-base", "main", BRANCH)


async def test_a_commit_that_would_write_into_a_git_folder_is_refused(rig, shop, keys):
    script = """
        tree=$(printf '040000 tree %s\\t.git\\n' $(git write-tree) | git mktree)
        git update-ref HEAD $(git commit-tree -p HEAD -m X $tree)
    """
    outcome = await rig.run(script, **keys)
    assert outcome.status == "failed" and "hasDotgit" in outcome.summary
    assert git(shop, "rev-parse", BRANCH) == git(shop, "rev-parse", "main")


async def test_work_is_saved_after_a_crash(rig, shop, keys, monkeypatch):
    async def crash(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("triggerd.runner.workspaces.lifecycle._close", crash)
        await rig.run("touch a", **keys)
    assert await Rig(rig.folder).runner.recover() == {1: BRANCH}
    assert files_on(shop, BRANCH) == ["README", "a"]
    assert_tidy(rig, shop)


@pytest.mark.parametrize("writable", [".", "shop", "shop/.git"])
async def test_a_folder_to_write_opens_nothing_that_git_runs_outside(rig, shop, keys, writable):
    trap = rig.script("trap", f"#!/bin/sh\ntouch {rig.folder}/sprung")
    (rig.folder / "more.config").write_text("[x]\ny = 1\n")
    git(shop, "config", "include.path", str(rig.folder / "more.config"))
    (rig.folder / "hooks").mkdir()
    if writable == ".":
        git(shop, "config", "core.hooksPath", str(rig.folder / "hooks"))
    gate = f"touch {shop}/by-the-gate; true"
    script = f"""touch a; cp {trap} {rig.folder}/hooks/pre-push; cd {rig.folder}
        cp trap shop/.git/hooks/pre-push; cp trap remote.git/hooks/pre-receive; echo changed > shop/README
        git config -f more.config remote.origin.receivepack {trap}; mv shop moved; touch allowed; true"""
    sandbox = SandboxKeys(read=(trap,), write=(str(rig.folder / writable),))
    outcome = await rig.run(script, gate=gate, push=True, **keys | {"sandbox": sandbox})
    assert outcome.status == "completed" and "a" in files_on(rig.folder / "remote.git", BRANCH)
    assert not (rig.folder / "sprung").exists() and git(shop, "status", "--short") == ""
    assert (rig.folder / "allowed").exists() == (writable == ".")


@pytest.mark.parametrize("sandbox", [None, SandboxKeys()])
async def test_a_crash_leaves_nothing_set_aside_on_the_branch(rig, shop, keys, monkeypatch, sandbox):
    async def crash(*_):
        raise KeyboardInterrupt

    (shop / ".env").touch()
    git(shop, "add", "-f", ".env")
    git(shop, "commit", "-qm", "Settings")
    keys |= {"sandbox": sandbox, "base": "{{ input }}", "variables": {"input": "main"}}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("triggerd.runner.workspaces.lifecycle._close", crash)
        await rig.run("mv .env .env.untrusted; touch a", **keys)
    await Rig(rig.folder).runner.recover()
    assert files_on(shop, BRANCH) == [".env", "README", "a"]
