"""Conversations of commands, through a real daemon: their folders, their branches, and `continue`."""

import os
import re
import shlex
import shutil
from pathlib import Path

import pytest
import tomli_w

from tests.harness import ROOT, wait_for
from tests.runner.repositories import NO_GIT_CONFIG, branches, files_on, git, make_repository, worktrees
from triggerd.client import Client


def config(trigger=None, **agent):
    """Each message is a line for the shell."""
    talk = {"slug": "talk", "conversation": "{{ input.key }}", **(trigger or {})}
    agents = {"default": {"command": 'eval "$(cat)"', **agent}}
    return tomli_w.dumps({"agents": agents, "triggers": [talk, {"slug": "alone", "command": "true"}]})


def say(daemon, line, key="a", **input):
    return daemon.fire("talk", input={"key": key, **input}, message=line, wait=True)


def in_git(daemon, sandbox, **keys):
    if sandbox and not shutil.which("bwrap"):
        pytest.skip("needs bubblewrap")
    daemon.env |= NO_GIT_CONFIG
    repository = make_repository(daemon.folder)
    return repository, {"workspace": "git", "repository": str(repository), "sandbox": sandbox, **keys}


def test_a_command_has_a_folder_that_lasts_until_a_separate_runner_forgets_it(daemon):
    daemon.start(config({"prompt": "echo template", "dedupe_key": "{{ input.n }}"}))
    one = say(
        daemon, 'echo "$TRIGGERD_CONVERSATION" > notes; [ "$PWD" = "$TRIGGERD_CONVERSATION_DIR" ] && pwd', n=1
    )
    assert say(daemon, "echo $(ls) none", key="b", n=2)["summary"] == "none"
    daemon.kill()
    daemon.start_runner()
    daemon.start()
    done = daemon.ctl("continue", one["id"], "-m", "echo $(cat notes) $(cat $TRIGGERD_INPUT)", "--follow")
    assert (done.returncode, done.stdout) == (0, 'a {"key":"a","n":1}\n')

    thread = Client(str(daemon.socket)).conversation(one["id"])
    assert [run["id"] for run in thread["runs"]] == [3, 1] and thread["closed"] is None
    daemon.reload(config({"conversation_idle": "1s"}))
    wait_for(lambda: not list(daemon.state_dir.glob("conversations/*")))
    assert not Path(one["summary"]).exists()
    refused = daemon.ctl("continue", one["id"], "-m", "more")
    assert refused.returncode == 1 and "is forgotten" in refused.stderr


def test_continue_is_refused_with_the_reason(daemon):
    def refusal(run, message="more"):
        error = daemon.api.post(f"/api/runs/{run['id']}/continue", json={"message": message}).json()["error"]
        return f"{error['code']} {error['message']}"

    daemon.start(config())
    alone, keyless, run = daemon.fire("alone"), daemon.fire("talk", message="true"), say(daemon, "true")
    assert refusal(alone).startswith("NO_CONVERSATION Run 1 is part of no conversation. Set `conversation`")
    assert "gave no key" in refusal(keyless)
    assert refusal(run, " ").startswith("INVALID_REQUEST message:")
    assert refusal({"id": 99}).startswith("NOT_FOUND")
    daemon.reload(config({"conversation": ""}))
    assert "no longer sets" in refusal(run)
    daemon.reload('[agents.default]\ncommand = "ls"')
    daemon.post("/api/triggers", {"slug": "talk", "conversation": "{{ input.key }}"})
    assert "has been removed" in refusal(run)
    assert say(daemon, "")["conversation_id"] != run["conversation_id"]


@pytest.mark.parametrize("sandbox", [False, True])
def test_a_worktree_and_its_branch_last_and_a_person_can_use_the_branch_between_runs(daemon, sandbox):
    repository, keys = in_git(
        daemon, sandbox, setup="echo cache > .gitignore; echo set-up >> cache", push=True
    )
    daemon.start(config(**keys))
    one = say(daemon, "git checkout -qb elsewhere; touch one; pwd")
    git(repository, "checkout", "-q", branch := one["branch"])
    (repository / "by-hand").touch()
    git(repository, "add", ".")
    git(repository, "commit", "-qm", "By hand")
    git(repository, "checkout", "-q", "main")

    cut = daemon.fire("talk", input={"key": "a"}, message="touch two; sleep 99")
    wait_for(Path(one["summary"], "two").exists)
    daemon.post(f"/api/runs/{cut['id']}/cancel") if daemon.runner else (daemon.kill(), daemon.start())
    three = say(daemon, "touch three; echo $PWD $(git branch --show-current) $(cat cache) $(git status -s)")
    assert three["summary"] == f"{one['summary']} {branch} set-up ?? three"
    assert files_on(daemon.folder / "remote.git", branch) == [
        ".gitignore",
        "README",
        "by-hand",
        "one",
        "three",
        "two",
    ]

    shutil.rmtree(one["summary"])
    four = say(daemon, "ls three")
    assert (four["status"], four["branch"]) == ("completed", branch) and "is gone" in four["warnings"][0]
    daemon.reload(config({"conversation_idle": "1s"}, **keys))
    wait_for(lambda: not list(daemon.state_dir.glob("conversations/*")))
    assert branch in branches(repository) and not worktrees(repository)
    assert not list(daemon.state_dir.glob("workspaces/*"))


@pytest.mark.parametrize("sandbox", [False, True])
def test_with_no_commits_of_its_own_it_follows_its_base(daemon, sandbox):
    repository, keys = in_git(daemon, sandbox, base="{{ input.base }}")
    daemon.start(config(**keys))
    assert say(daemon, "echo kept > ~/note" if sandbox else "true", base="main")["branch"] is None
    assert branches(repository) == ["main"]
    git(repository, "mv", "README", "NEWS")
    git(repository, "commit", "-qm", "Rename")
    assert say(daemon, "rm -rf .git; echo *", base="main")["summary"] == "NEWS"
    run = say(
        daemon, "touch mine; git add mine; git commit -qm Mine; " + ("cat ~/note" if sandbox else "echo kept")
    )
    assert (run["summary"], run["branch"]) == ("kept", "triggerd/talk/1")
    assert files_on(repository, run["branch"]) == ["NEWS", "mine"]


def test_work_that_could_not_be_committed_is_there_for_the_next_run(daemon):
    repository, keys = in_git(daemon, False)
    daemon.start(config(**keys))
    assert say(daemon, "git init -q inner; echo work > inner/file")["status"] == "failed"
    run = say(daemon, "rm -rf inner/.git")
    assert run["status"] == "completed" and "inner/file" in files_on(repository, run["branch"])


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_another_users_folder_lasts_and_is_removed(daemon):
    keys = {"user": "nobody", "workspace": "temp"}
    daemon.start(config(**keys))
    folders = say(
        daemon, "echo a > one; echo b > $TRIGGERD_CONVERSATION_DIR/two; echo $PWD $TRIGGERD_CONVERSATION_DIR"
    )
    assert say(daemon, "echo $(id -un) $(cat one $TRIGGERD_CONVERSATION_DIR/two)")["summary"] == "nobody a b"
    daemon.reload(config({"conversation_idle": "1s"}, **keys))
    wait_for(lambda: not any(map(os.path.exists, folders["summary"].split())))


def test_the_manuals_command_remembers_its_messages(daemon):
    page = (ROOT / "docs/conversations.md").read_text()
    config, commands = re.search(r'(?s)```toml\n([^`]*"notes".*?)```\s*```sh\n(.*?)```', page).groups()
    daemon.start(config)
    printed = [daemon.ctl(*shlex.split(line)[1:]).stdout for line in commands.splitlines()]
    assert printed == ["Buy seeds\n", "Buy seeds\nWater them\n"]
