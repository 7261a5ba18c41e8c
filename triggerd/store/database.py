"""One writing connection on its own thread, and a few readers.

Writes that wait while a commit is under way share the next one, so a burst costs few syncs.
"""

import logging
import sqlite3
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import trio
from msgspec import Struct

from triggerd.model.errors import DatabaseLost, Unavailable
from triggerd.store.guard import FileGuard
from triggerd.store.opening import open_reader, open_writer
from triggerd.store.tables import Tables, Transaction
from triggerd.store.upgrading import Progress
from triggerd.store.write_groups import WriteGroups

log = logging.getLogger(__name__)

T = TypeVar("T")

FILE_NAME = "triggerd.db"
READERS = 3
GUARD_EVERY = 2.0  # seconds; every write checks too


class _Write(Struct):
    work: Callable[[Transaction], Any]
    waiter: trio.lowlevel.Task | None
    result: Any = None
    error: Exception | None = None


class Database:
    def __init__(self, path: Path, clock: Callable[[], float], say: Progress) -> None:
        self.path = path
        self.error: str | None = None  # while writes fail
        self.before_commit: Callable[[Transaction], None] = lambda tx: None
        self.clock = clock
        self._db = open_writer(path, say)
        self._guard = FileGuard(path)
        self._lost: str | None = None
        self._empty_wal = False
        self._token = trio.lowlevel.current_trio_token()
        self._idle_readers: list[sqlite3.Connection] = []
        self._reader_slots = trio.CapacityLimiter(READERS)
        self._groups = WriteGroups[_Write]()
        self._thread = threading.Thread(target=self._write_forever, name="writer", daemon=True)
        self._thread.start()

    async def write(self, work: Callable[[Transaction], T]) -> T:
        """Run `work` in a transaction, and return once that is on disk. Cancelling does not abandon it.

        `work` runs on the writer's thread and may be run twice, so any effect outside the database
        belongs in `Transaction.after_commit`.
        """
        write = _Write(work, trio.lowlevel.current_task())
        self._groups.put(write)
        await trio.lowlevel.wait_task_rescheduled(lambda _: trio.lowlevel.Abort.FAILED)
        if write.error:
            raise write.error
        return cast(T, write.result)

    async def barrier(self) -> None:
        """Returns once every earlier write is dealt with, whether it could be stored or not."""
        with suppress(Unavailable):
            await self.write(lambda tx: None)

    async def empty_wal(self) -> None:
        """Until then, room that was freed is still taken on disk. Does nothing while a reader needs the file."""
        self._empty_wal = True
        await self.barrier()

    def write_soon(self, work: Callable[[Transaction], object]) -> None:
        """For what nobody is promised. It still commits before any later write."""
        self._groups.put(_Write(work, None))

    async def read(self, work: Callable[[Tables], T]) -> T:
        """Run `work` on a thread, against one snapshot."""
        return await self._on_reader(lambda db: work(Tables(db)))

    async def copy_to(self, target: Path) -> None:
        def copy(db: sqlite3.Connection) -> None:
            db.rollback()  # this takes a snapshot of its own, and leaves the free pages out
            db.execute("VACUUM INTO ?", (str(target),))

        await self._on_reader(copy)

    async def watch_file(self) -> None:
        """Raises DatabaseLost if the file is removed, replaced or overwritten."""
        while not self._lost:
            await trio.sleep(GUARD_EVERY)
            with suppress(OSError):  # a failing disk is for SQLite to report
                self._guard.renew()
                if self._guard.fault():
                    await self.barrier()
        raise DatabaseLost  # closing says why

    def _check_file(self) -> None:
        if not self._lost and (fault := self._guard.fault()):
            saved = f" All that it had stored is saved as {copy}." if (copy := self._guard.rescue()) else ""
            self._lost = (
                f"the database {self.path} {fault} while in use, so the daemon stops.{saved} "
                "To put a database in place, use `triggerd restore FILE`."
            )
        if self._lost:
            raise Unavailable("triggerd's database was replaced or removed, so this was not stored.")

    async def _on_reader(self, work: Callable[[sqlite3.Connection], T]) -> T:
        def in_snapshot() -> T:
            try:
                db = self._idle_readers.pop()
            except IndexError:
                db = open_reader(self.path)
            try:
                db.execute("BEGIN")
                return work(db)
            finally:
                db.rollback()
                self._idle_readers.append(db)

        try:
            return await trio.to_thread.run_sync(in_snapshot, limiter=self._reader_slots)
        except sqlite3.Error as error:
            raise Unavailable(f"The database cannot be read or copied: {error}.") from error

    def close(self) -> None:
        self._groups.close()
        self._thread.join()
        with suppress(Unavailable, OSError):
            self._check_file()
        if self._lost:
            log.critical("%s", self._lost)
        for db in self._idle_readers:
            db.close()
        self._guard.close_with(self._db)

    def _write_forever(self) -> None:
        while group := self._groups.take():
            self._commit(group)
            del group  # or the last payload would stay in memory until the next write

    def _commit(self, group: list[_Write]) -> None:
        changes, tx = self._db.total_changes, Transaction(self._db, self.clock())
        try:
            with self._groups.right_of_way:
                self._check_file()
                self._db.execute("BEGIN IMMEDIATE")
                for write in group:
                    write.result = write.work(tx)
                self.before_commit(tx)
            self._db.execute("COMMIT")
        except Exception as error:
            for undo in reversed(tx.undo):
                undo()
            self._fail(group, error)
            return
        if self.error and self._db.total_changes > changes:
            self.error = None
            log.info("the database takes writes again")
        self._token.run_sync_soon(_deliver, group, tx.effects)
        if self._empty_wal:
            self._empty_wal = False
            self._checkpoint()

    def _checkpoint(self) -> None:
        [patience] = self._db.execute("PRAGMA busy_timeout").fetchone()
        self._db.execute("PRAGMA busy_timeout = 0")
        with suppress(sqlite3.Error):
            self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
        self._db.execute(f"PRAGMA busy_timeout = {patience}")

    def _fail(self, group: list[_Write], error: Exception) -> None:
        self._db.rollback()
        locked = getattr(error, "sqlite_errorname", "") == "SQLITE_BUSY"
        if len(group) > 1 and not locked:
            for write in group:  # one that is refused, or too large for the disk, must not fail the rest
                self._commit([write])
            return
        if type(error) in (sqlite3.OperationalError, sqlite3.DatabaseError):
            if not self.error:
                log.error("cannot write to %s: %s. Fires are refused until it can.", self.path, error)
            self.error = str(error)
            error = Unavailable(f"triggerd cannot write to its database ({error}), so this was not stored.")
        for write in group:
            write.error = error
        self._token.run_sync_soon(_deliver, group, [])


def _deliver(group: list[_Write], effects: list[Callable[[], object]]) -> None:
    for effect in effects:
        try:
            effect()
        except Exception:
            log.exception("an effect of a commit failed")
    for write in group:
        if write.waiter:
            trio.lowlevel.reschedule(write.waiter)
        elif write.error and not isinstance(write.error, Unavailable):
            log.error("a background write failed", exc_info=write.error)


def open_database(
    state_dir: Path, clock: Callable[[], float] = time.time, say: Progress = log.info
) -> closing[Database]:
    """`say` hears how an upgrade of the format is getting on."""
    return closing(Database(state_dir / FILE_NAME, clock, say))
