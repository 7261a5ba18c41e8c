"""How writes get from the event loop to the writer's thread: in groups, between two turns of the loop."""

import queue
import threading
from typing import Generic, TypeVar

import trio

T = TypeVar("T")

MAX_GROUP = 128
GATHERING_TURNS = 3  # a loop that is still busy is about to write more, and a commit has a fixed cost
RIGHT_OF_WAY_SECONDS = 0.002


class WriteGroups(trio.abc.Instrument, Generic[T]):
    def __init__(self) -> None:
        # The writer lets go of the interpreter's lock at every call into SQLite. A loop that is never idle
        # would take it back each time, and stretch a commit of a millisecond to hundreds. So while the
        # writer holds this, a busy loop steps aside for a moment in each turn.
        self.right_of_way = threading.Lock()
        self._gathered: list[T] = []
        self._turns = 0
        self._passed: queue.SimpleQueue[list[T]] = queue.SimpleQueue()
        self._closed = False
        trio.lowlevel.add_instrument(self)

    def put(self, write: T) -> None:
        self._gathered.append(write)

    def before_io_wait(self, timeout: float) -> None:
        busy = timeout == 0
        if self._gathered:
            self._turns += 1
            if not busy or self._turns == GATHERING_TURNS:
                self._pass_on()
        if busy and self.right_of_way.acquire(timeout=RIGHT_OF_WAY_SECONDS):
            self.right_of_way.release()

    def close(self) -> None:
        trio.lowlevel.remove_instrument(self)
        self._pass_on()
        self._closed = True
        self._pass_on()  # wakes the writer

    def _pass_on(self) -> None:
        self._passed.put(self._gathered)
        self._gathered, self._turns = [], 0

    def take(self) -> list[T]:
        """For the writer: blocks until there are writes. Empty once it is closed and none are left."""
        group: list[T] = []
        while not group and not (self._closed and self._passed.empty()):
            group = self._passed.get()
        while len(group) < MAX_GROUP and not self._passed.empty():
            group += self._passed.get()
        return group
