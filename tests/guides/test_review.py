"""docs/guides/review-pull-requests.md, from top to bottom. tests/agents follows it with the real CLI too."""

import json
import re
import shutil

import pytest

from tests.agents.shop import open_pull_request, shop
from tests.github.stand_in import TOKEN, all_sent, attached, pull_request
from tests.guides.reader import Reader
from tests.harness import wait_for

STAND_IN = """
[ "$1" = --version ] && exit
cat > /dev/null
echo '{"type": "system", "subtype": "init", "session_id": "1"}'
echo '{"type": "result", "session_id": "1", "result": "'"$(cat new.py)"'"}'
"""


def follow_the_guide(reader, github, agent_keys=""):
    """The agent is to answer with what new.py holds. `agent_keys` take the place of `sandbox = true`."""
    daemon, repository = reader.daemon, shop(reader.daemon)
    reader.open("review-pull-requests")
    reader.changes = {
        "github_pat_YOURS": TOKEN,
        "https://github.com/acme/shop.git": github.remote,
        "[connections.gh]\n": f'[connections.gh]\napi_url = "{github.url}"\n',
        'debounce = "1m"': 'debounce = "10ms"',
        "sandbox = true": agent_keys or "sandbox = { network = false }",
    }
    github.hooks[-1] = "https://hooks.example.com/connections/gh"

    def opened(number, by):
        commit = open_pull_request(repository, number, {"new.py": f"written by {by}"})
        event = pull_request(number, commit, by=by)
        answer = github.send("pull_request", event, secret=reader.secret("GITHUB_HOOK_SECRET"))
        return commit, answer.json()["run_ids"][0]

    reader.step(1)
    assert "All is well" in reader.step(2)
    assert github.hooks[-1] in reader.step(3)

    commit, _ = opened(7, by="ada")
    assert "written by ada" in reader.step(4)
    all_sent(daemon)
    assert "written by ada" in github.comments[0]["body"] and github.states(commit)[-1] == "success"

    _, run_id = opened(8, by="eve")
    wait_for(lambda: daemon.run(run_id)["waiting_for"] == "approval")
    decided = reader.step(5)
    assert re.search(
        r"(?s)Run 3 of review.*--setting-sources\s+user.*pull request 8.*written by eve", decided
    )
    all_sent(daemon)
    assert "written by eve" in github.comments[1]["body"] and reader.is_at_the_end
    assert TOKEN not in json.dumps(daemon.runs())


def github_for(daemon):
    """Its secrets are to come from the guide's own file."""
    for github in attached(daemon):
        del daemon.env["GITHUB_TOKEN"], daemon.env["GITHUB_HOOK_SECRET"]
        yield github


@pytest.fixture
def github(daemon):
    yield from github_for(daemon)


@pytest.mark.skipif(not shutil.which("bwrap"), reason="bubblewrap is not installed")
def test_a_members_pull_request_is_reviewed_and_a_strangers_waits(daemon, github):
    reader = Reader(daemon)
    reader.program("claude", STAND_IN)
    follow_the_guide(reader, github)
