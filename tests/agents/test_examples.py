"""The README's example and the recipes that use a preset, with the real CLI. Only paths and waits are changed."""

import json
import re

import pytest

from tests.agents.shop import open_pull_request, shop
from tests.e2e.test_recipes import recipe
from tests.harness import ROOT, SECRET
from tests.runner.repositories import files_on

IN_THE_PULL_REQUEST = {"new.py": "only in the pull request\n"}
EVENT = {"X-GitHub-Event": "pull_request"}


@pytest.fixture
def gh(agent_daemon):
    """GitHub's CLI is the one stand-in. Gives the file that lists its calls."""
    program, calls = agent_daemon.folder / "bin/gh", agent_daemon.folder / "gh.calls"
    program.parent.mkdir()
    program.write_text(f'#!/bin/sh\necho "$@" >> {calls}; echo 4\n')
    program.chmod(0o755)
    agent_daemon.env |= {"PATH": f"{program.parent}:{agent_daemon.env['PATH']}", "GH_TOKEN": "a-token"}
    return calls


def opened(daemon, box):
    commit = open_pull_request(shop(daemon), 7, IN_THE_PULL_REQUEST)
    box.model.default_script = {
        "calls": [{"shell": "gh pr diff 7"}, {"shell": "touch x"}, {"read": "new.py"}]
    }
    return {"action": "opened", "number": 7, "pull_request": {"title": "Add", "head": {"sha": commit}}}


def test_the_readmes_review_reads_a_file_that_only_the_pull_request_has(agent_daemon, box, gh):
    event = opened(agent_daemon, box)
    example = re.search(r"^```toml\n(.*?)^```", (ROOT / "README.md").read_text(), re.M | re.S)[1]
    agent_daemon.start(
        example.replace("/srv/shop", str(agent_daemon.folder / "shop")).replace('"30s"', '"10ms"')
    )
    secret = json.loads(agent_daemon.ctl("--json", "secret", "review").stdout)["secret"]
    assert agent_daemon.deliver("review", event, EVENT, secret).status_code == 202
    [run] = agent_daemon.wait_runs("review")
    assert (run["status"], run["branch"]) == ("completed", None)
    assert "only in the pull request" in run["summary"]
    assert run["warnings"] == ["claude was denied Bash (touch x)."]
    assert gh.read_text() == "pr diff 7\n"


def test_the_review_recipe_posts_what_it_read_in_the_pull_request(agent_daemon, box, gh):
    event = opened(agent_daemon, box)
    agent_daemon.env["GITHUB_HOOK_SECRET"] = SECRET
    agent_daemon.start(recipe(agent_daemon, "pull-request-review", {'"2m"': '"10ms"'}))
    agent_daemon.deliver("review-pr", event, EVENT)
    assert [run["status"] for run in agent_daemon.wait_runs("review-pr")] == ["completed"]
    assert re.match("pr diff 7\npr comment 7 --body .*only in the pull request", gh.read_text())


def test_the_nightly_digest_reads_the_log_and_is_pushed(agent_daemon, box):
    shop(agent_daemon)
    box.model.default_script = {"calls": [{"write": "DIGEST.md"}, {"shell": "git log --format=%s"}]}
    run = agent_daemon.start(recipe(agent_daemon, "nightly-digest")).fire("nightly-digest", wait=True)
    assert (run["status"], run["warnings"]) == ("completed", [])
    assert run["summary"].endswith("Start")
    assert files_on(agent_daemon.folder / "remote.git", run["branch"]) == ["DIGEST.md", "README"]


def test_the_gated_poll_labels_what_its_gate_found(agent_daemon, box, gh):
    shop(agent_daemon)
    box.model.default_script = {"calls": [{"shell": "gh issue edit 4 --add-label bug"}]}
    agent_daemon.start(recipe(agent_daemon, "gated-poll", {'"5m"': '"2s"'}))
    run = agent_daemon.wait_runs("triage", status="completed")[0]
    assert run["warnings"] == []
    assert "issue edit 4 --add-label bug\n" in gh.read_text()


def test_a_later_step_gets_the_prompt_and_the_earlier_answer(agent_daemon, box):
    agent_daemon.start("""
        agents.silent.command = "true"
        agents.plan = { preset = "claude", access = "read" }
        agents.build = { preset = "codex", access = "read" }
        agents.default = { steps = ["silent", "plan", "build"], workspace = "temp" }
        triggers = [{ slug = "job" }]
    """)
    box.model.default_script = {"say": "The plan."}
    run = agent_daemon.fire("job", message="Fix the till.", wait=True)
    assert run["status"] == "completed", run["summary"]
    assert r"Fix the till.\n\nThe plan." in json.dumps(box.model.requests[-1]["body"])
    transcript = agent_daemon.ctl("logs", "--text", run["id"]).stdout
    assert re.findall("^= (claude|codex)", transcript, re.M) == ["claude", "codex"]
