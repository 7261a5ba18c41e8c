"""Checkouts, the token and pull requests, with a real git that talks HTTP to the stand-in."""

import pytest

from tests.agents.shop import open_pull_request, shop
from tests.github.stand_in import TOKEN, all_sent, comment, connected, health, pull_request
from tests.harness import wait_for
from tests.notifications.services import web_server
from tests.runner.repositories import files_on, git
from triggerd.config.loader import load_config
from triggerd.config.writing import export_toml
from triggerd.ingress.slack.replies import reply_text

WORKSPACE = 'workspace = "git", repository = "shop", fetch = true'
CONFIG = f"""
agents.reader = {{ command = "git diff --name-only $TRIGGERD_DIFF_BASE", {WORKSPACE}, base = "{{{{ github.ref }}}}" }}
agents.fixer = {{ command = "touch $TRIGGERD_RUN_ID; echo Mended, @ada.", {WORKSPACE}, base = "{{{{ github.ref }}}}", push = true, pull_request = true }}
agents.tidier = {{ command = "env > seen; echo Tidy up", {WORKSPACE}, base = "v1", push = true, pull_request = true }}
agents.idler = {{ command = "true", {WORKSPACE}, base = "main", push = true, pull_request = true }}
triggers = [
  {{ slug = "review", events = "pull_request", agent = "reader" }},
  {{ slug = "fix", events = "issue_comment", agent = "fixer", conversation = "{{{{ github.number }}}}", reply = true }},
  {{ slug = "tidy", agent = "tidier" }},
  {{ slug = "idle", agent = "idler" }},
  {{ slug = "nightly", agent = "tidier", on_success = "next", notify = ["ops"], notify_on = ["success"] }},
  {{ slug = "next", command = ["echo", "Got {{{{ input.run.pull_request_url }}}}"] }},
]
notifiers.ops.url_env = "OPS_URL"
"""  # noqa: E501


@pytest.fixture(scope="module")
def ops():
    with web_server() as server:
        yield server


@pytest.fixture(scope="module")
def gh(shared_github, ops):
    daemon = shared_github.daemon
    daemon.env["OPS_URL"] = f"json://{ops.place}"
    repository = shop(daemon)
    git(repository, "push", "-q", "origin", "main:refs/tags/v1")
    git(repository, "remote", "set-url", "origin", shared_github.remote)
    shared_github.branches["main"] = git(repository, "rev-parse", "HEAD")
    daemon.start(connected(shared_github, CONFIG))
    return shared_github


def test_the_run_works_on_the_commit_that_was_approved(gh):
    daemon, fork = gh.daemon, gh.daemon.folder / "fork-7"
    seen = open_pull_request(daemon.folder / "shop", 7, {"seen.py": "1\n"})
    [run_id] = gh.send("pull_request", pull_request(7, seen, by="eve")).json()["run_ids"]
    git(fork, "mv", "seen.py", "later.py")
    git(fork, "commit", "-q", "--amend", "-m", "Later")
    git(fork, "push", "-qf", "origin", "HEAD:refs/pull/7/head")
    daemon.post(f"/api/runs/{run_id}/approve", {})
    assert daemon.ended(run_id)["summary"] == "seen.py"


def test_a_conversation_has_one_pull_request_wherever_it_goes_on(gh):
    gh.opened.clear()
    runs = []
    for body in (comment(3, "Go"), comment(3, "More"), comment(101, "And this", on_pull_request=True)):
        [run_id] = gh.send("issue_comment", body).json()["run_ids"]
        assert gh.daemon.ended(run_id)["status"] == "completed"
        all_sent(gh.daemon)
        runs.append(gh.daemon.run(run_id))
    [opened] = gh.opened
    assert (opened["title"], opened["base"], opened["head"]) == (
        "The till is stuck",
        "main",
        runs[0]["branch"],
    )
    assert opened["body"] == "Asked for in #3.\n\nMended, @\u200bada."
    assert {run["pull_request_url"] for run in runs} == {url := gh.pulls[101]["html_url"]}
    assert [url in each["body"] for each in gh.comments] == [True] * 3
    assert len(files_on(gh.daemon.folder / "remote.git", opened["head"])) == 4


def test_whatever_follows_from_the_ending_names_the_pull_request(gh, ops):
    gh.opened.clear()
    said = gh.daemon.ctl("fire", "nightly", "--wait").stdout
    line = f"Pull request: {(url := gh.pulls[101]['html_url'])}"
    assert line in said and line in wait_for(lambda: ops.posts)[0]["message"]
    assert gh.daemon.wait_runs("next")[0]["summary"] == f"Got {url}"
    assert reply_text(gh.daemon.runs("nightly")[0]) == f"{line}\n\nTidy up"


def test_a_run_ends_though_its_pull_request_cannot_be_opened_yet(gh):
    gh.opened.clear()
    gh.denied.add("pulls/create")
    run = gh.daemon.fire("tidy", wait=True)
    assert (run["status"], run["pull_request_url"]) == ("completed", None)
    gh.denied.clear()
    all_sent(gh.daemon)
    assert gh.daemon.run(run["id"])["pull_request_url"] and len(gh.opened) == 1


def test_any_trigger_opens_one_and_neither_job_nor_hook_nor_helper_gets_the_token(gh):
    gh.opened.clear()
    folder = gh.daemon.folder
    git(folder / "shop", "config", "credential.helper", f"store --file {folder}/stored")
    hook = folder / "shop/.git/hooks/pre-push"
    ask = f"echo url={gh.remote} | git credential fill"
    hook.write_text(
        f"#!/bin/sh\n{{ env; cat /proc/$PPID/cmdline; cat <&3; {ask}; }} > {folder}/hooked 2>&1; true\n"
    )
    hook.chmod(0o755)
    assert gh.daemon.fire("idle", wait=True)["branch"] is None
    run = gh.daemon.fire("tidy", wait=True)
    all_sent(gh.daemon)
    assert [(each["title"], each["base"], each["repository"]) for each in gh.opened] == [
        ("Tidy up", "main", "acme/shop")
    ]
    assert "TRIGGERD_RUN_ID" in (folder / "hooked").read_text()
    assert TOKEN not in git(folder / "remote.git", "show", f"{run['branch']}:seen")
    assert [
        path for path in folder.rglob("*") if path.is_file() and TOKEN.encode() in path.read_bytes()
    ] == []


def test_a_refused_token_names_the_permission_and_gits_own_login_is_tried(gh, monkeypatch):
    monkeypatch.setattr(gh, "token", "the-users-own")
    repository = gh.daemon.folder / "shop"
    git(repository, "config", "credential.helper", "")
    assert 'needs the permission "Contents: read"' in gh.daemon.fire("idle", wait=True)["summary"]
    assert health(gh.daemon)["degraded"] and '"Contents: read"' in health(gh.daemon)["last_error"]
    login = "!printf 'username=x-access-token\\npassword=the-users-own\\n' #"
    git(repository, "config", "credential.helper", login)
    assert gh.daemon.fire("idle", wait=True)["status"] == "completed"
    assert not health(gh.daemon)["degraded"]


def test_an_export_holds_the_connection_that_opens_pull_requests(gh):
    config = load_config(gh.daemon.config)
    assert "[connections.gh]" in str(export_toml([config.triggers["tidy"]], config, False))
