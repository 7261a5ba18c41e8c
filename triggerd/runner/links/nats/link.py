"""The daemon's link to its workers: it keeps the connection, counts the lease, and sends orders."""

import logging
import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import msgspec
import trio
from nats.aio.msg import Msg

from triggerd.logs.copies import LogCopies
from triggerd.model.definitions.cluster import DAEMON, TICKS, ClusterSettings, WorkerSlots, subject
from triggerd.model.run import Outcome, Run
from triggerd.model.text import plural, printable
from triggerd.model.units import format_duration
from triggerd.model.wire import BrokerJson
from triggerd.runner.links.link import Assignment, Follow, Recipient, ending_as
from triggerd.runner.links.mailbox import Mailbox
from triggerd.runner.links.messages import Carry, Forget, raw
from triggerd.runner.links.nats import streams
from triggerd.runner.links.nats.broker import (
    Broker,
    BrokerError,
    NoAnswer,
    NoListener,
    connect,
    keep_connecting,
)
from triggerd.runner.links.nats.frames import Beat, Lease, OrderId, unpack
from triggerd.runner.links.nats.inbox import NEVER_SENT, Archive, Inbox
from triggerd.runner.links.nats.peer import Entrusted, Peer, Session
from triggerd.runner.links.nats.roster import Roster
from triggerd.runner.order import Order
from triggerd.runner.stop import Stop

log = logging.getLogger(__name__)

PURGE_EVERY = 2.0


class NatsLink:
    name = "nats"
    outlives_daemon = True

    def __init__(
        self,
        settings: ClusterSettings,
        password: Callable[[], str | None],
        archive: Archive,
        copies: LogCopies,
        max_log: Callable[[], int],
        on_change: Callable[[], None],
    ) -> None:
        self._settings, self._password, self._archive, self._on_change = (
            settings,
            password,
            archive,
            on_change,
        )
        self._lease = Lease(settings.lease)
        self.roster = Roster(self._lease, on_change)
        self._inbox = Inbox(self.roster, archive, copies, max_log)
        self.broker = BrokerJson(
            url=str(settings.url), problem="not connected yet", version=None, syncs_every_write=None
        )
        self._serial = 0
        self._tried = trio.Event()
        self._sessions: tuple[Broker, trio.Nursery] | None = None  # once the backlog is read
        self._tick = b""

    @property
    def running(self) -> int:
        return len(self._inbox.holders)

    def assign(self, worker: WorkerSlots, run: Run) -> Assignment:
        """Called on the thread of a transaction, before the run has started."""
        peer = self.roster.peers.get(worker.address)
        if (state := peer and peer.state) and state.latest:  # the last daemon's clock may have been ahead
            self._serial = max(self._serial, OrderId.parse(state.latest).serial)
        self._serial = max(time.time_ns(), int(run.created_at * 1e9), self._serial) + 1
        return Assignment(self.name, worker.address, str(OrderId(self._serial, run.id, run.starts + 1)))

    def send(self, assignment: Assignment, order: Order) -> Follow:
        peer = self.roster.peers.get(assignment.runner)
        if peer is None or peer.state is None:
            return ending_as(NEVER_SENT)
        try:
            peer.post(Carry(assignment.order_id, raw(order)))
        except UnicodeEncodeError:
            return ending_as(
                Outcome(status="failed", summary="a path is not UTF-8, so no worker can have it")
            )
        return self.adopt(assignment, order.run_id)

    def adopt(self, assignment: Assignment, run_id: int) -> Follow:
        peer, order_id = self.roster.peer(assignment.runner), assignment.order_id
        peer.orders[order_id], self._inbox.holders[order_id] = Entrusted(Mailbox(order_id, peer.post)), peer
        return partial(self._follow, peer, order_id)

    async def _follow(self, peer: Peer, order_id: str, stop: Stop, recipient: Recipient) -> None:
        mailbox = peer.orders[order_id].mailbox
        try:
            await mailbox.follow(stop, recipient)
        finally:
            mailbox.stored.set()
            del peer.orders[order_id], self._inbox.holders[order_id]

    async def forget(self, conversations: list[str]) -> None:
        """It waits for nobody: a worker that is away must not hold up the others for ever."""
        for peer in self.roster.peers.values():
            peer.post(Forget(conversations))

    async def caught_up(self) -> None:
        """Returns once the runs that ended while there was no daemon are stored, or the broker has failed."""
        if self._inbox.holders:
            await self._tried.wait()
        for order in [order for peer in self.roster.peers.values() for order in peer.orders.values()]:
            if order.mailbox.complete:
                await order.mailbox.stored.wait()

    async def serve(self) -> None:
        """Call `adopt` first."""
        await keep_connecting(self._use_connection, self._note_problem)

    def _note_problem(self, problem: str | None) -> None:
        self._tried.set()
        if problem != self.broker["problem"]:
            self.broker = self.broker | {"problem": problem}
            if problem:
                log.error("cannot use the broker at %s: %s", self._settings.url, problem)
            else:
                log.info("connected to the broker at %s", self._settings.url)
            self._on_change()

    async def _use_connection(self) -> None:
        identity = await self._archive.identity()
        async with (
            connect(self._settings, self._password(), "triggerd", subject("inbox", "_daemon")) as broker,
            trio.open_nursery() as nursery,
        ):
            self.broker = self.broker | {"version": broker.version}
            await streams.claim(broker, identity)
            nursery.start_soon(_answer_rivals, broker, await broker.subscribe(DAEMON))
            self._tick = os.urandom(8).hex().encode()
            self._inbox.events_read = self._inbox.logs_read = 0
            for peer in self.roster.peers.values():  # a wiped broker may have had a beat that nobody read
                peer.missed = peer.missed if peer.lost or peer.gone else 0
            await nursery.start(streams.read, broker, streams.BEATS, self._take_beat)
            for peer in list(self.roster.peers.values()):
                if peer.orders and not peer.beat:
                    peer.recorded_name = await self._archive.worker_of(OrderId.parse(min(peer.orders)))
            await nursery.start(streams.read, broker, streams.LOGS, self._inbox.take_log)
            await nursery.start(streams.read, broker, streams.EVENTS, self._inbox.take_event)
            self._sessions = broker, nursery
            try:
                self._note_problem(None)
                for peer in self.roster.peers.values():
                    self._greet(peer)
                nursery.start_soon(self._purge_forever, broker)
                nursery.start_soon(self._ask_about_syncing, broker)
                await self._tick_forever(broker)
            finally:
                self._sessions = None

    async def _ask_about_syncing(self, broker: Broker) -> None:
        syncs = await streams.syncs_every_write(broker)
        self.broker = self.broker | {"syncs_every_write": syncs}

    async def _tick_forever(self, broker: Broker) -> None:
        """Ticks share the beats' stream. So no clocks are compared, and no outage but the worker's counts."""
        while True:
            due = trio.current_time() + self._lease.period
            await broker.jetstream(TICKS, self._tick, timeout=10)
            await trio.sleep_until(due)

    async def _purge_forever(self, broker: Broker) -> None:
        purged, departed = dict.fromkeys((streams.EVENTS, streams.LOGS), 0), set[str]()
        while True:
            await trio.sleep(PURGE_EVERY)
            stored = {streams.EVENTS: self._inbox.events_stored(), streams.LOGS: self._inbox.logs_read}
            for stream, sequence in stored.items():
                if sequence > purged[stream]:
                    await streams.purge(broker, stream, seq=sequence + 1)
                    purged[stream] = sequence
            gone = {address for address, peer in self.roster.peers.items() if peer.gone}
            for address in gone - departed:  # or the next daemon would wait for it
                await streams.purge(broker, streams.BEATS, filter=subject("beat", address))
            departed = gone
            self.roster.prune()

    async def _take_beat(self, stored: streams.Stored) -> None:
        if stored.subject == TICKS:
            if stored.data == self._tick:
                self._count_tick()
            elif self._sessions:
                raise BrokerError("another daemon has begun to use it")
            return
        try:
            beat = unpack(stored.data, Beat)
        except msgspec.DecodeError:
            return
        beat = msgspec.structs.replace(beat, name=printable(beat.name) or "?", build=printable(beat.build))
        peer = self.roster.peer(stored.address)
        is_news = peer.lost or peer.beat is None or peer.beat.lease != beat.lease
        peer.beat, peer.missed, peer.lost = beat, 0, False
        peer.heard_at = time.time() if self._sessions else stored.at
        if peer.session and beat.session != peer.session.id:  # it may have dropped the session: knock
            peer.session.outgoing.wake()
        self._greet(peer)
        if is_news:
            self.roster.review()

    def _count_tick(self) -> None:
        for peer in self.roster.peers.values():
            peer.missed += 1
            silence = peer.missed * self._lease.period * 1.0001  # for rounding
            if silence >= self._lease.silence:
                peer.wants_session = False
                peer.hang_up()
            lease = max(self._lease.seconds, peer.beat.lease if peer.beat else 0)
            if silence >= lease and not peer.lost:
                self._give_up(peer, lease)

    def _give_up(self, peer: Peer, lease: float) -> None:
        peer.lost = True
        peer.drop_partial()
        summary = f"the worker {peer.name} was silent for the whole lease ({format_duration(lease)})"
        if peer.orders:
            log.error("%s; giving up %s", summary, plural(len(peer.orders), "run"))
        for order in peer.orders.values():
            order.mailbox.conclude(Outcome(status="interrupted", summary=summary))
        self.roster.review()

    def _greet(self, peer: Peer) -> None:
        peer.wants_session = not peer.gone and not peer.lost
        if self._sessions and peer.wants_session and peer.session is None:
            broker, nursery = self._sessions
            peer.session = Session()
            nursery.start_soon(self._converse, broker, peer, peer.session)

    async def _converse(self, broker: Broker, peer: Peer, session: Session) -> None:
        peer.wants_session = False
        try:
            with session.scope, suppress(NoListener, NoAnswer):
                await session.serve(broker, peer, self._lease.seconds)
                peer.wants_session |= peer.state is not None
        finally:
            peer.session = peer.state = None
            self.roster.review()
            for order_id in session.never_sent:
                if order := peer.orders.get(order_id):
                    order.mailbox.conclude(NEVER_SENT)
        if peer.wants_session:
            self._greet(peer)


async def _answer_rivals(broker: Broker, questions: trio.MemoryReceiveChannel[Msg]) -> None:
    async for question in questions:
        broker.publish(question.reply, f"pid {os.getpid()} on {socket.gethostname()}".encode())
