"""A state folder that the released daemon left in mid-work."""

import shutil

from tests.harness import is_alive, wait_for
from tests.released import as_released

CONFIG = """
[[triggers]]
slug = "busy"
secret_env = "HOOK_SECRET"
concurrency_limit = 1
retries = 1
retry_delay = 0
dedupe_key = "{{ body.n }}"
command = "echo $$ > pid; echo attempt $TRIGGERD_ATTEMPT; until [ -e go ]; do sleep 0.02; done; cat"

[[triggers]]
slug = "flaky"
secret_env = "HOOK_SECRET"
retries = 1
retry_delay = "1h"
command = "exit 3"

[[triggers]]
slug = "quiet"
secret_env = "HOOK_SECRET"
debounce = "1h"
command = "cat"

[[triggers]]
slug = "taken-over"
pending = true
command = "cat"

[[triggers]]
slug = "hidden"
command = "cat"

[agents.default]
command = "cat"
"""


def test_a_folder_that_a_kill_left_opens_whole_and_its_backup_opens_in_the_released_version(daemon):
    with as_released(daemon):
        daemon.start(CONFIG.replace("taken-over", "later").replace("hidden", "other"))
        secrets = {
            slug: daemon.post("/api/triggers", {"slug": slug, "pending": True})["secret"]
            for slug in ("api", "taken-over")
        }
        hidden = daemon.post("/api/triggers", {"slug": "hidden", "pending": True})["secret"]
        daemon.reload(CONFIG)
        updated_at = daemon.trigger("api")["updated_at"]
        for n in (1, 2):
            daemon.deliver("busy", {"n": n})
        for slug in ("flaky", "quiet"):
            daemon.deliver(slug, {}, {"Idempotency-Key": "d"})
        wait_for(lambda: daemon.run(3)["attempt"] == 2 and "attempt 1" in daemon.output(1))
        survivor, before = int((daemon.folder / "pid").read_text()), daemon.runs()
        daemon.kill()
    assert (daemon.state_dir / "triggerd.db-wal").stat().st_size

    daemon.start()
    assert not is_alive(survivor)
    after = daemon.runs()
    assert [{key: run[key] for key in old} for run, old in zip(after, before, strict=True)][2:] == before[2:]
    assert [run["waiting_for"] for run in after[2:]] == ["retry", "debounce"]
    resent = [daemon.deliver("busy", {"n": 2}), daemon.deliver("flaky", {}, {"Idempotency-Key": "d"})]
    assert [answer.json()["status"] for answer in resent] == ["duplicate"] * 2
    assert [daemon.deliver(slug, secret=secret).status_code for slug, secret in secrets.items()] == [202] * 2
    (daemon.folder / "go").touch()
    assert [(run["attempt"], run["summary"]) for run in daemon.wait_runs("busy", 2)] == [
        (2, '{"n":1}'),
        (1, '{"n":2}'),
    ]
    assert "attempt 1" in daemon.output(1)
    assert daemon.trigger("api")["updated_at"] == updated_at
    daemon.reload(CONFIG.replace("hidden", "other"))
    assert daemon.deliver("hidden", secret=hidden).status_code == 202
    daemon.stop()

    [backup] = (daemon.state_dir / "backups").iterdir()
    assert backup.name in daemon.log
    shutil.copy(backup, daemon.state_dir / "triggerd.db")
    with as_released(daemon):
        assert daemon.start().runs()[2:] == before[2:]
