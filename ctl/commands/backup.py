"""`backup`. The daemon writes the copy; this only carries it to where it is wanted."""

import os
import shutil
import tempfile
from pathlib import Path

import click

from ctl.session import Session, command
from triggerd.model.units import format_size


@command()
@click.argument("destination", metavar="[DEST]", required=False, type=click.Path(readable=False))
def backup(session: Session, destination: str | None) -> None:
    """Make a consistent copy of the daemon's database.

    It goes to the backups folder in state_dir, and also to DEST, a file or a folder, if that is given.
    """
    if destination and Path(destination).resolve().is_relative_to(_state_dir(session)):
        raise click.BadParameter("it lies in the daemon's state_dir; pick a place outside", param_hint="DEST")
    answer = session.client.backup()
    if destination:
        source, target = Path(answer["path"]), Path(destination).absolute()
        if target.is_dir() or destination.endswith("/"):
            target /= source.name
        try:
            _copy(source, target)
        except OSError as error:
            raise click.ClickException(
                f"the backup is at {source}, but cannot be copied to {target}: {error.strerror}"
            ) from None
        answer["path"] = str(target)
    if not session.as_json(answer):
        session.out.line(f"Backed up {format_size(answer['bytes'])} to {answer['path']}")


def _state_dir(session: Session) -> Path:
    return Path(session.client.status()["state_dir"]).resolve()


def _copy(source: Path, target: Path) -> None:
    """An older backup at `target` is replaced only by a whole one, which only its owner can read."""
    target = target.resolve()
    if target.exists() and not target.is_file():
        raise OSError(0, "it is not a regular file")
    with source.open("rb") as original:
        descriptor, partial = tempfile.mkstemp(dir=target.parent, prefix=f".{target.name}.")
        try:
            with open(descriptor, "wb") as copy:
                shutil.copyfileobj(original, copy)
                copy.flush()
                os.fsync(descriptor)
            os.replace(partial, target)
        except BaseException:
            os.unlink(partial)
            raise
