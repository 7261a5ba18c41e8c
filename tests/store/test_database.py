import sqlite3
import threading
from contextlib import closing

import pytest
import trio
import trio.testing

from triggerd.engine.triggers.versions import version_of
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.errors import StartupError, Unavailable
from triggerd.model.fire import Fire
from triggerd.model.run import Outcome
from triggerd.store import opening, upgrading
from triggerd.store.database import FILE_NAME, open_database


def add(tx, payload=b"{}", **fire):
    tx.triggers.put([version_of(Trigger(slug="t"))], tx.now)
    return tx.runs.add(tx.triggers.get("t"), None, Fire(source="manual", **fire), payload, tx.now)


def end(tx, run, status="completed"):
    return tx.runs.end(run, Outcome(status=status), tx.now, attempt=1, counted=False)


async def count(db):
    return await db.read(lambda tables: tables.runs.db.execute("SELECT count(*) FROM runs").fetchone()[0])


async def in_one_group(db, *works):
    """Holds the writer until every write waits. Gives each one's result or error."""
    gate, results = threading.Event(), {}

    async def write(work):
        try:
            results[work] = await db.write(work)
        except Exception as error:
            results[work] = error

    db.write_soon(lambda tx: gate.wait())
    async with trio.open_nursery() as nursery:
        for work in works:
            nursery.start_soon(write, work)
        await trio.testing.wait_all_tasks_blocked()
        gate.set()
    return [results[work] for work in works]


async def test_commits_are_synced_in_full(folder):
    with open_database(folder) as db:
        assert await db.write(lambda tx: tx.runs.db.execute("PRAGMA synchronous").fetchone()) == (2,)
    assert (folder / FILE_NAME).stat().st_mode & 0o777 == 0o600


async def test_writes_that_wait_share_a_commit(folder):
    with open_database(folder) as db:
        transactions = await in_one_group(db, *[lambda tx: add(tx) and tx for _ in range(20)])
        assert (len(set(transactions)), await count(db)) == (1, 20)


async def test_a_write_that_fails_leaves_no_trace_and_spares_the_rest_of_its_group(folder):
    effects = []

    def good(tx):
        tx.after_commit(effects.append, "good")
        return add(tx)

    def bad(tx):
        tx.after_commit(effects.append, "bad")
        raise KeyError(add(tx))

    with open_database(folder) as db:
        results = await in_one_group(db, good, bad)
        assert (results[0].id, type(results[1]), effects, await count(db)) == (1, KeyError, ["good"], 1)


async def test_a_write_that_does_not_fit_is_refused_and_the_store_recovers(folder):
    with open_database(folder) as db:
        await db.write(lambda tx: tx.runs.db.execute("PRAGMA max_page_count = 100").fetchone())
        with pytest.raises(Unavailable, match="not stored"):
            await db.write(lambda tx: add(tx, b" " * 2**20))
        assert "full" in db.error
        await db.write(add)
        assert (db.error, await count(db)) == (None, 1)


async def test_cancelling_a_caller_does_not_abandon_its_write(folder):
    with open_database(folder) as db:
        with trio.move_on_after(0):
            run = await db.write(add)
        assert run == await db.read(lambda tables: tables.runs.get(run.id))


async def test_the_schema_itself_refuses_a_second_run_for_a_slot_and_a_second_ending(folder):
    with open_database(folder) as db:
        run = await db.write(lambda tx: add(tx, scheduled_at=60))
        with pytest.raises(sqlite3.IntegrityError):
            await db.write(lambda tx: add(tx, scheduled_at=60))
        await db.write(lambda tx: end(tx, run, "cancelled"))
        with pytest.raises(LookupError):
            await db.write(lambda tx: tx.runs.start(run, None, tx.now))


def newer(path):
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 999")


def foreign(path):
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA application_id = 1")


def scribbled(path):
    data = path.read_bytes()
    path.write_bytes(data[:8192] + b"\xa5" * 8192 + data[16384:])


@pytest.mark.parametrize(
    ("spoil", "advice"),
    [
        (newer, "newer triggerd"),
        (foreign, "another program's"),
        (scribbled, "damaged.*Restore a backup"),
        (lambda path: path.write_bytes(path.read_bytes()[:20_000]), "damaged"),
        (lambda path: path.write_text("not a database, " * 100), "damaged"),
    ],
)
async def test_a_database_that_cannot_be_trusted_is_refused_untouched(folder, spoil, advice):
    with open_database(folder) as db:
        await db.write(add)
    spoil(folder / FILE_NAME)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(StartupError, match=advice):
        open_database(folder)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


async def test_a_migration_is_applied_once_and_whole_or_not_at_all(folder, monkeypatch):
    def add_script(script):
        for module in (opening, upgrading):
            monkeypatch.setattr(module, "migrations", lambda: [*scripts, script])

    scripts = opening.migrations()
    with open_database(folder) as db:
        await db.write(add)
    add_script("DELETE FROM runs; SELECT no_such_thing")
    with pytest.raises(StartupError):
        open_database(folder)
    add_script("CREATE TABLE added (a)")
    for _ in range(2):
        with open_database(folder) as db:
            assert await count(db) == 1


async def test_the_work_of_adding_claiming_and_listing_does_not_grow_with_history_or_queue(folder):
    """Counted in SQLite's own instructions, which no other load on the machine can change."""

    def grow(tx, runs):
        for _ in range(runs):
            end(tx, add(tx))
            add(tx)

    def instructions(tx):
        steps = []
        tx.runs.db.set_progress_handler(lambda: steps.append(1), 1)
        add(tx)
        tx.triggers.in_turn((-1, ""), [], 8), tx.queue.holders(), tx.queue.awaited(), tx.queue.next_due()
        tx.queue.replacing(), tx.queue.limited_agents()
        end(tx, tx.runs.start(tx.queue.first(1), None, tx.now))
        for query in [
            {},
            {"statuses": ["failed"]},
            {"statuses": ["completed", "queued"]},
            {"sources": ["cron"]},
            {"sources": ["cron"], "statuses": ["completed"]},
        ]:
            tx.history.page(size=10, **query), tx.history.page(size=10, slug="t", before_id=30, **query)
        tx.history.first_ended(1, ["completed", "failed"], 10)
        tx.history.page(size=10, since=tx.now + 1)
        tx.runs.db.set_progress_handler(None, 0)
        return len(steps)

    with open_database(folder) as db:
        await db.write(lambda tx: grow(tx, 30))
        few = await db.write(instructions)
        await db.write(lambda tx: grow(tx, 3000))
        assert await db.write(instructions) < 1.1 * few
