"""A pool beside the separate runner: the delay to a job's start, and jobs a second.

Both have 8 slots. The broker syncs every write, and shares the machine with the daemon and both workers.
"""

from contextlib import closing

from tests.bench.report import Row, times
from tests.bench.rig import MissingPeer
from tests.bench.runner import Deliveries
from tests.cluster.rig import NATS_SERVER, Cluster


def cluster_with(bench, toml):
    if not NATS_SERVER:
        raise MissingPeer("install nats-server 2.10 or later")
    return bench.enter_context(closing(Cluster(bench.daemon(), lease="6m"))).start(toml)


def measure(bench):
    deliveries = Deliveries(bench)
    cluster = cluster_with(bench, deliveries.config(pool="big"))
    cluster.add_workers("a", "b", slots=4)
    daemons = {"pool": cluster.daemon, "local": bench.daemon("separate").start(deliveries.config())}
    results = bench.in_turn(deliveries.one_round, daemons, rounds=5)

    def row(work, unit, name, target=None):
        return Row(
            f"Workers: {work}", unit, results["pool"][name], "separate runner", results["local"][name], target
        )

    return [
        row("a delivery to its job's start", "ms", "delay", times(3)),
        row("a burst", "jobs/s", "rate", times(0.5, at_least=True)),
        row("the daemon's CPU for each job of it", "ms", "cpu"),
    ]
