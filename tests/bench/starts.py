"""Sees jobs start, in one way for every program: the job is a shell that writes its argument to a FIFO."""

import os
import select
import time
from collections import deque


class Starts:
    def __init__(self, bench):
        folder = bench.folder()
        self.fifo = folder / "starts"
        os.mkfifo(self.fifo)
        self._fd = os.open(self.fifo, os.O_RDWR)  # as a writer too, so that there is never an end of file
        bench.callback(os.close, self._fd)
        self._script = folder / "job.sh"
        self._script.write_text(f'echo "$1" > {self.fifo}\n')
        self._seen = deque()

    def command(self, argument):
        return ["/bin/sh", str(self._script), str(argument)]

    def next(self, patience=60):
        """The next job's argument and the time it was seen, or None if no job starts for that long."""
        if not self._seen and select.select([self._fd], [], [], patience)[0]:
            now = time.time()
            self._seen.extend((line, now) for line in os.read(self._fd, 2**16).decode().split())
        return self._seen.popleft() if self._seen else None

    def take(self, count):
        seen = []
        while len(seen) < count:
            seen.append(self.next())
            assert seen[-1], f"only {len(seen) - 1} of {count} jobs started"
        return seen

    def until_quiet(self, seconds):
        return list(iter(lambda: self.next(seconds), None))
