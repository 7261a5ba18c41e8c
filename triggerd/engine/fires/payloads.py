"""Readies fires' payloads for the commit that admits them.

There is one writer, and a schedule's run waits for it too. So a large payload goes ahead in small commits,
between which others get their turn.
"""

import secrets
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from functools import partial

import msgspec

from triggerd.model.fire import Fire
from triggerd.store.database import Database
from triggerd.store.queries.uploads import EncodedPayload, Upload
from triggerd.store.tables import Transaction

PART = 2**20


@asynccontextmanager
async def encoded_payloads(db: Database, fires: Iterable[Fire]) -> AsyncIterator[list[EncodedPayload]]:
    """What no run owns by the end of the block is deleted, and so at the next start is what a crash leaves."""
    uploads: list[Upload] = []

    async def upload(data: bytes) -> Upload:
        uploads.append(new := Upload(secrets.randbits(63), len(data)))
        for start in range(0, len(data), PART):
            await db.write(partial(_add_part, new, memoryview(data)[start : start + PART]))
        return new

    try:
        payloads: list[EncodedPayload] = [msgspec.json.encode(fire.payload) for fire in fires]
        payloads = [
            await upload(each) if isinstance(each, bytes) and len(each) > PART else each for each in payloads
        ]
        yield payloads
    finally:
        for each in uploads:
            db.write_soon(partial(_discard_unowned, each))


def _add_part(upload: Upload, data: memoryview, tx: Transaction) -> None:
    tx.uploads.add_part(upload.id, data)


def _discard_unowned(upload: Upload, tx: Transaction) -> None:
    tx.uploads.discard_unowned(upload.id)
