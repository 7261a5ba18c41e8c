import pytest

CONFIG = """
[agents.default]
command = "cat"
[agents.other]
command = "cat"
[agents.held]
command = "echo started; until [ -e go-$TRIGGERD_RUN_ID ]; do sleep 0.01; done; echo done"

[[triggers]]
slug = "in-file"
secret_env = "HOOK_SECRET"
prompt = "got {{ body.n }}"

[[triggers]]
slug = "held"
agent = "held"

[[triggers]]
slug = "broken"
cron = "61 * * * *"
"""


@pytest.fixture(scope="module")
def api(shared_daemon):
    return shared_daemon.start(CONFIG, max_body="1MiB")


@pytest.fixture
def refused(api):
    """Makes a request that must fail, and gives its status, code and message in one line."""

    def refused(method, path, body=None, **options):
        answer = api.api.request(method, path, json=body, **options)
        assert not answer.is_success, answer.text
        error = answer.json()["error"]
        return f"{answer.status_code} {error['code']}: {error['message']}"

    return refused
