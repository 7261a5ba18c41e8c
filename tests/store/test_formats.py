import json
import shutil

import pytest

from tests.harness import signature
from tests.store.formats.record import FORMATS, answers, start
from triggerd.store.upgrading import migrations


def narrowed(value, like):
    """`value` without the fields that releases have added since `like` was recorded."""
    if isinstance(value, dict) and isinstance(like, dict):
        return {key: narrowed(value[key], like[key]) for key in like if key in value}
    if isinstance(value, list) and isinstance(like, list) and len(value) == len(like):
        return [narrowed(*pair) for pair in zip(value, like, strict=True)]
    return value


@pytest.mark.parametrize("version", range(1, len(migrations()) + 1))
def test_a_database_of_each_format_opens_whole_and_carries_on(daemon, version):
    record = json.loads((FORMATS / f"{version}.json").read_text())
    secrets, last_id = record["secrets"], record["answers"]["runs"][-1]["id"]
    daemon.state_dir.mkdir()
    shutil.copy(FORMATS / f"{version}.db", daemon.state_dir / "triggerd.db")
    start(daemon)
    assert narrowed(answers(daemon), record["answers"]) == record["answers"]

    assert (
        daemon.deliver("hook", {"n": 1}, {"Idempotency-Key": "d1"}, secrets["hook"]).json()["status"]
        == "duplicate"
    )
    bearer = {"Authorization": f"Bearer {secrets['token']}"}
    assert daemon.public.post("/hooks/token", json={}, headers=bearer).json()["run_id"] == last_id + 1
    deploy = b'{"repository": "a/b", "environment": "prod", "sha": "abcdef1"}'
    signed = {"X-Triggerd-Signature": signature(deploy, secrets["deploys"])}
    assert daemon.public.post("/connections/deploys", content=deploy, headers=signed).is_success

    daemon.deliver("debounced")
    assert [run["reason"] for run in daemon.runs("debounced")] == ["superseded", "superseded", None]
    (daemon.folder / "go").touch()
    daemon.post("/api/triggers/paused/resume")
    assert json.loads(daemon.wait_runs("paused", 2)[1]["summary"]) == {"n": 2}
    assert "after dév" in daemon.fire("report", wait=True)["summary"]
    assert daemon.post("/api/triggers/deleted/restore")["trigger"]["status"] == "active"

    if version >= 2:  # the last run waits for approval, in a conversation
        daemon.post(f"/api/runs/{last_id}/approve")
        assert daemon.ended(last_id)["status"] == "completed"
        assert len(daemon.get(f"/api/runs/{last_id}/conversation")["runs"]) == 2
