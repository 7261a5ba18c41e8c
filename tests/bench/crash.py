"""Acknowledged deliveries that never run, after SIGKILL in the middle of a burst and a restart.

Only the server is killed, so a job that either one had started still counts. Losses are added up over the
rounds: a median would hide a rare one.
"""

from collections import Counter

from tests.bench import load
from tests.bench.burst import CONNECTIONS, DELIVERIES
from tests.bench.receivers import SLUG, Triggerd, Webhook, receivers
from tests.bench.report import Goal, Row
from tests.bench.starts import Starts

QUIET = 3  # seconds without a start, well past the retry delay, after which no more are expected


def measure(bench):
    starts, lost = Starts(bench), Counter()
    requests = [(number, load.delivery(SLUG, number)) for number in range(DELIVERIES)]

    def one_round(kind):
        receiver, acknowledged = kind(bench, starts).start(), set()
        for number, answer in load.flood(receiver.address, requests, CONNECTIONS):
            if answer:
                assert answer.status < 300, answer
                acknowledged.add(number)
                if len(acknowledged) == DELIVERIES // 2:
                    receiver.kill()
        receiver.start()
        never_ran = len(acknowledged - {int(number) for number, _ in starts.until_quiet(QUIET)})
        receiver.stop()
        lost[kind] += never_ran
        return never_ran

    sides = {side: kind for side, kind in receivers(bench).items() if kind in (Triggerd, Webhook)}
    bench.in_turn(one_round, sides, rounds=2)
    work = "Acknowledged and never run, after SIGKILL"
    return [Row(work, "in all rounds", lost[Triggerd], "webhook", lost.get(Webhook), Goal(0), Goal(0))]
