"""Runs each file of config/recipes, with stand-ins for the programs that it names."""

import json
import shutil

import pytest

from tests.harness import ROOT, SECRET
from tests.runner.repositories import NO_GIT_CONFIG, files_on, git, make_repository
from triggerd.config.loader import load_config

RECIPES = ROOT / "config/recipes"
ANSWER = json.dumps({"type": "result", "result": "Looks fine.", "total_cost_usd": 0.25})


def recipe(daemon, name, changes=None):
    text = (RECIPES / f"{name}.toml").read_text().replace("/srv/shop", str(daemon.folder / "shop"))
    for old, new in (changes or {}).items():
        assert old in text
        text = text.replace(old, new)
    return text


@pytest.fixture
def stand_in(daemon):
    """Makes a program that appends its arguments and standard input to `<name>.calls`, then runs `script`."""
    (daemon.folder / "bin").mkdir()
    daemon.env |= NO_GIT_CONFIG | {"PATH": f"{daemon.folder}/bin:{daemon.env['PATH']}", "GH_TOKEN": "a-token"}

    def make(name, script=""):
        program, calls = daemon.folder / "bin" / name, daemon.folder / f"{name}.calls"
        program.write_text(f'#!/bin/sh\n{{ echo "$@"; cat; }} >> {calls}\n{script}\n')
        program.chmod(0o755)
        return calls

    return make


@pytest.mark.parametrize("path", sorted(RECIPES.iterdir()), ids=lambda path: path.stem)
def test_a_recipe_loads_as_it_is(path):
    config = load_config(path)
    assert config.triggers and not config.errors and not config.warnings


def test_the_nightly_digest_lands_on_a_pushed_branch(daemon, stand_in):
    git(make_repository(daemon.folder), "push", "-q", "origin", "main")
    stand_in("claude", f"echo news > DIGEST.md; echo '{ANSWER}'")
    run = daemon.start(recipe(daemon, "nightly-digest")).fire("nightly-digest", wait=True)
    assert (run["status"], run["summary"], run["cost_usd"]) == ("completed", "Looks fine.", 0.25)
    assert files_on(daemon.folder / "remote.git", run["branch"]) == ["DIGEST.md", "README"]


def test_the_poll_starts_its_agent_only_when_the_gate_finds_work(daemon, stand_in):
    make_repository(daemon.folder)
    claude = stand_in("claude", f"echo '{ANSWER}'")
    stand_in("gh", 'test "$GH_TOKEN" || exit 1; if [ -e polled ]; then echo 4; echo 9; fi; touch polled')
    daemon.start(recipe(daemon, "gated-poll", {'interval = "5m"': 'interval = "1s"'}))
    daemon.wait_runs("triage", status="completed")
    first = daemon.runs("triage")[0]
    assert (first["reason"], first["summary"]) == (
        "gate",
        "the gate said no (exit code 1): no issue needs triage",
    )
    assert "label: 4 9" in claude.read_text()


def test_a_job_that_fails_for_good_sends_one_alert(daemon, stand_in):
    stand_in("restic", "echo repository is locked; exit 1")
    mail = stand_in("sendmail")
    daemon.start(recipe(daemon, "alert-on-failure", {'"5m"': '"10ms"'})).fire("backup")
    assert [run["status"] for run in daemon.wait_runs("alert")] == ["completed"]
    assert mail.read_text().startswith(
        "-i root\nSubject: backup: failed\n\nAttempt 3 ended with: repository is locked"
    )


def test_a_job_is_handed_to_another_machine_by_url_and_by_ssh(daemon, stand_in):
    ssh = stand_in("ssh", "echo built")
    receiver = """
        [[triggers]]
        slug = "build"
        auth = "standard"
        secret_env = "BUILDER_SECRET"
        command = ["echo", "built {{ body.input.ref }}"]
        respond = "result"
    """
    daemon.env["BUILDER_SECRET"] = SECRET
    daemon.start(receiver)
    daemon.reload(
        recipe(daemon, "another-machine", {"https://builder.example.com": f"http://{daemon.listen}"})
        + receiver
    )
    assert daemon.fire("build-by-url", wait=True)["summary"] == "built main"
    assert daemon.fire("build-by-ssh", input={"ref": "$(id)"}, wait=True)["summary"] == "built"
    assert ssh.read_text().endswith('/usr/local/bin/build\n{"ref":"$(id)"}')


@pytest.mark.skipif(not shutil.which("jq"), reason="jq is not on PATH")
def test_a_plan_is_applied_only_once_a_person_has_seen_and_approved_it(daemon, stand_in):
    (daemon.folder / "shop").mkdir()
    terraform = stand_in("terraform", '[ "$1" != show ] || echo "1 to add"')
    plan = daemon.start(recipe(daemon, "plan-then-apply")).fire("plan", wait=True)
    assert "1 to add" in daemon.ctl("approvals").stdout and "apply" not in terraform.read_text()
    assert daemon.ctl("approve", plan["id"] + 1, "--wait").returncode == 0
    assert f"apply -input=false plan-{plan['id']}" in terraform.read_text()
