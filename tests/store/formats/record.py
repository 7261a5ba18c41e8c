"""Records the current storage format: `python -m tests.store.formats.record`.

Run it once for each new format. It writes N.db, and in N.json what the daemon answered about it.
"""

import json
import shutil
import tempfile
from pathlib import Path

from tests.harness import Daemon, wait_for
from triggerd.store.upgrading import migrations

FORMATS = Path(__file__).parent
# These follow the folder, the port or the clock, and are not stored.
PASSING = {"defined_in", "url", "cwd", "updated_at", "cost_today_usd"}


def start(daemon):
    shutil.copy(FORMATS / "handlers.py", daemon.folder)
    return daemon.start((FORMATS / "triggerd.toml").read_text())


def answers(daemon):
    triggers = daemon.get("/api/triggers", show_deleted="true")["triggers"]
    runs = [daemon.run(run["id"]) for run in daemon.runs()]
    for approval in filter(None, (run.get("approval") for run in runs)):
        del approval["version"]  # it covers the agent's folder
    return {
        "health": daemon.get("/api/triggers/health"),
        "triggers": [{key: value for key, value in each.items() if key not in PASSING} for each in triggers],
        "runs": runs,
    }


def live_a_little(daemon):
    """Returns the secrets that were minted. They open nothing but these test files."""
    secrets = {
        "hook": daemon.post("/api/triggers/hook/secret")["secret"],
        "token": daemon.post("/api/triggers", {"slug": "token", "auth": "token", "created_by": "ci"})[
            "secret"
        ],
        "deploys": daemon.post("/api/connections/deploys/secret")["secret"],
    }
    daemon.post("/api/triggers", {"slug": "later", "at": "2999-01-01T09:00:00", "timezone": "Asia/Tokyo"})
    daemon.post("/api/triggers", {"slug": "deleted", "cron": "@yearly", "labels": ["old"], "keep": "30d"})
    daemon.call("DELETE", "/api/triggers/deleted")
    for n in (0, 1):
        daemon.ended(
            daemon.deliver("hook", {"n": n}, {"Idempotency-Key": f"d{n}"}, secrets["hook"]).json()["run_id"]
        )
        daemon.deliver("debounced", {"n": n})
    running = daemon.deliver("paused", {"n": 1}).json()["run_id"]
    daemon.deliver("paused", {"n": 2})
    daemon.post("/api/triggers/paused/pause")
    daemon.post(f"/api/runs/{running}/cancel")
    for slug in ("flaky", "parent"):
        daemon.fire(slug, wait=True)
        wait_for(lambda: not daemon.get("/api/triggers/health")["running"])
    for_ever = {"approval_timeout": "3650d", "conversation_idle": "3650d"}
    chat = {"slug": "chat", "type": "webhook", "approval": True, "conversation": "{{ body.n }}"}
    secrets["chat"] = daemon.post("/api/triggers", chat | for_ever)["secret"]
    approved, _waiting = (daemon.deliver("chat", {"n": 1}, {}, secrets["chat"]).json() for _ in range(2))
    daemon.post(f"/api/runs/{approved['run_id']}/approve")
    daemon.ended(approved["run_id"])
    return secrets


def main():
    version = len(migrations())
    with tempfile.TemporaryDirectory() as folder:
        daemon = Daemon(folder)
        try:
            record = {"secrets": live_a_little(start(daemon)), "answers": answers(daemon)}
        finally:
            daemon.close()
        shutil.copy(daemon.state_dir / "triggerd.db", FORMATS / f"{version}.db")
    (FORMATS / f"{version}.json").write_text(json.dumps(record, indent=1) + "\n")


if __name__ == "__main__":
    main()
