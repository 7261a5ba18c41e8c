"""A worker's end of the link: it takes orders, keeps its lease, and tells the daemon what has happened."""

import logging
import os
from contextlib import suppress
from functools import partial
from pathlib import Path

import msgspec
import trio
from msgspec.structs import replace
from nats.aio.msg import Msg

from triggerd import __version__
from triggerd.config.errors import ConfigError
from triggerd.config.secrets import broker_password
from triggerd.model.definitions.cluster import DEFAULT_LEASE, WorkerConfig, group_of, subject
from triggerd.model.errors import CannotRun
from triggerd.model.run import Outcome
from triggerd.model.text import plural, printable
from triggerd.runner.attempt import Channel
from triggerd.runner.links import messages
from triggerd.runner.links.homes import Home, build, homes_in
from triggerd.runner.links.journal import ReportJournal
from triggerd.runner.links.keeper import Keeper
from triggerd.runner.links.messages import ORDER_FIELDS, VERSION, Gone, Message, OtherVersion, State, decode
from triggerd.runner.links.nats.broker import (
    Broker,
    BrokerError,
    JetStreamRefusal,
    NoListener,
    connect,
    keep_connecting,
)
from triggerd.runner.links.nats.frames import TAKEN, Beat, Down, Lease, Outgoing, Up, pack, unpack
from triggerd.runner.order import Order
from triggerd.runner.reports import Warned
from triggerd.runner.runner import Runner
from triggerd.worker.orders import localized
from triggerd.worker.shipping import LogShipper
from triggerd.worker.warden import Warden, uptime

log = logging.getLogger(__name__)

RETRY = 0.5  # seconds, while a stream is full or missing
FLUSH_PATIENCE = 10.0  # for the broker to take a leaving worker's last reports
LAST_WORDS = 2.0  # and for the daemon to store them


class WorkerService:
    def __init__(
        self, config: WorkerConfig, home: Home, runner: Runner, warden: Warden, nursery: trio.Nursery
    ) -> None:
        self._config, self._home, self._runner, self._warden = config, home, runner, warden
        self._nursery = nursery
        self._address = f"{group_of(config.worker.pools)}.{home.name}"
        self._journal = ReportJournal(home.path)
        self.keeper = Keeper(runner, self._journal, nursery, self._carry_out)
        self._shipper = LogShipper(Path(config.worker.state_dir, "output"), self._post)
        self._phase = "ready"
        self._dead: dict[
            str, tuple[Home, Gone]
        ] = {}  # earlier workers, until a daemon has heard of their end
        self._lease = Lease(DEFAULT_LEASE)
        self._stop_at: float | None = None  # None while it has no lease
        self._beat_now = trio.Event()
        self._session, self._expected, self._buffer = "", 0, bytearray()
        self._outgoing: Outgoing | None = None  # of this telling, while there is a connection
        self._telling = 0
        self._publishing = False
        self._troubles: dict[str, str | None] = {}

    async def serve(self) -> None:
        self._nursery.start_soon(self._watch_lease)
        for home in homes_in(Path(self._config.worker.state_dir)):
            if home.name != self._home.name and not home.is_alive():
                await self._clear_up(home)
        await keep_connecting(self._use_connection, self._cannot_connect)

    async def _clear_up(self, home: Home) -> None:
        try:
            branches = await home.clear_up()
        except Exception:
            log.exception("cannot clear up after a dead worker")
        else:
            self._dead[home.name] = home, Gone(home.name, ReportJournal(home.path).taken_up_to(), branches)

    async def drain(self, grace: trio.CancelScope) -> None:
        """Takes no new runs, and returns once the last has ended and is told of."""
        self._enter("stopping")
        with grace:
            await self.keeper.until(lambda: not self.keeper.running)
        self._enter("stopped")
        self.keeper.interrupt_all(f"the worker {self._config.worker.name} was stopped while this was running")
        await self.keeper.until(lambda: not self.keeper.running)
        with trio.move_on_after(LAST_WORDS if self._session else 0):
            while self.keeper.held or self._shipper.logs:
                await trio.sleep(0.02)
        self.keeper.save()
        self._dead[self._home.name] = self._home, (gone := Gone(self._home.name, self._journal.latest, {}))
        self._post(gone)
        with trio.move_on_after(FLUSH_PATIENCE if self.keeper.held or self._shipper.logs else 1):
            while self._outgoing is None or self._outgoing or self._publishing or not self._shipper.is_idle:
                await trio.sleep(0.02)
        if not self.keeper.held:  # or else the next worker here tells of them again
            self._home.remove()

    async def _carry_out(self, order_id: str, order: Order, channel: Channel) -> Outcome:
        writer = self._shipper.writer(order_id, order.attempt, order.max_log)
        log.info("%s: run %d started", order.trigger, order.run_id)
        unset: set[str] = set()
        try:
            local = localized(order, self._config)
            unset = order.secrets.keys() - local.secrets.keys()
            outcome = await self._runner.run(local, channel, writer)
            self._check_lease()
            if outcome.status == "failed" and not outcome.cause and channel.stop.status == "interrupted":
                # The warden has killed the job while this process was frozen.
                outcome = replace(outcome, status="interrupted", summary=channel.stop.summary)
        except CannotRun as error:
            writer.note(str(error))
            writer.close()
            outcome = Outcome(status="failed", summary=str(error))
        finally:
            await self._shipper.finish(order_id)
        if outcome.status == "failed":
            for name in sorted(unset):
                channel.report(
                    Warned(
                        f"The secret {name}, for git, is not set on the worker {self._config.worker.name}."
                    )
                )
        log.info("%s: run %d %s", order.trigger, order.run_id, outcome.status)
        return outcome

    def _enter(self, phase: str) -> None:
        self._phase = phase
        self._tell_state()

    def _tell_state(self) -> None:
        held, latest = list(self.keeper.held), self._journal.latest
        self._post(State(self._phase, os.getpid(), __version__, build(), ORDER_FIELDS, held, latest))

    def _post(self, message: Message) -> None:
        if self._outgoing is not None:
            self._outgoing.add(message)

    def _note(self, topic: str, trouble: str | None, relief: str | None = None) -> None:
        """Logs each change, and not each try."""
        if self._troubles.get(topic, "") != trouble and (trouble or relief):
            log.log(logging.ERROR if trouble else logging.INFO, "%s", trouble or relief)
        self._troubles[topic] = trouble

    def _cannot_connect(self, why: str) -> None:
        self._troubles.pop("daemon", None)
        self._note("broker", f"cannot use the broker at {self._config.cluster.url}: {why}")

    async def _use_connection(self) -> None:
        cluster, worker = self._config.cluster, self._config.worker
        try:
            password = broker_password(self._config)
        except ConfigError as error:
            raise BrokerError(str(error)) from None
        async with connect(cluster, password, worker.name, subject("inbox", self._address)) as broker:
            frames = await broker.subscribe(subject("order", self._address))
            try:
                self._tell_anew("")
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._beat_forever, broker)
                    nursery.start_soon(self._publish_forever, broker)
                    nursery.start_soon(self._shipper.serve, partial(self._store, broker, "log"))
                    async for frame in frames:
                        broker.publish(frame.reply, TAKEN if self._take(frame) else b"")
            finally:
                self._outgoing, self._session = None, ""
                self.keeper.detach()

    def _tell_anew(self, session: str) -> None:
        """Whatever no daemon has confirmed may be lost, so it all goes again."""
        if self._outgoing is not None:
            self._outgoing.wake()
        self._session, self._expected, self._buffer = session, 0, bytearray()
        self._outgoing, self._telling = Outgoing(), self._telling + 1
        self._shipper.rewind()
        self.keeper.attach(self._post, stored_only=not session)
        for home, gone in self._dead.values():
            for message in (*ReportJournal(home.path).all_reports(), gone):
                self._post(message)
        if session:
            self._tell_state()

    async def _publish_forever(self, broker: Broker) -> None:
        while (outgoing := self._outgoing) is not None:
            telling, session, serial = self._telling, self._session, 0
            await outgoing.due()
            while outgoing is self._outgoing:
                data, continues, _ = outgoing.take()
                self._publishing = True
                try:
                    await self._store(broker, "event", pack(Up(telling, serial, session, data, continues)))
                finally:
                    self._publishing = False
                serial += 1
                await outgoing.due()

    async def _store(self, broker: Broker, kind: str, data: bytes) -> None:
        while True:
            try:
                await broker.jetstream(subject(kind, self._address), data)
                return self._note(kind, None)
            except JetStreamRefusal as refusal:
                self._note(kind, f"the broker takes no more {kind}s, so they wait here ({refusal})")
            except NoListener:  # which the beats tell of
                pass
            await trio.sleep(RETRY)

    async def _beat_forever(self, broker: Broker) -> None:
        worker, url = self._config.worker, self._config.cluster.url
        while True:
            lease, sent_at, self._beat_now = self._lease, uptime(), trio.Event()
            beat = Beat(
                name=worker.name,
                slots=worker.slots,
                build=build(),
                protocol=VERSION,
                lease=lease.seconds,
                session=self._session,
            )
            try:
                await broker.jetstream(subject("beat", self._address), pack(beat), lease.silence)
            except (NoListener, JetStreamRefusal) as error:
                why = "no daemon has made its streams yet" if isinstance(error, NoListener) else error
                self._note("broker", f"cannot use the broker at {url}: {why}")
                await trio.sleep(min(RETRY, lease.period))
                continue
            self._note("broker", None, f"connected to the broker at {url}")
            self._check_lease()
            self._stop_at = sent_at + lease.stop_after
            self._warden.postpone(sent_at + lease.kill_after)
            with trio.move_on_after(max(sent_at + lease.period - uptime(), 0)):
                await self._beat_now.wait()

    async def _watch_lease(self) -> None:
        while True:
            await trio.sleep(min(self._lease.period / 2, 1))
            self._check_lease()

    def _check_lease(self) -> None:
        if self._stop_at is None or uptime() < self._stop_at:
            return
        self._stop_at = None
        if self.keeper.running:
            log.error("the lease is running out, so %s must end", plural(self.keeper.running, "run"))
        name = self._config.worker.name
        self.keeper.interrupt_all(f"the worker {name} could not reach the broker for nearly the whole lease")
        if self._outgoing is not None:  # an order that is still on its way may have been given up
            self._tell_anew("")

    def _take(self, message: Msg) -> bool:
        self._check_lease()
        try:
            frame = unpack(message.data, Down)
        except msgspec.DecodeError:
            return False
        if frame.serial == 0:
            self._tell_anew(frame.session)
        if (frame.session, frame.serial) != (self._session, self._expected):
            return False
        if frame.data and self._stop_at is None:
            return False
        self._expected += 1
        if frame.lease != self._lease.seconds:
            self._lease = Lease(frame.lease)
            self._beat_now.set()
        refusal = frame.problem and f"the daemon gives this worker no runs: {printable(frame.problem)}"
        self._note("daemon", refusal, "the daemon is in touch")
        self._buffer += frame.data
        with suppress(OtherVersion):  # the daemon has seen so from the beats, and has said so
            for each in decode(self._buffer):
                self._receive(each)
        return True

    def _receive(self, message: Message) -> None:
        match message:
            case messages.Carry() if self._phase != "stopped":
                self.keeper.take(message)
            case messages.Halt() | messages.Acknowledge() | messages.Answer() | messages.AboutConnection():
                self.keeper.receive(message)
            case messages.Written():
                self._shipper.confirm(message)
            case messages.Forget():
                self._nursery.start_soon(self._forget, message.conversations)
            case Gone(worker) if worker in self._dead and worker != self._home.name:
                self._dead.pop(worker)[0].remove()

    async def _forget(self, conversations: list[str]) -> None:
        try:
            await self._runner.forget(conversations)
        except Exception:  # which must not end the jobs
            log.exception("cannot remove the files of a conversation")
