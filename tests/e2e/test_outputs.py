"""A job's output, on each way by which it reaches another job."""

import pytest

from tests.harness import SECRET

CONFIG = """
[agents.build]
command = '''echo '{"summary": 2.50, "output": {"version": 1.10}, "cost_usd": 0.10}' > "$TRIGGERD_RESULT"'''

[agents.ship]
command = ["echo", "{{ input.version }}"]

[agents.both]
steps = ["build", "ship"]

[[triggers]]
slug = "workflow"
agent = "both"

[[triggers]]
slug = "build"
agent = "build"
auth = "token"
secret_env = "HOOK_SECRET"
respond = "output"
on_success = "chained"

[[triggers]]
slug = "chained"
command = ["echo", "{{ input.run.output.version }}"]

[[triggers]]
slug = "again"
approval = true
secret_env = "HOOK_SECRET"
command = ["sh", "-c", '''echo "was $0"; echo '{"output": 1.10}' > "$TRIGGERD_RESULT"''', "{{ previous.output }}"]
"""


@pytest.mark.parametrize("separate", [False, True])
def test_a_number_in_an_output_keeps_its_text(daemon, separate):
    daemon.configure(CONFIG)
    if separate:
        daemon.start_runner()
    daemon.start()
    assert daemon.fire("workflow", wait=True)["summary"] == "1.10"

    answer = daemon.public.post("/hooks/build", headers={"Authorization": f"Bearer {SECRET}"})
    assert answer.text == '{"version":1.10}'
    assert [(run["summary"], run["cost_usd"]) for run in daemon.runs("build")] == [("2.50", 0.1)]
    assert daemon.wait_runs("chained")[0]["summary"] == "1.10"

    for summary in ("was", "was 1.10"):
        run_id = daemon.deliver("again", {"for": summary}).json()["run_id"]
        daemon.post(f"/api/runs/{run_id}/approve")
        assert daemon.ended(run_id)["summary"] == summary
