"""What a sandbox adds to the time from a fire to its job's start."""

import shutil
import time
from statistics import median

import tomli_w

from tests.bench.report import Goal, Row
from tests.bench.rig import MissingPeer
from tests.bench.starts import Starts

FIRES = 20
NETWORKS = {"no network": False, "a list of hosts": ["127.0.0.1:9"]}


def measure(bench):
    if not shutil.which("bwrap"):
        raise MissingPeer("install bubblewrap")
    starts = Starts(bench)
    job = {"command": starts.command("started")}
    triggers = {"plain": job | {"slug": "plain"}}
    for number, (name, network) in enumerate(NETWORKS.items()):
        sandbox = {"network": network, "write": [str(starts.fifo.parent)]}
        triggers[name] = job | {"slug": f"boxed-{number}", "sandbox": sandbox}
    daemon = bench.daemon().start(tomli_w.dumps({"triggers": list(triggers.values())}))

    def one_fire(slug):
        sent = time.time()
        run = daemon.fire(slug)
        [(_, started)] = starts.take(1)
        assert daemon.ended(run["id"])["status"] == "completed"
        return (started - sent) * 1000

    results = bench.in_turn(
        lambda keys: median(one_fire(keys["slug"]) for _ in range(FIRES)), triggers, rounds=5
    )
    return [
        Row(
            f"Added to a start by a sandbox with {name}",
            "ms",
            results[name] - results["plain"],
            target=Goal(50),
        )
        for name in NETWORKS
    ]
