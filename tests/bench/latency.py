"""From sending a lone signed delivery to its job's start.

The connection is open beforehand, and a pause after each delivery lets the last run end.
"""

import time
from itertools import count
from statistics import median

from tests.bench import load
from tests.bench.receivers import SLUG, beside_webhook, receivers
from tests.bench.report import times
from tests.bench.starts import Starts

DELIVERIES, PAUSE = 50, 0.02


def measure(bench):
    starts, numbers = Starts(bench), count()

    def one_delivery(sock):
        time.sleep(PAUSE)
        request = load.delivery(SLUG, next(numbers))
        sent = time.time()
        sock.sendall(request)
        [(_, started)] = starts.take(1)
        assert load.read_answer(sock).status < 300
        return (started - sent) * 1000

    def one_round(receiver):
        with load.connect(receiver.address) as sock:
            return median(one_delivery(sock) for _ in range(DELIVERIES))

    running = {name: kind(bench, starts).start() for name, kind in receivers(bench).items()}
    results = bench.in_turn(one_round, running, rounds=5)
    goals = {"embedded": times(2.2), "separate": times(3)}
    return beside_webhook(results, "A lone delivery to its job's start", "ms", goals)
