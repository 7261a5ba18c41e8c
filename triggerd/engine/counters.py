"""Figures that are kept in memory, and start again with the daemon."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable

from msgspec import Struct, field

BUCKETS = (0.01, 0.1, 1.0, 10.0, 60.0, 300.0, 1800.0, 3600.0, 21600.0)  # seconds


class Histogram(Struct):
    counts: list[int] = field(default_factory=lambda: [0] * (len(BUCKETS) + 1))
    total: float = 0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(BUCKETS, seconds)] += 1
        self.total += max(seconds, 0)


class Counters:
    def __init__(self) -> None:
        self.queue_wait: defaultdict[str, Histogram] = defaultdict(Histogram)
        self.duration: defaultdict[str, Histogram] = defaultdict(Histogram)
        self.lateness: defaultdict[str, Histogram] = defaultdict(Histogram)
        self.rejections: Counter[tuple[str, str, str]] = Counter()  # trigger, connection, reason
        self.on_forget: list[Callable[[str], None]] = []  # for those who keep figures of their own by slug

    def forget(self, slug: str) -> None:
        for forget in self.on_forget:
            forget(slug)
        for histograms in (self.queue_wait, self.duration, self.lateness):
            histograms.pop(slug, None)
        for key in [key for key in self.rejections if key[0] == slug]:
            del self.rejections[key]
