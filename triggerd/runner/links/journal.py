"""What a runner took and reported, on disk for the daemon that comes after it has gone.

It holds no order, since an order holds secrets.
"""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from triggerd.model.boot import boot_id
from triggerd.runner.links.messages import OtherVersion, Tell, decode, encode

_WIDTH = 128


class ReportJournal:
    """No method raises: a job goes on when the disk is full."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._boot = folder, boot_id()
        self.latest = ""

    def accept(self, order_id: str) -> None:
        """Before the order starts. It writes over the last one, so it needs no free space."""
        self.latest, path = order_id, f"{self._folder}/accepted"
        if not _write(path, 0, f"{self._boot} {order_id} .".encode().ljust(_WIDTH)):
            with suppress(OSError):  # to say nothing is safe, and to say too little is not
                os.unlink(path)

    def append(self, tell: Tell) -> bool:
        return _write(self._path(tell.order_id), os.O_APPEND, encode(tell))

    def rewrite(self, order_id: str, tells: Iterable[Tell]) -> bool:
        return _write(self._path(order_id), os.O_TRUNC, b"".join(map(encode, tells)))

    def sync(self, order_id: str) -> None:
        for path in (self._path(order_id), self._folder, self._folder.parent):
            with suppress(OSError):
                descriptor = os.open(path, os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)

    def remove(self, order_id: str) -> None:
        with suppress(OSError):
            os.unlink(self._path(order_id))

    def reports(self, order_id: str) -> list[Tell]:
        """Up to where the file was cut short or damaged."""
        with suppress(OSError, OtherVersion):
            messages = decode(bytearray(Path(self._path(order_id)).read_bytes()))
            return [message for message in messages if isinstance(message, Tell)]
        return []

    def all_reports(self) -> list[Tell]:
        return [tell for path in sorted(self._folder.glob("*.reports")) for tell in self.reports(path.stem)]

    def taken_up_to(self) -> str | None:
        """None unless that is certain. The file is not synced, so it proves nothing after a reboot."""
        with suppress(OSError, ValueError):
            boot, latest, _ = (self._folder / "accepted").read_text().split(" ", 2)
            return latest if boot == self._boot else None
        return None

    def never_took(self, order_id: str) -> bool:
        return (latest := self.taken_up_to()) is not None and order_id > latest

    def _path(self, order_id: str) -> str:
        return f"{self._folder}/{order_id}.reports"


def _write(path: str, flags: int, data: bytes) -> bool:
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | flags, 0o600)
        try:
            return os.write(descriptor, data) == len(data)
        finally:
            os.close(descriptor)
    except OSError:
        return False
