"""Sends jobs' output to the daemon. Each order's stays in a capped file here until the daemon has all of it."""

import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import trio

from triggerd.logs.logfile import LogFile
from triggerd.logs.logs import LogWriter
from triggerd.runner.links.messages import Message, Output, Written, encode
from triggerd.runner.links.nats.frames import FRAME

GATHER = 0.05  # seconds; a job that prints without pause must not cost the broker a sync for each line
PATIENCE = 3.0  # that an outcome waits for its log to get further
_PIECE = FRAME // 4 * 3  # which base64 makes a frame
_TAIL = 2**16  # an end this short travels with the outcome


@dataclass(slots=True)
class _Progress:
    closed: bool = False
    sent: int = 0
    written: int = 0  # by the daemon
    advanced: trio.Event = field(default_factory=trio.Event)


class LogShipper:
    def __init__(self, folder: Path, post: Callable[[Message], None]) -> None:
        """`post` goes the way that reports do. The files that are there already are a dead worker's."""
        folder.mkdir(mode=0o700, exist_ok=True)
        self._folder, self._post = folder, post
        self.logs = {path.stem: _Progress(closed=True) for path in sorted(folder.glob("*.log"))}
        self._unsent: dict[str, None] = {}  # in turn
        self._grown = trio.Event()
        self._resume_at = 0.0
        self._sending = False

    @property
    def is_idle(self) -> bool:
        return not self._unsent and not self._sending

    def writer(self, order_id: str, attempt: int, allowance: int) -> LogWriter:
        self.logs[order_id] = _Progress()
        return LogWriter(self._stem(order_id), attempt, allowance, partial(self._note_growth, order_id))

    async def finish(self, order_id: str) -> None:
        """Called before the outcome is told, so that whoever follows the run sees its log to the end."""
        progress, end = self.logs[order_id], self._end(order_id)
        while end - progress.written > _TAIL:
            progress.advanced = trio.Event()
            with trio.move_on_after(PATIENCE) as waiting:
                await progress.advanced.wait()
            if waiting.cancelled_caught:
                break
        progress.closed = True
        self._send_tail(order_id)

    def rewind(self) -> None:
        """The broker may have lost whatever the daemon has not confirmed."""
        for order_id, progress in list(self.logs.items()):
            progress.sent = progress.written
            self._note_growth(order_id)
            if progress.closed:
                self._send_tail(order_id)

    def confirm(self, written: Written) -> None:
        if (progress := self.logs.get(written.order_id)) is None:
            return
        if written.again:
            progress.sent = progress.written = written.position
            self._resume_at = trio.current_time() + 1  # the daemon's disk may be full
            self._note_growth(written.order_id)
        elif written.position > progress.written:
            progress.sent, progress.written = max(progress.sent, written.position), written.position
            progress.advanced.set()
            self._remove_if_done(written.order_id)

    async def serve(self, publish: Callable[[bytes], Awaitable[None]]) -> None:
        """`publish` returns once the broker has stored it."""
        while True:
            await self._grown.wait()
            await trio.sleep_until(max(trio.current_time() + GATHER, self._resume_at))
            self._grown, self._sending = trio.Event(), True
            try:
                while frame := self._next_frame():
                    await publish(frame)
                    if len(frame) < _PIECE or trio.current_time() < self._resume_at:
                        break
            finally:
                self._sending = False
            if self._unsent:
                self._grown.set()

    def _next_frame(self) -> bytes:
        parts, room = [], _PIECE
        while self._unsent and room > 0:
            del self._unsent[order_id := next(iter(self._unsent))]
            if output := self._read(order_id, self.logs[order_id].sent, room):
                self.logs[order_id].sent = output.position + len(output.data)
                self._unsent[order_id] = None
                parts.append(encode(output))
                room -= len(output.data) + 200
        return b"".join(parts)

    def _send_tail(self, order_id: str) -> None:
        progress = self.logs[order_id]
        if self._end(order_id) - (position := progress.written) <= _TAIL:
            while output := self._read(order_id, position, _TAIL):
                self._post(output)
                position = progress.sent = output.position + len(output.data)
            self._unsent.pop(order_id, None)
        self._remove_if_done(order_id)

    def _remove_if_done(self, order_id: str) -> None:
        progress = self.logs[order_id]
        if progress.closed and progress.written >= self._end(order_id):
            del self.logs[order_id]
            self._unsent.pop(order_id, None)
            with suppress(OSError):  # there is no tail without a head
                os.unlink(f"{self._stem(order_id)}.log")
                os.unlink(f"{self._stem(order_id)}.tail")

    def _note_growth(self, order_id: str) -> None:
        if order_id in self.logs:
            self._unsent[order_id] = None
            self._grown.set()

    def _read(self, order_id: str, position: int, most: int) -> Output | None:
        with suppress(OSError), LogFile(self._stem(order_id), os.O_RDONLY) as file:
            cut = 0
            if file.head_size <= position < file.tail_start:
                position, cut = file.tail_start, file.tail_start - file.head_size
            if data := file.read(position, most):
                return Output(order_id, position, data, cut)
        return None

    def _end(self, order_id: str) -> int:
        with suppress(OSError), LogFile(self._stem(order_id), os.O_RDONLY) as file:
            return file.end
        return 0

    def _stem(self, order_id: str) -> str:
        return f"{self._folder}/{order_id}"
