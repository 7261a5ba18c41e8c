"""The engine as the two apps see it: fires go in, and what became of them comes back."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import msgspec
import trio

from triggerd.config.loader import load_config
from triggerd.config.secrets import Secrets
from triggerd.engine.activity import Activity
from triggerd.engine.conversations.forgetting import Forgetting
from triggerd.engine.dispatching.dispatch import Dispatcher
from triggerd.engine.dispatching.runners import Runners
from triggerd.engine.dispatching.supervisor import Supervisor
from triggerd.engine.fires.fire_keys import digest_of
from triggerd.engine.fires.intake import REMOVED, Intake
from triggerd.engine.fires.intake import Receipt as Receipt
from triggerd.engine.fires.payloads import Payloads
from triggerd.engine.notifications.deadlines import Deadlines
from triggerd.engine.notifications.delivery import NoticeSender
from triggerd.engine.notifications.notices import Notices
from triggerd.engine.notifications.troubles import Troubles
from triggerd.engine.outbox import Outbox, Owed
from triggerd.engine.runs.decisions import Decisions
from triggerd.engine.runs.lending import Lending
from triggerd.engine.runs.lifecycle import warn
from triggerd.engine.runs.transitions import Cancelled
from triggerd.engine.runs.waits import Waits
from triggerd.engine.runs.waker import Waker
from triggerd.engine.scheduler import Scheduler
from triggerd.engine.triggers.catalog import Catalog, InForce, live_slugs
from triggerd.engine.triggers.follow_ups import grant_now
from triggerd.engine.triggers.keyring import Keyring
from triggerd.engine.triggers.management import Management
from triggerd.engine.triggers.registry import Registry
from triggerd.engine.upkeep.retention import Retention
from triggerd.model.definitions.config import Config
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.errors import InvalidRequest, NotFound, RunEnded, TriggersDisabled, Unavailable
from triggerd.model.fire import Fire, Payload
from triggerd.model.run import Run
from triggerd.model.wire import RunJson
from triggerd.store.database import Database
from triggerd.store.queries.secrets import Minted
from triggerd.store.tables import Tables, Transaction


def find_run(tables: Tables, run_id: int) -> Run:
    if run := tables.runs.get(run_id):
        return run
    raise NotFound(f"There is no run {run_id}; if there was, `keep` has pruned it.")


class Engine:
    def __init__(self, db: Database, catalog: Catalog, minted: dict[str, Minted], turn: int) -> None:
        clock = db.clock
        self.db, self.now, self.started_at = db, clock, clock()
        self._in_force = in_force = InForce(catalog)
        self.activity = activity = Activity(clock)
        self.connections = activity.connections
        self.outbox = Outbox(db, lambda: self.changed)
        self.keyring = Keyring(in_force, minted)
        self.runners = runners = Runners(db, in_force, activity.runner_changed)
        self.logs = runners.own.logs
        self.delivery = NoticeSender(db, in_force, self.outbox)
        self.notices = notices = Notices(in_force, self.logs, self.delivery)
        self.deadlines = Deadlines(db, in_force, activity, notices)
        self.troubles = Troubles(db, in_force, notices, self.delivery, runners, self.connection_fault)
        self._intake = intake = Intake(in_force, activity, self.outbox, notices)
        self._lifecycle = lifecycle = intake.lifecycle
        self._lending = Lending(db)
        self.decisions = Decisions(db, in_force, activity, intake)
        self.waker = Waker(db, activity, intake)
        self.supervisor = Supervisor(db, activity, lifecycle, runners, self._invoke)
        self._dispatcher = Dispatcher(in_force, activity, lifecycle, runners, self.supervisor.begin, turn)
        self.scheduler = Scheduler(db, in_force, activity, intake, clock)
        self.retention = Retention(db, in_force, activity, self.logs)
        self.forgetting = Forgetting(db, activity, runners, lambda: self.changed)
        self.registry = Registry(db, in_force, activity, lifecycle, self.scheduler, self.keyring)
        self.manage = Management(
            db, in_force, activity, self.registry, self.scheduler, self.retention, self.keyring, clock
        )

    async def serve(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        await self.registry.install(self.catalog)
        await self.scheduler.follow_correction()
        await self.db.write(lambda tx: tx.runs.restart_waits_from(tx.now))
        await self.db.write(lambda tx: tx.uploads.discard_unowned())
        await self.db.write(lambda tx: tx.runs.suspend_loans())
        async with trio.open_nursery() as nursery:
            await nursery.start(self.supervisor.serve)
            self.db.before_commit = self._dispatcher.start_due_runs
            nursery.start_soon(self.waker.serve)
            nursery.start_soon(self.retention.serve)
            nursery.start_soon(self.forgetting.serve)
            nursery.start_soon(self.delivery.serve)
            nursery.start_soon(self.deadlines.serve, lambda: self.changed)
            await nursery.start(self.troubles.serve, lambda: self.changed)
            task_status.started()
            await self.scheduler.serve()

    async def drain(self, grace: trio.CancelScope) -> None:
        """Start nothing more, and let embedded runs end until `grace` does. Fires and slots are still stored."""
        self._dispatcher.draining = True
        await self.db.barrier()  # a commit that is under way may still start a run
        with grace:
            await self.supervisor.mortals_ended()
        self.db.before_commit = lambda tx: None
        await self.db.barrier()
        await self.supervisor.let_go()
        await self.scheduler.stop()
        self.activity.close()

    async def prove_alive(self) -> None:
        """Returns only while the scheduler and the store make progress."""
        await self.scheduler.make_a_pass()
        await self.db.barrier()

    @property
    def catalog(self) -> Catalog:
        return self._in_force.catalog

    @property
    def config(self) -> Config:
        return self.catalog.config

    @property
    def secrets(self) -> Secrets:
        return self.catalog.secrets

    @property
    def triggers(self) -> Mapping[str, Trigger]:
        return self.catalog.triggers

    @property
    def changed(self) -> trio.Event:
        return self.registry.changed

    def waits(self, tables: Tables) -> Waits:
        """For answers that show runs."""
        return Waits(tables, self.catalog, runner_away=not self.runners.ready)

    def check_enabled(self) -> None:
        if not self.config.daemon.enabled:
            raise TriggersDisabled("Triggers are switched off: set enabled = true in [daemon], and reload.")

    def connection_fault(self, name: str) -> str | None:
        """Why the connection cannot do its work now."""
        connection, health = self.config.connections.get(name), self.connections[name]
        unset = self.keyring.problem(connection) if connection else None
        return unset or (health.last_error if health.degraded else None)

    def reject(self, reason: str, *, trigger: str | None = None, connection: str | None = None) -> None:
        if connection:
            self.connections[connection].rejected += 1
        self.activity.rejected(reason, trigger, connection)

    def warn(self, run_id: int, sentence: str) -> None:
        def note(tx: Transaction) -> None:
            if run := tx.runs.get(run_id):
                warn(tx, run, sentence)

        self.db.write_soon(note)

    async def fire(self, trigger: Trigger, fire: Fire) -> Receipt:
        """Returns once the fire is on disk, or raises."""
        [receipt] = await self.fire_all([(trigger, fire)])
        if receipt is REMOVED:
            raise NotFound(f"The trigger '{trigger.slug}' has just been removed.")
        return receipt

    async def fire_all(
        self,
        pairs: Sequence[tuple[Trigger, Fire]],
        settles: Owed | None = None,
        also: Callable[[Transaction, list[Receipt]], object] | None = None,
    ) -> list[Receipt]:
        """`settles` is the outbox's row that these fires come of, which goes in the same commit. So does `also`."""
        self.check_enabled()

        def submit(tx: Transaction) -> list[Receipt]:
            if settles:
                tx.outbox.done(settles.id)
            receipts = [
                self._intake.submit(tx, *pair, payload) for pair, payload in zip(pairs, payloads, strict=True)
            ]
            if also:
                also(tx, receipts)
            return receipts

        with Payloads(self.db) as ready:
            payloads = [await ready.encode(fire) for _, fire in pairs]
            stored = await self.db.write(submit)
            receipts = [self._as_it_stands(pair[0], each) for pair, each in zip(pairs, stored, strict=True)]
        if any(receipt.status == "fired" for receipt in receipts):
            await trio.lowlevel.cancel_shielded_checkpoint()  # the job goes first, and then the answer
        return receipts

    async def forget_deliveries(self, deliveries: Sequence[tuple[str, str]]) -> None:
        """Let these pairs of a slug and a delivery id fire again."""
        keys = [(slug, digest_of(delivery_id)) for slug, delivery_id in deliveries]
        await self.db.write(lambda tx: tx.dedupe.forget(keys))

    def _as_it_stands(self, trigger: Trigger, receipt: Receipt) -> Receipt:
        """The same commit may have started the run."""
        if receipt.status != "queued":
            return receipt
        if receipt.run_id in self.activity.running:
            return Receipt("fired", run_id=receipt.run_id)
        if self._dispatcher.draining:
            reason = "shutting_down"
        elif pool := self.config.pool_of(trigger):
            reason = self.runners.why_pool_waits(pool)
        elif not self.runners.ready:
            reason = "runner_away"
        elif self.runners.running_here(len(self.activity.running)) >= self.config.daemon.workers:
            reason = "workers_busy"
        else:
            reason = "agent_busy"
        return Receipt("queued", receipt.reason or reason, receipt.run_id)

    async def fire_by_request(self, slug: str, fire: Fire, request: int | None = None) -> Receipt:
        """A manual fire or a replay; or a child, if it names a parent. The receipt has a run.

        `request` is the number under which the parent's runner may ask for the same child again.
        """
        self.check_enabled()
        trigger = self.catalog.live(slug)

        def submit(tx: Transaction) -> Receipt:
            if fire.parent_id is None:
                return self._intake.submit(tx, trigger, fire, payload)
            if (parent := tx.runs.get(fire.parent_id)) is None:
                raise InvalidRequest(f"parent_id: there is no run {fire.parent_id}.")
            awaited = fire.awaited and parent.status == "running"
            child = msgspec.structs.replace(fire, source="invoke", depth=parent.depth + 1, awaited=awaited)
            receipt = self._intake.submit(tx, trigger, child, payload)
            if request and receipt.run_id:
                tx.assignments.set_child(parent.id, request, receipt.run_id)
            if awaited and receipt.status == "duplicate" and receipt.run_id:
                self._lending.lend_to_earlier(tx, receipt.run_id, parent)
            return receipt

        with Payloads(self.db) as ready:
            payload = await ready.encode(fire)
            receipt = await self.db.write(submit)
        if receipt is REMOVED:
            raise self.catalog.not_found(slug)
        if receipt.run_id is None:
            self.reject(receipt.reason or "refused", trigger=slug)
            raise Unavailable(f"'{slug}' cannot take this fire: {receipt.why}.")
        return receipt

    async def _invoke(self, parent: Run, slug: str, input: Any, request: int | None) -> RunJson:
        if request and (
            child_id := await self.db.read(lambda tables: tables.assignments.child(parent.id, request))
        ):
            return (await self.ended(child_id, by_parent=True)).as_json()
        trigger = self.triggers.get(parent.trigger)
        if (
            trigger and self.config.agent_of(trigger).has_own_socket
        ):  # its runner knows only the keys it began with
            grant_now(self.catalog, parent).check_fire(slug)
        payload = Payload(input=input, input_name="body")
        fire = Fire(
            source="invoke", payload=payload, caller=f"run:{parent.id}", parent_id=parent.id, awaited=True
        )
        receipt = await self.fire_by_request(slug, fire, request)
        return (await self.ended(receipt.run_id or 0, by_parent=True)).as_json()

    async def ended(self, run_id: int, *, by_parent: bool = False) -> Run:
        """Only the parent's own wait keeps up a loan of its slots, and not that of someone who looks on."""
        with self.activity.watch(run_id) as watch:
            run = await self.db.read(partial(find_run, run_id=run_id))
            if run.ended:
                return run
            with self._lending.while_waiting_for(run) if by_parent else nullcontext():
                await watch.over.wait()
        if watch.run is None:
            raise Unavailable(f"The daemon is stopping. Run {run_id} is stored, and goes on after a restart.")
        return watch.run

    async def cancel(self, run_id: int, why: str, by: str | None = None) -> None:
        def cancel(tx: Transaction) -> None:
            run = find_run(tx, run_id)
            if run.ended and run.status != "cancelled":
                raise RunEnded(f"Run {run_id} has already ended: it is {run.status}.")
            if not run.ended and not run.cancelling:
                run = tx.runs.amend(run, cancelled_by=by)
            self._lifecycle.apply(tx, run, Cancelled(why))

        await self.db.write(cancel)


async def create_engine(db: Database, config: Config, secrets: Secrets) -> Engine:
    definitions = await db.read(lambda tables: tables.definitions.all())
    if config.errors and (stored := live_slugs(definitions)):  # a chain may name one of these
        config = load_config(config.path, other_slugs=stored)

    def load(tx: Transaction) -> tuple[dict[str, Minted], int]:
        in_files = definitions.keys() & {*config.triggers, *config.broken}
        not_pending = [slug for slug in in_files - config.broken if not config.triggers[slug].pending]
        tx.triggers.assign_origins(in_files, not_pending)
        return tx.secrets.all(), tx.triggers.last_turn()

    return Engine(db, Catalog.build(config, secrets, definitions), *await db.write(load))
