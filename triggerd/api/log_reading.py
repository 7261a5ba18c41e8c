"""A run's log as it is answered: raw or as a transcript, plain or in frames that can be taken up again."""

from collections.abc import AsyncIterator
from contextlib import aclosing

from triggerd.engine.engine import Engine
from triggerd.model.requests import ReadLog


async def log_chunks(engine: Engine, run_id: int, query: ReadLog, *, framed: bool) -> AsyncIterator[bytes]:
    with engine.activity.watch(run_id) as watch:
        run = await engine.db.read(lambda tables: tables.runs.get(run_id))
        ended = watch.over if query.follow and run and not run.ended else None
        text = _Text(query) if query.format == "text" else None
        if text:  # a transcript can only be made from the start
            pieces = engine.logs.pieces(run_id, 0, ended)
        elif query.position is None:
            pieces = engine.logs.pieces(run_id, query.offset, ended)
        else:
            pieces = engine.logs.pieces(run_id, query.position, ended, exact=True)
        position = query.position or 0
        async with aclosing(pieces):
            async for chunk, after in pieces:
                data, position = text.feed(chunk, after) if text else chunk, max(after, position)
                if framed or data:
                    yield _frame(data, position) if framed else data
        if (
            framed and ended is not None and not watch.run
        ):  # the daemon is stopping, and the next one has the rest
            return
        run = watch.run or run
        last = text.close(run.cost_usd if run and run.ended else None) if text else b""
        if framed or last:
            yield _frame(last, position) + b"end\n" if framed else last


def _frame(data: bytes, position: int) -> bytes:
    return b"%d %d\n%b" % (position, len(data), data)


class _Text:
    """A transcript, less what `offset` skips and what the log up to `position` has already given."""

    def __init__(self, query: ReadLog) -> None:
        from triggerd.runner.presets.transcript import Transcript

        self._transcript = Transcript(escapes=query.escapes)
        self._skipped, self._seen = query.offset, query.position or 0

    def feed(self, chunk: bytes, position: int) -> bytes:
        if self._seen:
            old = max(len(chunk) - max(position - self._seen, 0), 0)
            self._seen = self._seen if position < self._seen else 0
            self._unskipped(self._transcript.feed(chunk[:old]))
            chunk = chunk[old:]
        return self._unskipped(self._transcript.feed(chunk))

    def close(self, cost_usd: float | None) -> bytes:
        return self._unskipped(self._transcript.close(cost_usd))

    def _unskipped(self, text: bytes) -> bytes:
        skipped, self._skipped = self._skipped, max(self._skipped - len(text), 0)
        return text[skipped:]
