"""Copies of the database, made while the daemon runs."""

import tempfile
from pathlib import Path

import trio

from triggerd.model.errors import Unavailable
from triggerd.model.times import iso
from triggerd.store.database import Database
from triggerd.store.upgrading import sync

KEEP = 3


async def back_up(db: Database, state_dir: Path, now: float) -> Path:
    """The copy has its name only once it is whole and on disk."""
    folder = state_dir / "backups"
    target = folder / f"triggerd-{iso(now).replace('-', '').replace(':', '')}.db"
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="partial-", dir=folder) as scratch:
            partial = Path(scratch, target.name)
            partial.touch(0o600)
            await db.copy_to(partial)
            await trio.to_thread.run_sync(_publish, partial, target)
    except OSError as error:
        raise Unavailable(f"The backup cannot be written to {folder}: {error.strerror}.") from None
    return target


def _publish(partial: Path, target: Path) -> None:
    sync(partial)
    partial.rename(target)
    sync(target.parent)
    for old in sorted(set(target.parent.glob("triggerd-*.db")) - {target}, reverse=True)[KEEP - 1 :]:
        old.unlink(missing_ok=True)
