"""One worker process, as the daemon knows it."""

import os
import time
from dataclasses import dataclass, field

import trio

from triggerd.model.definitions.cluster import subject
from triggerd.runner.links.mailbox import Mailbox
from triggerd.runner.links.messages import Carry, Message, State, decode
from triggerd.runner.links.nats.broker import PATIENCE, Broker, NoListener
from triggerd.runner.links.nats.frames import TAKEN, Beat, Down, Outgoing, Up, pack

_FRESH = 1.0  # seconds for which an answer shows that the worker is there
_KNOCK_PATIENCE = 3.0


class Session:
    """The daemon's messages to a worker, in order and once each. Nothing is sent again: any doubt ends it."""

    def __init__(self) -> None:
        self.id = os.urandom(8).hex()
        self.outgoing = Outgoing()
        self.scope = trio.CancelScope()
        self._undelivered: list[str] = []
        self._serial = 0

    @property
    def never_sent(self) -> list[str]:
        """The orders that the worker certainly lacks."""
        return self._undelivered + self.outgoing.labels

    async def serve(self, broker: Broker, peer: "Peer", lease: float) -> None:
        """Returns if the worker refuses a frame, as it does once it has dropped the session."""

        async def send(data: bytes) -> bool:
            frame = pack(Down(self.id, self._serial, data, lease, peer.problem))
            self._serial += 1
            timeout = PATIENCE if data else _KNOCK_PATIENCE
            return await broker.request(subject("order", peer.address), frame, timeout) == TAKEN

        data, orders = b"", list[str]()
        try:
            while await send(data):
                answered, data, orders = time.monotonic(), b"", []
                await self.outgoing.due()
                # An order sent to a worker that is cut off would be in doubt for a whole lease. So knock first.
                if not self.outgoing.labels or time.monotonic() - answered < _FRESH:
                    data, _, orders = self.outgoing.take()
        except NoListener:
            self._undelivered = orders
            raise
        self._undelivered = orders


@dataclass(slots=True)
class Entrusted:
    """An order that the worker was given."""

    mailbox: Mailbox
    unstored_from: int | None = None  # where in the stream its first report that may not be stored yet is


@dataclass(slots=True)
class Peer:
    address: str
    beat: Beat | None = None
    recorded_name: str | None = None  # for one whose beats the broker has lost
    heard_at: float | None = None
    missed: int = 0  # ticks since its last beat
    lost: bool = False  # its lease has run out
    gone: bool = False  # it, or its successor, has said that it has ended
    problem: str | None = None  # why it gets no orders
    session: Session | None = None
    state: State | None = None  # once it has answered in `session`
    wants_session: bool = False
    orders: dict[str, Entrusted] = field(default_factory=dict)
    partial_from: int | None = None  # where in the stream the message in `_buffer` began
    _buffer: bytearray = field(default_factory=bytearray)
    _last: tuple[int, int] | None = None
    _furthest: tuple[int, int] | None = None

    @property
    def group(self) -> str:
        return self.address.partition(".")[0]

    @property
    def pools(self) -> tuple[str, ...]:
        return tuple(self.group.split("+"))

    @property
    def name(self) -> str:
        return self.beat.name if self.beat else self.recorded_name or self.address

    def post(self, message: Message, *, urgent: bool = True) -> None:
        if self.session:
            label = message.order_id if isinstance(message, Carry) else None
            self.session.outgoing.add(message, label, urgent=urgent)

    def hang_up(self) -> None:
        if self.session:
            self.session.scope.cancel()
        self.state = None

    def unpack(self, frame: Up, sequence: int) -> list[Message] | None:
        """None after a gap, since a report that is taken makes the daemon pass over all before it."""
        place, furthest = (frame.telling, frame.serial), self._furthest
        if frame.serial and furthest and place > (furthest[0], furthest[1] + 1):
            return None
        follows = self._buffer and self._last == (frame.telling, frame.serial - 1)
        self._last, self._furthest = place, max(place, furthest or place)
        if not frame.continues or not follows:
            self._buffer, self.partial_from = bytearray(), sequence
        if follows or not frame.continues:
            self._buffer += frame.data
        messages = decode(self._buffer)
        if not self._buffer:
            self.partial_from = None
        return messages

    def drop_partial(self) -> None:
        self._buffer, self.partial_from = bytearray(), None
