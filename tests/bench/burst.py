"""3,000 signed 1 KiB deliveries over 32 connections, until the last job starts.

Each round has a new process and an empty state, and a few deliveries to warm it up. The requests are
built and signed beforehand. The sender's own use of a core is shown, since it shares the machine.
A separate runner's CPU and memory are added to its daemon's.
"""

import time

from tests.bench import load, usage
from tests.bench.receivers import SLUG, beside_webhook, receivers
from tests.bench.report import Goal, times
from tests.bench.starts import Starts

DELIVERIES, CONNECTIONS, WARM_UP = 3000, 32, 32


def measure(bench):
    starts = Starts(bench)
    requests = [(number, load.delivery(SLUG, number)) for number in range(WARM_UP + DELIVERIES)]

    def deliver(receiver, batch):
        for _, answer in load.flood(receiver.address, batch, CONNECTIONS):
            assert answer and answer.status < 300, answer
        assert {int(number) for number, _ in starts.take(len(batch))} == {number for number, _ in batch}

    def one_round(kind):
        receiver = kind(bench, starts).start()
        deliver(receiver, requests[:WARM_UP])
        began, sender, server = time.perf_counter(), time.process_time(), _cpu(receiver)
        deliver(receiver, requests[WARM_UP:])
        elapsed = time.perf_counter() - began
        figures = {
            "rate": DELIVERIES / elapsed,
            "sender": (time.process_time() - sender) / elapsed * 100,
            "cpu": (_cpu(receiver) - server) / DELIVERIES * 1000,
            "peak": sum(map(usage.peak_mib, receiver.pids)),
        }
        receiver.stop()
        return figures

    results = bench.in_turn(one_round, receivers(bench), rounds=3)

    def rows(name, work, unit, **goals):
        return beside_webhook({side: figures[name] for side, figures in results.items()}, work, unit, goals)

    rates = {"embedded": times(0.7, at_least=True), "separate": times(0.55, at_least=True)}
    return [
        *rows("rate", "Burst of 3,000", "jobs/s", **rates),
        *rows("peak", "Burst: peak memory", "MiB", embedded=Goal(80)),
        *rows("cpu", "Burst: the server's CPU for a job", "ms"),
        *rows("sender", "Burst: the sender's CPU", "% of a core"),
    ]


def _cpu(receiver):
    return sum(map(usage.cpu_seconds, receiver.pids))
