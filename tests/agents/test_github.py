"""The README's review and the GitHub recipes, with the real CLIs. Only paths, addresses and waits are changed."""

import json
import re
import tomllib

import pytest
import tomli_w

from tests.agents.box import PRESETS, script
from tests.agents.shop import open_pull_request, shop
from tests.agents.test_sandbox import logged_in
from tests.e2e.test_recipes import recipe
from tests.github.stand_in import all_sent, attached, comment, health, pull_request
from tests.harness import ROOT
from tests.runner.repositories import files_on, git


@pytest.fixture
def github(agent_daemon):
    for github in attached(agent_daemon):
        repository = shop(agent_daemon)
        git(repository, "remote", "set-url", "origin", github.remote)
        github.branches["main"] = git(repository, "rev-parse", "HEAD")
        yield github


def start(github, box, toml, preset="claude"):
    config = tomllib.loads(toml.replace("/srv/shop", str(github.daemon.folder / "shop")))
    config["connections"]["gh"]["api_url"] = github.url
    [agent] = config["agents"].values()
    assert agent["sandbox"] is True
    agent |= logged_in(box, preset)  # the same sandbox, but with the scripted model as its provider
    return github.daemon.start(tomli_w.dumps(config))


def answered(github, event, body):
    [run_id] = github.send(event, body).json()["run_ids"]
    run = github.daemon.ended(run_id)
    assert (run["status"], run["warnings"]) == ("completed", []), run["summary"]
    all_sent(github.daemon)
    assert not health(github.daemon)["degraded"]
    return github.daemon.run(run_id)


@pytest.mark.parametrize("preset", PRESETS)
def test_the_readmes_review_sees_the_diff_and_is_posted(github, box, preset):
    commit = open_pull_request(github.daemon.folder / "shop", 7, {"README": "goodbye\n"})
    example = re.search(r"^```toml\n(.*?)^```", (ROOT / "README.md").read_text(), re.M | re.S)[1]
    start(github, box, example.replace('"claude"', f'"{preset}"'), preset)
    box.model.default_script = {"calls": [{"read": (diff := f"changes-{commit[:16]}.diff")}]}
    run = answered(github, "pull_request", pull_request(7, commit))
    asked = json.dumps(box.model.requests[-1]["body"])
    assert "Review pull request 7 against main: Add a till" in asked and f"are in {diff}" in asked
    [posted] = github.comments
    assert "-hello" in asked and "+goodbye" in asked and run["summary"][:40] in posted["body"]
    assert run["branch"] is None
    assert (github.states(commit)[0], github.states(commit)[-1]) == ("pending", "success")


def test_the_review_recipe_reads_a_file_that_only_the_pull_request_has(github, box):
    commit = open_pull_request(github.daemon.folder / "shop", 7, {"new.py": "only in the pull request\n"})
    start(github, box, recipe(github.daemon, "pull-request-review", {'"2m"': '"10ms"'}))
    box.model.default_script = {"calls": [{"read": "new.py"}]}
    answered(github, "pull_request", pull_request(7, commit))
    assert "only in the pull request" in github.comments[0]["body"]


def test_fix_opens_a_pull_request_and_further_comments_amend_it(github, box):
    start(github, box, recipe(github.daemon, "fix-an-issue"))
    asked = comment(3, "/fix " + script({"write": "till.py"}, say="Oiled the till."), id=1)
    first = answered(github, "issue_comment", asked)
    second = answered(github, "issue_comment", comment(3, "/fix " + script({"write": "test_till.py"}), id=2))
    assert "Oiled the till." in json.dumps(box.model.requests[-1]["body"])
    github.pulls[101]["head"]["sha"] = git(
        remote := github.daemon.folder / "remote.git", "rev-parse", first["branch"]
    )
    asked = comment(101, "/fix " + script({"write": "NEWS"}), on_pull_request=True, id=3)
    third = answered(github, "issue_comment", asked)
    [opened] = github.opened
    assert opened["body"].endswith("Oiled the till.") and opened["base"] == "main"
    assert files_on(remote, opened["head"]) == ["NEWS", "README", "test_till.py", "till.py"]
    assert {run["pull_request_url"] for run in (first, second, third)} == {github.pulls[101]["html_url"]}
    assert (github.reactions, [each["issue_url"] for each in github.comments]) == (
        [1, 2, 3],
        ["3", "3", "101"],
    )
