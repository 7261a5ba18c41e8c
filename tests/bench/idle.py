"""Memory and CPU over a minute of waiting, in a daemon that has run a job and answered a few requests."""

import time

from tests.bench import usage
from tests.bench.report import Goal, Row

SETTLING, SECONDS = 5, 60  # a minute holds each of the daemon's chores once

CONFIG = """
[agents.default]
command = "echo done"

[[triggers]]
slug = "monthly"
cron = "30 2 1 * *"
timezone = "Europe/Berlin"

[[triggers]]
slug = "hourly"
interval = "1h"

[[triggers]]
slug = "hook"
type = "webhook"
secret_env = "HOOK_SECRET"
"""


def measure(bench):
    daemon = bench.daemon().start(CONFIG)
    assert daemon.ended(daemon.deliver("hook").json()["run_id"])["status"] == "completed"
    daemon.get("/api/triggers")
    time.sleep(SETTLING)
    before = usage.cpu_seconds(daemon.pid)
    time.sleep(SECONDS)
    share = (usage.cpu_seconds(daemon.pid) - before) / SECONDS * 100
    return [
        Row("Idle memory", "MiB", usage.resident_mib(daemon.pid), target=Goal(60), aim=Goal(40)),
        Row("Idle CPU", "% of a core", share, target=Goal(0.2)),
    ]
