"""A real engine, with SQLite and processes, on a wall clock that moves only when a test moves it."""

import textwrap
from contextlib import asynccontextmanager

import tomli_w
import trio

from tests.engine.scripted import quiet
from triggerd.config.loader import load_config
from triggerd.config.secrets import Secrets
from triggerd.engine.engine import create_engine
from triggerd.engine.runs.waits import Waits
from triggerd.model.fire import Fire, Payload
from triggerd.model.times import parse_time
from triggerd.store.database import FILE_NAME, open_database

NOON = parse_time("2027-03-01T12:00:00Z")

# `default` ends at once. `held` runs until the test releases it.
AGENTS = """
[agents.default]
command = "cat"
[agents.held]
command = "until [ -e go-$TRIGGERD_RUN_ID ] || [ -e go ]; do sleep 0.01; done"
[agents.failing]
command = "echo broken; exit 3"
[agents.costly]
command = '''echo '{"cost_usd": 0.6, "tokens": 10}' > "$TRIGGERD_RESULT"; exit ${FAIL:-0}'''
env = { FAIL = "{{ input.exit }}" }
"""


class Rig:
    def __init__(self, folder):
        self.folder, self.now, self.settings = folder, NOON, {}
        self.path, self.patience = folder / "triggerd.toml", 60
        (folder / "state").mkdir()

    def configure(self, triggers, extra="", **settings):
        """Each trigger is a dict of keys; its slug is "t" unless it says otherwise."""
        self.settings |= settings
        daemon = {"state_dir": "state", "socket": "control.sock", **self.settings}
        entries = [{"slug": "t"} | keys for keys in triggers]
        self.path.write_text(
            tomli_w.dumps({"triggers": entries, "daemon": daemon}) + AGENTS + textwrap.dedent(extra)
        )

    @asynccontextmanager
    async def up(self, *triggers, extra="", **settings):
        """With no triggers, it starts again with the config that it had."""
        if triggers:
            self.configure(triggers, extra, **settings)
        config = load_config(self.path)
        with open_database(self.folder / "state", lambda: self.now) as db, trio.fail_after(self.patience):
            self.engine = await create_engine(db, config, Secrets(config))
            async with trio.open_nursery() as nursery:
                await nursery.start(self.engine.serve)
                try:
                    await self.advance(0)
                    yield self.engine
                finally:
                    with trio.CancelScope(shield=True):
                        await self.engine.drain(trio.move_on_after(0))
                    nursery.cancel_scope.cancel()

    @asynccontextmanager
    async def up_until_a_crash(self, *triggers, **options):
        """What a clean stop writes is thrown away."""
        state = self.folder / "state"
        async with self.up(*triggers, **options) as engine:
            yield engine
            await quiet(engine)
            await engine.db.copy_to(state / "at-the-crash")
        (state / "at-the-crash").replace(state / FILE_NAME)

    async def end(self, jobs, run_id, status="completed", **fields):
        await quiet(self.engine)
        jobs.running[run_id].end(status, **fields)
        await quiet(self.engine)

    async def calm(self, slug=None):
        """The statuses, once nothing more follows from what has happened."""
        await quiet(self.engine)
        return await self.statuses(slug)

    async def waits(self):
        await quiet(self.engine)
        runs = await self.runs()
        return await self.engine.db.read(
            lambda tables: list(map(Waits(tables, self.engine.catalog).of, runs))
        )

    async def reload(self, *triggers, extra="", **settings):
        self.configure(triggers, extra, **settings)
        changes = await self.engine.registry.reload()
        await self.advance(0)
        return changes

    async def advance(self, seconds):
        self.now += seconds
        await self.engine.scheduler.make_a_pass()
        await self.engine.waker.wake_due_runs_once()

    async def event(self, slug="t", delivery_id=None, source="webhook", **body):
        fire = Fire(source=source, payload=Payload(input=body, input_name="body"), delivery_id=delivery_id)
        return await self.engine.fire(self.engine.triggers[slug], fire)

    async def by_hand(self, slug="t", key=None, **input):
        fire = Fire(source="manual", payload=Payload(input=input), delivery_id=key)
        return await self.engine.fire_by_request(slug, fire)

    def release(self, run_id=None):
        (self.folder / (f"go-{run_id}" if run_id else "go")).touch()

    async def finish(self, run_id):
        self.release(run_id)
        return await self.engine.ended(run_id)

    async def runs(self, slug=None):
        runs, _ = await self.engine.db.read(lambda tables: tables.history.page(size=10_000, slug=slug))
        return runs[::-1]

    async def statuses(self, slug=None):
        """A skipped run is shown by its reason."""
        return [run.reason or run.status for run in await self.runs(slug)]

    async def settled(self, slug=None):
        """The same, once no process is left."""
        await self.engine.supervisor.idle()
        return await self.statuses(slug)

    async def state(self, slug="t"):
        return await self.engine.db.read(lambda tables: tables.triggers.get(slug))


def hook(**keys):
    return {"pending": True, **keys}
