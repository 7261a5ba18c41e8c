"""What the daemon does with its workers' messages."""

import logging
from collections.abc import Callable
from typing import Protocol

import msgspec
from msgspec.structs import replace

from triggerd.logs.copies import LogCopies
from triggerd.model.run import NeverSent, Outcome
from triggerd.model.text import plural
from triggerd.runner.links.link import Numbered
from triggerd.runner.links.messages import (
    AboutConnection,
    Acknowledge,
    Dial,
    Gone,
    Halt,
    HangUp,
    Invoke,
    Message,
    OtherVersion,
    Output,
    State,
    Tell,
    Written,
    decode,
    numbered,
)
from triggerd.runner.links.nats.frames import OrderId, Up, unpack
from triggerd.runner.links.nats.peer import Entrusted, Peer
from triggerd.runner.links.nats.roster import Roster
from triggerd.runner.links.nats.streams import Stored

log = logging.getLogger(__name__)

NEVER_SENT = Outcome(status="interrupted", summary="it never reached the worker", cause=NeverSent())

_UNREADABLE = (msgspec.DecodeError, OtherVersion, ValueError, OverflowError)


class Archive(Protocol):
    """What the link needs of the database, beyond a running attempt's `Recipient`."""

    async def identity(self) -> str:
        """Tells this database from another daemon's."""

    async def worker_of(self, order: OrderId) -> str | None:
        """The name that its run records."""

    async def was_sent_to(self, order: OrderId, pools: tuple[str, ...]) -> bool:
        """Whether its run is still kept, and went to one of these."""

    async def add_late(self, order: OrderId, report: Numbered) -> None:
        """Stores it once, if the order was given up."""


class Inbox:
    def __init__(
        self, roster: Roster, archive: Archive, copies: LogCopies, max_log: Callable[[], int]
    ) -> None:
        self._roster, self._archive, self._copies, self._max_log = roster, archive, copies, max_log
        self.holders: dict[str, Peer] = {}  # by order
        self.events_read = self.logs_read = 0  # sequence numbers

    def events_stored(self) -> int:
        """Up to here, the broker need not keep them."""
        peers = self._roster.peers.values()
        needed = [peer.partial_from for peer in peers]
        needed += [
            order.unstored_from for peer in peers for order in peer.orders.values() if order.mailbox.is_behind
        ]
        return min([self.events_read, *(sequence - 1 for sequence in needed if sequence)])

    async def take_event(self, stored: Stored) -> None:
        peer = self._roster.peer(stored.address)
        try:
            frame = unpack(stored.data, Up)
            if (messages := peer.unpack(frame, stored.sequence)) is None:
                peer.wants_session = True  # which makes it tell everything again
                peer.hang_up()
            for message in messages or ():
                await self._take(peer, message, frame.session, stored.sequence)
        except _UNREADABLE as error:
            peer.drop_partial()
            log.warning("passed over a message from worker %s (%s)", peer.name, type(error).__name__)
        self.events_read = stored.sequence

    async def take_log(self, stored: Stored) -> None:
        peer = self._roster.peer(stored.address)
        try:
            for message in decode(bytearray(stored.data)):
                if isinstance(message, Output):
                    peer.post(await self._write(peer, message))
        except _UNREADABLE as error:
            log.warning("passed over output from worker %s (%s)", peer.name, type(error).__name__)
        self.logs_read = stored.sequence

    async def _take(self, peer: Peer, message: Message, session: str, sequence: int) -> None:
        match message:
            case Tell():
                await self._take_report(peer, message, sequence)
            case Output():  # the end of a log, so the acknowledgement of its outcome is soon to follow
                peer.post(await self._write(peer, message), urgent=message.order_id not in peer.orders)
            case Gone():
                await self._bury(self._roster.peer(f"{peer.group}.{message.worker}"), message)
                peer.post(message)
            case _ if peer.session is None or session != peer.session.id:
                pass  # a request from an earlier session is made again, if it still stands
            case State():
                if peer.state is None:
                    _reconcile(peer, message)
                peer.state = message
                self._roster.review()
            case Invoke() | AboutConnection() if order := peer.orders.get(message.order_id):
                order.mailbox.receive(message)
            case Dial():
                peer.post(HangUp(message.order_id, message.connection))

    def _entrusted(self, sender: Peer, order_id: str) -> Entrusted | None:
        """A worker also speaks for the one that died in its state folder."""
        holder = self.holders.get(order_id)
        return holder.orders[order_id] if holder and holder.group == sender.group else None

    async def _take_report(self, peer: Peer, tell: Tell, sequence: int) -> None:
        if order := self._entrusted(peer, tell.order_id):
            if not order.mailbox.given_up:
                if not order.mailbox.is_behind:
                    order.unstored_from = sequence
                order.mailbox.receive(tell)
                return
            await order.mailbox.stored.wait()
        if await self._archive.was_sent_to(order_id := OrderId.parse(tell.order_id), peer.pools):
            await self._archive.add_late(order_id, numbered(tell))
        peer.post(Acknowledge(tell.order_id, tell.number))

    async def _write(self, peer: Peer, output: Output) -> Written:
        order, end = OrderId.parse(output.order_id), output.position + len(output.data)
        if self._entrusted(peer, output.order_id) or await self._archive.was_sent_to(order, peer.pools):
            kept = self._copies.add(
                order.run_id, order.start, output.position, output.cut, output.data, self._max_log()
            )
            return Written(output.order_id, kept, again=kept < end)
        return Written(output.order_id, end)

    async def _bury(self, peer: Peer, gone: Gone) -> None:
        if not peer.gone and peer.beat:
            log.info("worker %s has left", peer.name)
        peer.gone = True
        peer.hang_up()
        peer.drop_partial()
        self._roster.review()
        died = Outcome(status="interrupted", summary=f"the worker {peer.name} died while this was running")
        for order_id, order in peer.orders.items():
            never_took = gone.latest is not None and order_id > gone.latest
            branch = gone.branches.get(OrderId.parse(order_id).run_id)
            order.mailbox.conclude(NEVER_SENT if never_took else replace(died, branch=branch))
        for order in list(peer.orders.values()):
            await order.mailbox.stored.wait()


def _reconcile(peer: Peer, state: State) -> None:
    """The worker takes no more from an earlier session, so what it does not hold it will never start."""
    held = set(state.held)
    forgotten = Outcome(
        status="interrupted", summary=f"the worker {peer.name} no longer knows how this ended"
    )
    for order_id, order in peer.orders.items():
        if order_id in held:
            order.mailbox.remind()
        else:
            order.mailbox.conclude(NEVER_SENT if order_id > state.latest else forgotten)
    for order_id in held - peer.orders.keys():
        peer.post(Halt(order_id, "interrupted", "the daemon has given this run up"))
    if held:
        log.info("worker %s holds %s", peer.name, plural(len(held), "run"))
