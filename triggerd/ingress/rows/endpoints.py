"""The three ways in for rows: a table's URL, OTLP/HTTP, and the control socket."""

from functools import partial
from importlib import import_module

import trio
from quart import Response

from triggerd.engine.engine import Engine
from triggerd.host.web import json_answer
from triggerd.ingress.receiver import Receiver, request_headers
from triggerd.ingress.resends import Resends, Submission
from triggerd.ingress.rows.batch import Reader, RowBatch
from triggerd.ingress.rows.json_rows import read_json_rows
from triggerd.ingress.rows.otlp import read_otlp_json
from triggerd.ingress.rows.otlp_answers import in_protobuf, otlp_success
from triggerd.ingress.subscriptions import Subscriptions
from triggerd.model.bodies.charsets import decode_text
from triggerd.model.definitions.connection import Connection
from triggerd.model.errors import InvalidRequest, InvalidValue
from triggerd.model.requests import Ingest
from triggerd.model.schemes import scheme_of
from triggerd.model.wire import RowsAnswer


class Rows:
    def __init__(self, engine: Engine, receiver: Receiver, subscriptions: Subscriptions) -> None:
        self._resends = Resends(engine)
        self._receiver = receiver
        self._subscriptions = subscriptions

    async def receive_table(self, connection: Connection, table: str) -> Response:
        answer = await self._take_json(connection, connection.name, table, self._id(connection))
        return json_answer(answer, 202 if answer["run_ids"] else 200)

    async def ingest(self, request: Ingest) -> RowsAnswer:
        self._subscriptions.check_reachable("rows", request.connection)
        key = request_headers().get("idempotency-key")
        return await self._take_json(None, request.connection, request.table, key)

    async def receive_otlp(self, connection: Connection) -> Response:
        headers = request_headers()
        async with self._receiver.content(connection, headers, sniff=True) as data:
            read = read_otlp_json
            if in_protobuf(headers):
                # A first import takes long enough to make a schedule late.
                module = await trio.to_thread.run_sync(import_module, "triggerd.ingress.rows.otlp_protobuf")
                read = module.read_otlp_protobuf
            async with self._resends.submission(self._id(connection), connection.name, data) as submission:
                batch = await self._take(connection.name, partial(read, data), submission)
        return otlp_success(headers, batch.unreadable)

    async def _take_json(
        self, owner: Connection | None, connection: str | None, table: str, given_id: str | None
    ) -> RowsAnswer:
        headers = request_headers()
        async with (
            self._receiver.content(owner, headers, sniff=True) as data,
            self._resends.submission(given_id, f"{connection} {table}", data) as submission,
        ):
            text = decode_text(data, headers.get("content-type", ""))
            batch = await self._take(
                connection,
                lambda: (None if row is None else (table, row) for row in read_json_rows(text)),
                submission,
            )
        return {"rows": batch.rows, "matched": batch.matched, "run_ids": batch.run_ids}

    async def _take(self, connection: str | None, read: Reader, submission: Submission) -> RowBatch:
        batch = RowBatch(submission, self._subscriptions.of("rows", connection))
        try:
            await batch.run(read)
        except InvalidValue as error:
            raise InvalidRequest(f"{error}; no row of this batch was taken") from None
        self._subscriptions.count("rows", connection, batch.rows, batch.matched_by_connection)
        return batch

    def _id(self, connection: Connection) -> str | None:
        return self._receiver.envelope(connection, request_headers()).delivery_id(scheme_of(connection), None)
