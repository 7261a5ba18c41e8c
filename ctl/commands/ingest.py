"""`ingest`: standard input as rows of a table."""

from __future__ import annotations

import os
import select
import signal
import sys
import time
from collections import deque
from typing import TYPE_CHECKING, Any

import click

from ctl.display.spans import DIM, Span
from ctl.documents import Line
from ctl.failures import complain
from ctl.lines import MAX_LINE, batches
from ctl.reading import Encoding
from ctl.session import DONE, REFUSED, Session, command
from triggerd.client import ApiError, ClientError, ConnectionLost, NoDaemon
from triggerd.model.errors import InvalidValue
from triggerd.model.text import plural
from triggerd.model.units import format_duration, format_size, parse_duration
from triggerd.model.values import parse_json, to_json

if TYPE_CHECKING:
    from triggerd.model.wire import RowsAnswer

_MAX_RUN_IDS = 1000
_FIRST_DELAY, _LONGEST_DELAY = 0.05, 1.0

Row = tuple[int, str]  # the number of its line, and its JSON


@command()
@click.argument("table")
@click.option("--connection", metavar="NAME", help="Which rows connection, if there are several.")
@click.option(
    "--retry-for",
    default="2m",
    show_default=True,
    metavar="DURATION",
    help="How long to wait for a daemon that has gone away or cannot store.",
)
@click.option(
    "--encoding", type=Encoding(), metavar="NAME", help="That of the input, if not UTF-8 or UTF-16."
)
def ingest(session: Session, table: str, connection: str | None, retry_for: str, encoding: str | None) -> int:
    """Stream standard input to row triggers.

    A JSON object is a row and a list of them is several, on one line or indented. Any other line
    becomes {"body": "the line"}.

    \b
      journalctl -f -o json | triggerctl ingest journal
    """
    try:
        patience = parse_duration(retry_for)
    except InvalidValue as error:
        raise click.BadParameter(str(error), param_hint="--retry-for") from None
    # A wrong name or socket should show now, and not when the first line comes, hours later.
    session.client.ingest(table, b"", connection=connection)
    if sys.stdin.isatty():
        session.err.say(Span("Reading lines from the terminal. Ctrl-D ends.", DIM))
    stop = _stop_signals()
    shipper = Shipper(session, table, connection, patience, stop)
    for batch in batches(
        sys.stdin.fileno(), stop, lambda text: session.err.say(f"Warning: {text}"), encoding
    ):
        shipper.ship(batch)
    totals = shipper.totals
    if not session.as_json(totals):
        session.out.say(f"Sent {plural(totals['rows'], 'row')} to {table}; {totals['matched']:,} matched.")
    return REFUSED if shipper.left_out else DONE


def _stop_signals() -> int:
    """A descriptor that a first SIGINT or SIGTERM makes readable, so that what was read is still sent."""
    readable, writable = os.pipe()

    def stop(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        os.write(writable, b".")

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    return readable


def rows_of(line: str) -> list[dict[str, Any]]:
    if line.lstrip().startswith(("{", "[")):
        try:
            value = parse_json(line, exact=True)
        except InvalidValue:
            return [{"body": line}]
        rows = value if isinstance(value, list) else [value]
        if rows and all(isinstance(row, dict) for row in rows):
            return rows
    return [{"body": line}]


class Shipper:
    def __init__(
        self, session: Session, table: str, connection: str | None, patience: float, stop: int
    ) -> None:
        self._session = session
        self._table = table
        self._connection = connection
        self._patience = patience
        self._stop = stop
        self.totals: RowsAnswer = {"rows": 0, "matched": 0, "run_ids": []}
        self.left_out = 0
        self._warned = False

    def ship(self, batch: list[Line]) -> None:
        rows: list[Row] = []
        for number, line in batch:
            if line is None:
                self._leave_out(number, f"it is longer than {format_size(MAX_LINE)}")
            else:
                found = rows_of(line)
                if not self._warned and line.startswith(('{"', '[{"')) and found == [{"body": line}]:
                    self._warned = True
                    self._session.err.say(
                        f"Warning: Line {number:,} is not valid JSON. Such lines are sent as text."
                    )
                rows += ((number, to_json(row)) for row in found)
        parts = deque([rows] if rows else [])
        while parts:
            part = parts.popleft()
            try:
                self._count(self._post(part))
            except ClientError as error:
                if not (isinstance(error, ApiError) and error.status == 413):
                    self._session.err.say(f"Line {part[0][0]:,} and those after it were not accepted.")
                    raise
                if half := len(part) // 2:
                    parts.extendleft([part[half:], part[:half]])
                else:
                    self._leave_out(part[0][0], error.message)

    def _post(self, rows: list[Row]) -> RowsAnswer:
        """Nothing more is read meanwhile, so the pipe holds the writer back and no line is dropped."""
        body = "\n".join(row for _, row in rows).encode()
        key = os.urandom(16).hex()  # so that another try fires only what this one did not
        deadline, delay = None, _FIRST_DELAY
        while True:
            try:
                return self._session.client.ingest(
                    self._table, body, connection=self._connection, idempotency_key=key
                )
            except (NoDaemon, ConnectionLost, ApiError) as error:
                if isinstance(error, ApiError) and error.status not in (408, 429, 503):
                    raise
                if deadline is None:
                    deadline = time.monotonic() + self._patience
                    self._session.err.say(
                        f"Trying again for up to {format_duration(self._patience)}: {error}"
                    )
                if time.monotonic() >= deadline or select.select([self._stop], [], [], delay)[0]:
                    raise
                delay = min(delay * 2, _LONGEST_DELAY)

    def _count(self, answer: RowsAnswer) -> None:
        self.totals["rows"] += answer["rows"]
        self.totals["matched"] += answer["matched"]
        self.totals["run_ids"] = (self.totals["run_ids"] + answer["run_ids"])[-_MAX_RUN_IDS:]

    def _leave_out(self, number: int, reason: str) -> None:
        self.left_out += 1
        complain(self._session.err, f"line {number:,} was left out: {reason}")
