"""Runs one batch of rows past the triggers."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from fnmatch import fnmatchcase

import trio

from triggerd.ingress.refusals import QueueFull
from triggerd.ingress.resends import Submission
from triggerd.ingress.rows.json_rows import Item, Row, Unreadable
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.fire import Fire, Payload
from triggerd.model.predicates import compile_predicate

Reader = Callable[[], Iterator[Item]]  # raises InvalidValue if the batch cannot be taken

FIRES_PER_COMMIT = 100
_WORK, _REST = 0.010, 0.001


class Pace:
    """Cuts long work into slices. A thread would be no help, because the work holds the GIL.

    The rest is a real sleep: a checkpoint gives other tasks one step each, and starting a run takes many.
    """

    def __init__(self) -> None:
        self._until = time.monotonic() + _WORK

    def is_due(self) -> bool:
        return time.monotonic() > self._until

    async def rest(self) -> None:
        await trio.sleep(_REST)
        self._until = time.monotonic() + _WORK


class RowBatch:
    def __init__(self, submission: Submission, triggers: list[Trigger]) -> None:
        self.rows = 0
        self.unreadable = 0
        self.matched = 0
        self.matched_by_connection: Counter[str | None] = Counter()
        self.run_ids: list[int] = []
        self._submission = submission
        self._triggers = triggers
        self._pending: list[tuple[Trigger, Fire]] = []
        self._cooling: set[str] = set()  # triggers that would ignore any further row of this batch
        self._full: set[str] = set()  # triggers that must be sent the rest again

    async def run(self, read: Reader) -> None:
        """Nothing fires until the whole batch is known to be readable."""
        pace, proofread, current = Pace(), False, None
        tests: list[tuple[Trigger, Callable[[Row], bool]]] = []
        for item in read():
            if pace.is_due():
                await pace.rest()
            if item is None:
                continue
            if isinstance(item, Unreadable):
                self.unreadable += 1
                continue
            table, row = item
            if table != current:
                current, tests = table, self._tests_for(table)
            self.rows += 1
            if matching := [trigger for trigger, matches in tests if matches(row)]:
                self._note(table, row, matching)
                if len(self._pending) >= FIRES_PER_COMMIT:
                    if not proofread:  # reading twice is the price of not holding every match in memory
                        await _read_through(read, pace)
                        proofread = True
                    await self._fire_pending()
        await self._fire_pending()
        if self._full:  # only now, so that one full queue keeps no row from the other triggers
            raise QueueFull

    def _tests_for(self, table: str) -> list[tuple[Trigger, Callable[[Row], bool]]]:
        return [
            (trigger, compile_predicate(trigger.predicate or "true").matches)
            for trigger in self._triggers
            if fnmatchcase(table, trigger.table_name or "*")
        ]

    def _note(self, table: str, row: Row, matching: list[Trigger]) -> None:
        self.matched += 1
        for connection in {trigger.listens_to for trigger in matching}:
            self.matched_by_connection[connection] += 1
        for trigger in matching:
            if trigger.slug in self._cooling or trigger.slug in self._full:
                continue
            payload = Payload(input=row, input_name="row", context={"table": table})
            delivery_id = f"{self._submission.id}:{self.rows}"
            self._pending.append((trigger, Fire(source="row", payload=payload, delivery_id=delivery_id)))
            if _cools_at_once(trigger) and not (trigger.filter or trigger.dedupe_key):
                self._cooling.add(trigger.slug)

    async def _fire_pending(self) -> None:
        pairs, self._pending = self._pending, []
        receipts = await self._submission.fire_all(pairs)
        for (trigger, _), receipt in zip(pairs, receipts, strict=True):
            admitted = receipt.status in ("fired", "queued")
            if admitted and receipt.run_id is not None:
                self.run_ids.append(receipt.run_id)
            if _cools_at_once(trigger) and (admitted or receipt.reason == "cooldown"):
                self._cooling.add(trigger.slug)
            if receipt.reason == "queue_full":
                self._full.add(trigger.slug)


def _cools_at_once(trigger: Trigger) -> bool:
    """A debounced fire only meets the cooldown when its wait ends."""
    return bool(trigger.cooldown_period) and not trigger.debounce


async def _read_through(read: Reader, pace: Pace) -> None:
    for _ in read():
        if pace.is_due():
            await pace.rest()
