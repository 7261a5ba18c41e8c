"""The guide to reviewing pull requests, with the real Claude Code."""

import pytest
import tomli_w

from tests.agents.test_sandbox import NOT_THE_JOBS
from tests.guides.reader import Reader
from tests.guides.test_review import follow_the_guide, github_for


@pytest.fixture
def github(agent_daemon):
    del agent_daemon.env["ANTHROPIC_API_KEY"]  # the guide stores it
    yield from github_for(agent_daemon)


def test_the_review_guide_works_with_only_the_provider_changed(agent_daemon, box, github):
    box.model.default_script = {"calls": [{"read": "new.py"}]}
    env = {name: value for name, value in box.env.items() if name not in NOT_THE_JOBS}
    keys = [f"env.{line}" for line in tomli_w.dumps(env).splitlines()]
    keys.append(f'sandbox.network = ["{box.model.url.removeprefix("http://")}"]')
    follow_the_guide(Reader(agent_daemon), github, "\n".join(keys))
