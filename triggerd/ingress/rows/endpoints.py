"""The three ways in for rows: a table's URL, OTLP/HTTP, and the control socket."""

from functools import partial
from importlib import import_module

import trio
from quart import Response

from triggerd.engine.engine import Engine
from triggerd.host.web import json_answer
from triggerd.ingress.door import Door, request_headers
from triggerd.ingress.headers import Headers, media_type
from triggerd.ingress.listeners import Listeners
from triggerd.ingress.rows.batch import Batch, Reader
from triggerd.ingress.rows.json_rows import read_json_rows
from triggerd.ingress.rows.otlp import read_otlp_json
from triggerd.ingress.signatures import Envelope
from triggerd.model.bodies.charsets import decode_text
from triggerd.model.connection import Connection
from triggerd.model.errors import InvalidRequest, InvalidValue
from triggerd.model.requests import Ingest
from triggerd.model.schemes import scheme_of
from triggerd.model.wire import RowsAnswer

PROTOBUF = "application/x-protobuf"


class Rows:
    def __init__(self, engine: Engine, door: Door, listeners: Listeners) -> None:
        self._engine = engine
        self._door = door
        self._listeners = listeners

    async def receive_table(self, connection: Connection, table: str) -> Response:
        answer = await self._take_json(connection, connection.name, table)
        return json_answer(answer, 202 if answer["run_ids"] else 200)

    async def ingest(self, request: Ingest) -> RowsAnswer:
        self._listeners.check_reachable("rows", request.connection)
        return await self._take_json(None, request.connection, request.table)

    async def receive_otlp(self, connection: Connection) -> Response:
        headers = request_headers()
        in_protobuf = media_type(headers).endswith("protobuf")
        async with self._door.content(connection, headers, sniff=True) as data:
            read = read_otlp_json
            if in_protobuf:
                # A first import takes long enough to make a schedule late.
                module = await trio.to_thread.run_sync(import_module, "triggerd.ingress.rows.otlp_protobuf")
                read = module.read_otlp_protobuf
            await self._take(connection.name, partial(read, data), _delivery_id(connection, headers))
        return Response(b"", content_type=PROTOBUF) if in_protobuf else json_answer({})

    async def _take_json(self, owner: Connection | None, connection: str | None, table: str) -> RowsAnswer:
        headers = request_headers()
        async with self._door.content(owner, headers, sniff=True) as data:
            text = decode_text(data, headers.get("content-type", ""))
            return await self._take(
                connection,
                lambda: (None if row is None else (table, row) for row in read_json_rows(text)),
                _delivery_id(owner, headers),
            )

    async def _take(self, connection: str | None, read: Reader, delivery_id: str | None) -> RowsAnswer:
        batch = Batch(self._engine, self._listeners.of("rows", connection), delivery_id)
        try:
            await batch.run(read)
        except InvalidValue as error:
            raise InvalidRequest(f"{error}; no row of this batch was taken") from None
        self._listeners.count("rows", connection, batch.rows, batch.matched_by_connection)
        return {"rows": batch.rows, "matched": batch.matched, "run_ids": batch.run_ids}


def _delivery_id(connection: Connection | None, headers: Headers) -> str | None:
    return Envelope(headers).delivery_id(scheme_of(connection), None) if connection else None
