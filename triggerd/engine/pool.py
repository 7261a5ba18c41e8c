"""Runs what the dispatcher starts."""

import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any

import msgspec
import trio

from triggerd.engine.activity import Activity
from triggerd.engine.dispatch import Claim
from triggerd.engine.lifecycle import Lifecycle
from triggerd.model.errors import Unavailable
from triggerd.model.fire import read_payload, variables
from triggerd.model.run import Outcome, Run
from triggerd.model.vocabulary import AUTOMATIC
from triggerd.model.wire import RunJson
from triggerd.runner.attempt import Channel
from triggerd.runner.order import Order
from triggerd.runner.reports import Report
from triggerd.runner.runner import Runner
from triggerd.runner.stop import Stop
from triggerd.store.database import Database
from triggerd.store.tables import Transaction

log = logging.getLogger(__name__)

STORE_RETRY_SECONDS = 1

_FAULT = Outcome(status="failed", summary="a fault in triggerd; the daemon's log has the details")

Invoke = Callable[[Run, str, Any], Awaitable[RunJson]]


class Pool:
    def __init__(
        self,
        db: Database,
        activity: Activity,
        lifecycle: Lifecycle,
        runner: Runner,
        invoke: Invoke,
    ) -> None:
        self._db = db
        self._activity = activity
        self._lifecycle = lifecycle
        self._runner = runner
        self._invoke = invoke
        self._workers = 0
        self._vacated = trio.Event()
        self._giving_up = False

    async def recover(self) -> None:
        """Before anything starts: the last daemon's processes are killed, and their runs are interrupted."""
        branches = await self._runner.recover()
        highest_logged = await trio.to_thread.run_sync(self._runner.logs.highest_run_id)

        def interrupt(tx: Transaction) -> None:
            tx.runs.skip_ids_up_to(highest_logged)  # a restored backup is older than the logs beside it
            for run in sorted(tx.queue.running(), key=lambda run: -run.id):  # a child ends before its parent
                why = "the daemon died while this was running"
                self._lifecycle.settle(
                    tx, run, Outcome(status="interrupted", summary=why, branch=branches.get(run.id))
                )

        await self._db.write(interrupt)

    async def serve(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        async with trio.open_nursery() as self._nursery:
            task_status.started()
            await trio.sleep_forever()

    def begin(self, claim: Claim) -> None:
        self._workers += 1
        self._nursery.start_soon(self._work, claim, self._activity.started(claim.run))

    async def idle(self) -> None:
        while self._workers:
            self._vacated = trio.Event()
            await self._vacated.wait()

    async def interrupt_all(self) -> None:
        self._giving_up = True
        for stop in self._activity.running.values():
            stop.request("interrupted", "the daemon was stopped while this was running")
        await self.idle()

    async def _work(self, claim: Claim, stop: Stop) -> None:
        run = claim.run
        if self._giving_up:
            stop.request("interrupted", "the daemon was stopped as this was starting")
        try:
            order = self._order(claim)
            channel = Channel(stop=stop, report=partial(self._report, run), invoke=partial(self._invoke, run))
            del claim  # its payload may be large, and the job may be long
            await self._keep(run, await self._runner.run(order, channel))
        except Exception:
            log.exception("%s: run %d hit a fault in triggerd", run.trigger, run.id)
            with suppress(Exception):  # if not even this can be stored, the next start interrupts the run
                await self._keep(run, _FAULT)
        finally:
            self._workers -= 1
            self._vacated.set()

    async def _keep(self, run: Run, outcome: Outcome) -> None:
        """On a full disk the outcome waits here, and the run keeps its slot, until there is room."""
        while True:
            try:
                return await self._db.write(lambda tx: self._lifecycle.settle(tx, run, outcome))
            except Unavailable:
                if self._giving_up:
                    log.error(
                        "%s: run %d ended %s, which could not be stored", run.trigger, run.id, outcome.status
                    )
                    return None
            await trio.sleep(STORE_RETRY_SECONDS)

    def _order(self, claim: Claim) -> Order:
        run, trigger, catalog = claim.run, claim.trigger, claim.catalog
        payload = read_payload(claim.payload)
        names = variables(trigger, msgspec.structs.replace(payload, body=None), run.source, run.created_at)
        names |= {"run": {"id": run.id, "attempt": run.attempt}, "previous": claim.previous.as_variables()}
        if claim.gate_output is not None:
            names["gate"] = {"output": claim.gate_output}
        if trigger.input is not None:
            self._db.write_soon(lambda tx: tx.notes.replace(run, "static_input", trigger.input, tx.now))
        config = catalog.config
        agent = config.agent_of(trigger)
        members = {str(each.name): each for each in config.agents_within(agent.name)} if agent.steps else {}
        named = [name for each in (agent, *members.values()) for name in (*each.secrets, each.secret_env)]
        return Order(
            run_id=run.id,
            attempt=run.attempt,
            start=run.starts,
            trigger=run.trigger,
            source=run.source,
            created_at=run.created_at,
            scheduled_at=run.scheduled_at,
            branch=run.branch,
            unpushed=claim.unpushed,
            agent=agent,
            members=members,
            prompt=trigger.prompt,
            gate=trigger.gate if run.source in AUTOMATIC and claim.gate_output is None else None,
            gate_only=run.gate_only,
            variables=names,
            body=payload.body,
            secrets={name: value for name in named if name and (value := catalog.secrets.get(name))},
            hidden=catalog.hidden,
            private_paths=catalog.private_paths
            if any(each.sandbox for each in (agent, *members.values()))
            else (),
            max_log=config.daemon.max_log,
            max_body=config.daemon.max_body,
        )

    def _report(self, run: Run, report: Report) -> None:
        self._db.write_soon(lambda tx: self._lifecycle.record(tx, run, report))
