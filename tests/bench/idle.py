"""Memory and CPU over a minute of waiting, in a daemon that has run a job and answered a few requests.

The daemons wait at the same time.
"""

import time

from tests.bench import usage
from tests.bench.report import Goal, Row
from tests.bench.rig import RELEASED, sized

SETTLING, SECONDS = 3, sized(60)  # a minute holds each of the daemon's chores once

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
    daemons = bench.versions() | {"separate": bench.daemon("separate")}
    for daemon in daemons.values():
        daemon.start(CONFIG)
        assert daemon.ended(daemon.deliver("hook").json()["run_id"])["status"] == "completed"
        daemon.get("/api/triggers")
    time.sleep(SETTLING)
    pids = {name: daemon.pid for name, daemon in daemons.items()} | {"runner": daemons["separate"].runner.pid}
    before = {name: usage.cpu_seconds(pid) for name, pid in pids.items()}
    time.sleep(SECONDS)
    share = {name: (usage.cpu_seconds(pid) - before[name]) / SECONDS * 100 for name, pid in pids.items()}
    memory = {name: usage.resident_mib(pid) for name, pid in pids.items()}
    return [
        Row("Idle memory", "MiB", memory["triggerd"], RELEASED, memory.get(RELEASED), Goal(56), Goal(40)),
        Row(
            "Idle memory, with a separate runner",
            "MiB",
            memory["separate"],
            RELEASED,
            memory.get(RELEASED),
            Goal(56),
        ),
        Row("Idle memory of that runner", "MiB", memory["runner"], target=Goal(35)),
        Row("Idle CPU", "% of a core", share["triggerd"], RELEASED, share.get(RELEASED), Goal(0.2)),
        Row(
            "Idle CPU, with a separate runner",
            "% of a core",
            share["separate"] + share["runner"],
            target=Goal(0.2),
        ),
    ]
