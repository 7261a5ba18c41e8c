"""3,000 signed 1 KiB deliveries over 32 connections, until the last job starts.

Each round has a new process and an empty state, and a few deliveries to warm it up. The requests are
built and signed beforehand. The sender's own use of a core is shown, since it shares the machine.
"""

import time

from tests.bench import load, usage
from tests.bench.receivers import SLUG, receivers
from tests.bench.report import Goal, Row, times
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
        began, sender, server = time.perf_counter(), time.process_time(), usage.cpu_seconds(receiver.pid)
        deliver(receiver, requests[WARM_UP:])
        elapsed = time.perf_counter() - began
        figures = {
            "rate": DELIVERIES / elapsed,
            "sender": (time.process_time() - sender) / elapsed * 100,
            "cpu": (usage.cpu_seconds(receiver.pid) - server) / DELIVERIES * 1000,
            "peak": usage.peak_mib(receiver.pid),
        }
        receiver.stop()
        return figures

    results = bench.in_turn(one_round, receivers(bench), rounds=5)

    def row(work, unit, name, *goals):
        return Row(
            work, unit, results["triggerd"][name], "webhook", results.get("webhook", {}).get(name), *goals
        )

    return [
        row("Burst of 3,000", "jobs/s", "rate", times(0.4, at_least=True), times(1, at_least=True)),
        row("Burst: peak memory", "MiB", "peak", Goal(80)),
        row("Burst: the server's CPU for a job", "ms", "cpu"),
        row("Burst: the sender's CPU", "% of a core", "sender"),
    ]
