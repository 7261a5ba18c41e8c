"""Sees each started run to its end: sends its order to a runner, and stores what comes back."""

import logging
import socket
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any

import trio
from msgspec import Struct
from msgspec.structs import replace

from triggerd.engine.activity import Activity
from triggerd.engine.dispatching.dispatch import Started
from triggerd.engine.dispatching.orders import order_for
from triggerd.engine.dispatching.runners import Runners
from triggerd.engine.runs.lifecycle import Lifecycle
from triggerd.model.definitions.grant import Grant
from triggerd.model.errors import Unavailable
from triggerd.model.run import NeverSent, Outcome, Run
from triggerd.model.wire import RunJson
from triggerd.runner.links.embedded import DAEMON_DIED
from triggerd.runner.links.link import Assignment, Ended, Follow, Numbered, ending_as
from triggerd.runner.reports import Report
from triggerd.runner.stop import Stop
from triggerd.store.database import Database
from triggerd.store.tables import Transaction

log = logging.getLogger(__name__)

STORE_RETRY_SECONDS = 1
CATCH_UP_SECONDS = 2  # that start-up waits to hear from runners
PULL_REQUEST_SECONDS = 10  # after which the run ends without it, and the outbox goes on trying

_FAULT = Outcome(status="failed", summary="a fault in triggerd; the daemon's log has the details")

Invoke = Callable[[Run, str, Any, int | None], Awaitable[RunJson]]

Attend = Callable[[socket.socket, Run, Grant], Awaitable[None]]


class Supervisor:
    def __init__(
        self, db: Database, activity: Activity, lifecycle: Lifecycle, runners: Runners, invoke: Invoke
    ) -> None:
        self.db, self.lifecycle, self.invoke = db, lifecycle, invoke
        self._activity = activity
        self._runners = runners
        self.mortal: set[Stop] = set()  # of the attempts that end with this daemon
        self.attend: Attend | None = None  # the control API, as runs have it
        self.giving_up = False
        self._followed = 0
        self._vacated = trio.Event()

    async def serve(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Has started once the last daemon's runs are interrupted or adopted."""
        async with trio.open_nursery() as self._here:
            async with trio.open_nursery() as self._elsewhere:
                await self._recover()
                await self._elsewhere.start(self._runners.serve)
                with trio.move_on_after(
                    CATCH_UP_SECONDS
                ):  # or a slot could be skipped for a run that is over
                    await self._runners.caught_up()
                task_status.started()
                await trio.sleep_forever()
            await trio.sleep_forever()

    async def _recover(self) -> None:
        branches = await self._runners.own.recover()
        highest_logged = await trio.to_thread.run_sync(self._runners.own.logs.highest_run_id)

        def recover(tx: Transaction) -> None:
            tx.runs.skip_ids_up_to(highest_logged)  # a restored backup is older than the logs beside it
            assigned = tx.assignments.all()
            for run in sorted(tx.queue.running(), key=lambda run: -run.id):  # a child ends before its parent
                if (where := assigned.get(run.id)) and where[0] in self._runners.links:
                    tx.after_commit(self._adopt, run, Assignment(*where))
                else:
                    tx.assignments.remove(run.id)
                    self.lifecycle.settle(tx, run, replace(DAEMON_DIED, branch=branches.get(run.id)))

        await self.db.write(recover)

    def _adopt(self, run: Run, assignment: Assignment) -> None:
        stop = self._activity.adopted(run)
        if run.cancelling:
            stop.request("cancelled", run.cancelling)
        self._follow(run, assignment, stop, self._runners.links[assignment.link].adopt(assignment, run.id))

    def begin(self, start: Started) -> None:
        run, assignment, stop = start.run, start.assignment, self._activity.started(start.run)
        try:
            follow = self._runners.links[assignment.link].send(assignment, order_for(start))
        except Exception:
            log.exception("%s: run %d hit a fault in triggerd", run.trigger, run.id)
            follow = ending_as(_FAULT)
        if (given := start.trigger.input) is not None:
            self.db.write_soon(lambda tx: tx.notes.replace(run, "static_input", given, tx.now))
        self._follow(run, assignment, stop, follow)

    def _follow(self, run: Run, assignment: Assignment, stop: Stop, follow: Follow) -> None:
        if self._runners.links[assignment.link].outlives_daemon:
            nursery, order_id = self._elsewhere, assignment.order_id
        else:
            nursery, order_id = self._here, None
            self.mortal.add(stop)
        self._followed += 1
        nursery.start_soon(self._see_out, follow, stop, _Scribe(self, run, order_id, stop))

    async def _see_out(self, follow: Follow, stop: Stop, scribe: "_Scribe") -> None:
        try:
            await follow(stop, scribe)
        except Exception:
            log.exception("%s: run %d hit a fault in triggerd", scribe.run.trigger, scribe.run.id)
            await scribe.end(_FAULT)
        finally:
            self._followed -= 1
            self.mortal.discard(stop)
            self._vacated.set()

    async def connect(self, connection: socket.socket, run: Run, grant: Grant) -> None:
        """If this is cancelled the client has left, but a change that it asked for is not cut off halfway."""

        async def attend(api: Attend, own: socket.socket) -> None:
            await api(own, run, grant)
            done.set()

        if self.attend:
            done = trio.Event()
            self._here.start_soon(attend, self.attend, connection.dup())
            try:
                await done.wait()
            finally:
                with suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)

    async def idle(self) -> None:
        await self._until(lambda: not self._followed)

    async def mortals_ended(self) -> None:
        await self._until(lambda: not self.mortal)

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._vacated = trio.Event()
            await self._vacated.wait()

    async def let_go(self) -> None:
        """Once nothing more can start. Interrupts the embedded runs, and leaves the rest to the next daemon."""
        self.giving_up = True
        self._elsewhere.cancel_scope.cancel()
        for stop in self.mortal:
            stop.request("interrupted", "the daemon was stopped while this was running")
        await self.idle()


class _Scribe(Struct):
    """Stores what is heard of one attempt. It is a link's `Recipient`."""

    supervisor: Supervisor
    run: Run
    order_id: str | None  # where its assignment is stored
    stop: Stop

    def note(self, report: Report) -> None:
        self.supervisor.db.write_soon(lambda tx: self.supervisor.lifecycle.record(tx, self.run, report))

    async def end(self, outcome: Outcome) -> None:
        def end(tx: Transaction) -> None:
            if self.run.worker and not isinstance(outcome.cause, NeverSent):
                tx.assignments.abandon(self.run.id)
            self._settle(tx, outcome)

        if self._may_have_pushed(outcome):
            await self._open_pull_request(outcome)
        if not await self._keep(end):
            await self._keep(lambda tx: self._settle(tx, _FAULT))  # or else the next daemon interrupts it

    async def store(self, reports: Sequence[Numbered]) -> None:
        if isinstance(last := reports[-1].report, Ended) and self._may_have_pushed(last.outcome):
            await self._store(reports[:-1])
            await self._open_pull_request(last.outcome)
            reports = reports[-1:]
        if not await self._store(reports) and isinstance(last, Ended):
            await self.end(last.outcome)

    async def _store(self, reports: Sequence[Numbered]) -> bool:
        def store(tx: Transaction) -> None:
            for each in reports:
                if not tx.assignments.advance(self.run.id, self.order_id or "", each.number):
                    continue
                at = min(max(each.at, self.run.started_at or 0), tx.now)
                if isinstance(each.report, Ended):
                    self._settle(tx, each.report.outcome, at)
                else:
                    self.supervisor.lifecycle.record(tx, self.run, each.report, at)

        return await self._keep(store)

    def _may_have_pushed(self, outcome: Outcome) -> bool:
        return outcome.status == "completed" and bool(outcome.branch or self.run.branch)

    async def _open_pull_request(self, outcome: Outcome) -> None:
        """Before the ending, so that its chain, reply and notification can name it. Asking twice opens one."""
        github = self.supervisor.lifecycle.github
        await self._keep(lambda tx: github.open_pull_request(tx, self.run.id, outcome.summary))
        with self.stop.cancelling(trio.current_time() + PULL_REQUEST_SECONDS):
            await github.pull_request_opened(self.supervisor.db, self.run.id)

    async def invoke(self, slug: str, input: Any, request: int | None = None) -> RunJson:
        return await self.supervisor.invoke(self.run, slug, input, request)

    async def connect(self, connection: socket.socket, grant: Grant) -> None:
        await self.supervisor.connect(connection, self.run, grant)

    def _settle(self, tx: Transaction, outcome: Outcome, at: float | None = None) -> None:
        if self.order_id:
            tx.assignments.remove(self.run.id)
        self.supervisor.lifecycle.settle(tx, self.run, outcome, at)

    async def _keep(self, work: Callable[[Transaction], None]) -> bool:
        """False after a fault. On a full disk it waits here, and the run keeps its slot, until there is room."""
        run = self.run
        while True:
            try:
                await self.supervisor.db.write(work)
            except Unavailable:
                if (
                    not self.supervisor.giving_up or self.order_id
                ):  # that one is cancelled, and not acknowledged
                    await trio.sleep(STORE_RETRY_SECONDS)
                    continue
                log.error("%s: run %d has ended, which could not be stored", run.trigger, run.id)
            except Exception:
                log.exception("%s: run %d hit a fault in triggerd", run.trigger, run.id)
                return False
            return True
