"""How a link's messages cross the broker, and the lease's arithmetic. Daemon and worker share this.

Every version must be able to read a `Beat` and a `Down`, since they are how one refuses another aloud.
"""

from collections import deque
from typing import NamedTuple, TypeVar

import msgspec
import trio
from msgspec import Struct

from triggerd.runner.links.messages import Message, encode

FRAME = 2**18  # bytes. The broker allows four times that, but a slow line must not be held up for long
TAKEN = b"taken"


class Beat(Struct, frozen=True, kw_only=True):
    name: str
    slots: int
    build: str
    protocol: int
    lease: float  # it ends its jobs before this has passed, unless the broker stores a later beat
    session: str


class Down(Struct, frozen=True):
    """To a worker, which answers each before the next is sent. Serial 0 opens a session."""

    session: str
    serial: int
    data: bytes
    lease: float
    problem: str | None  # why it gets no orders


class Up(Struct, frozen=True):
    """From a worker. Each telling starts with all that no daemon has acknowledged."""

    telling: int
    serial: int
    session: str
    data: bytes
    continues: bool  # the message that the last frame began


F = TypeVar("F", Beat, Down, Up)


def pack(frame: Beat | Down | Up) -> bytes:
    return msgspec.msgpack.encode(frame)


def unpack(data: bytes, kind: type[F]) -> F:
    """Raises msgspec.DecodeError, whatever is wrong with it."""
    try:
        return msgspec.msgpack.decode(data, type=kind)
    except RecursionError:
        raise msgspec.DecodeError("it is nested too deeply") from None


class OrderId(NamedTuple):
    """It names its run, so that what comes long after the run was given up still finds it."""

    serial: int  # the time of its start in nanoseconds, or more
    run_id: int
    start: int

    def __str__(self) -> str:
        return f"{self.serial:016x}-{self.run_id}-{self.start}"

    @classmethod
    def parse(cls, text: str) -> "OrderId":
        """Raises ValueError."""
        serial, run_id, start = text.split("-")
        return cls(int(serial, 16), int(run_id), int(start))


class Lease(NamedTuple):
    """The daemon gives up after `seconds` of ticks, which is never sooner than one period before that."""

    seconds: float

    @property
    def period(self) -> float:
        """Of beats and of ticks."""
        return min(self.seconds / 20, 5.0)

    @property
    def silence(self) -> float:
        """After which a worker gets no new runs."""
        return min(max(3 * self.period, 3.0), self.seconds / 2)

    @property
    def kill_after(self) -> float:
        return self.seconds - 2 * self.period

    @property
    def stop_after(self) -> float:
        return self.kill_after - 2 * self.period


class Cargo(NamedTuple):
    data: bytes
    continues: bool
    labels: list[str]  # of the messages that end in it


class Outgoing:
    """Messages on their way into frames. Small ones share one, and a large one has several to itself."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[bytes, str | None]] = deque()
        self._taken = 0  # bytes of the first
        self._due = trio.Event()

    def __bool__(self) -> bool:
        return bool(self._waiting)

    @property
    def labels(self) -> list[str]:
        return [label for _, label in self._waiting if label]

    def add(self, message: Message, label: str | None = None, *, urgent: bool = True) -> None:
        self._waiting.append((encode(message), label))
        if urgent:
            self._due.set()

    def wake(self) -> None:
        self._due.set()

    async def due(self) -> None:
        await self._due.wait()

    def take(self) -> Cargo:
        parts, labels, size, continues = list[bytes](), [], 0, bool(self._taken)
        while self._waiting:
            data, label = self._waiting[0]
            if parts and (continues or size + len(data) > FRAME):
                break
            parts.append(part := data[self._taken : self._taken + FRAME])
            size, self._taken = size + len(part), self._taken + len(part)
            if self._taken < len(data):
                break
            self._waiting.popleft()
            self._taken = 0
            labels += [label] if label else []
        if not self._waiting:
            self._due = trio.Event()
        return Cargo(b"".join(parts), continues, labels)
