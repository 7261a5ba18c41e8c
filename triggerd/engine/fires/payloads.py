"""Readies fires' payloads for the commit that admits them.

There is one writer, and a schedule's run waits for it too. So a large payload goes ahead in small commits,
between which others get their turn.
"""

import secrets
from functools import partial

import msgspec

from triggerd.model.fire import Fire
from triggerd.store.database import Database
from triggerd.store.queries.uploads import EncodedPayload, Upload
from triggerd.store.tables import Transaction

PART = 2**20


class Payloads:
    """What no run owns by the end of the block is deleted, and so at the next start is what a crash leaves."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self._uploads: list[Upload] = []

    def __enter__(self) -> "Payloads":
        return self

    def __exit__(self, *_: object) -> None:
        for each in self._uploads:
            self._db.write_soon(partial(_discard_unowned, each))

    async def encode(self, fire: Fire) -> EncodedPayload:
        data = msgspec.json.encode(fire.payload)
        if len(data) <= PART:
            return data
        self._uploads.append(upload := Upload(secrets.randbits(63), len(data)))
        for start in range(0, len(data), PART):
            await self._db.write(partial(_add_part, upload, memoryview(data)[start : start + PART]))
        return upload


def _add_part(upload: Upload, data: memoryview, tx: Transaction) -> None:
    tx.uploads.add_part(upload.id, data)


def _discard_unowned(upload: Upload, tx: Transaction) -> None:
    tx.uploads.discard_unowned(upload.id)
