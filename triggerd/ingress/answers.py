"""What a webhook's sender is told of its delivery."""

from typing import Any

import trio
from quart import Response

from triggerd.engine.engine import Engine, Receipt
from triggerd.host.web import json_answer, text_answer, until_disconnect
from triggerd.ingress.headers import Headers
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.errors import NotFound, Unavailable
from triggerd.model.run import Run
from triggerd.model.schemes import SCHEMES, scheme_of
from triggerd.model.templates import as_text

RESULT_WAIT = 30.0
# An answer that is not JSON says the same in these headers.
RECEIPT_HEADERS = {"status": "Triggerd-Status", "run_id": "Triggerd-Run-Id", "reason": "Triggerd-Reason"}


def longest_wait(trigger: Trigger, headers: Headers) -> float:
    """Seconds from a request's start, which leave its answer time to arrive before the sender gives up."""
    patience = scheme_of(trigger).patience
    if patience is None and "x-github-delivery" in headers:
        patience = SCHEMES["github"].patience
    return max(0.7 * patience, patience - 2) if patience else RESULT_WAIT


async def answer_delivery(
    engine: Engine, trigger: Trigger, receipt: Receipt, deadline: float, *, shown_to_a_person: bool
) -> Response:
    """Slack and Twilio act on whatever they are answered, so an acknowledgement to them must be empty."""
    said: dict[str, Any] = {"status": receipt.status, "run_id": receipt.run_id}
    if receipt.reason:
        said["reason"] = receipt.reason
    status = scheme_of(trigger).stored_status if receipt.status in ("fired", "queued") else 200
    run = None
    if trigger.respond != "ack" and receipt.run_id is not None and receipt.status != "skipped":
        run = await _ended(engine, receipt.run_id, deadline)
    if trigger.respond == "output" and run:
        answer = await _output(engine, run, for_slack=trigger.scheme == "slack")
    elif run:
        return json_answer(
            said | {"run_status": run.status, "summary": run.summary, "output": run.output}, status
        )
    elif trigger.respond == "output" or shown_to_a_person:
        answer = text_answer("", status)
    else:
        return json_answer(said, status)
    answer.headers.update({RECEIPT_HEADERS[key]: str(value) for key, value in said.items() if value})
    return answer


async def _ended(engine: Engine, run_id: int, deadline: float) -> Run | None:
    async with until_disconnect():
        with trio.move_on_at(deadline):
            try:
                return await engine.ended(run_id)
            except (NotFound, Unavailable):  # it has been pruned, or the daemon is stopping
                return None
    return None


async def _output(engine: Engine, run: Run, *, for_slack: bool) -> Response:
    """The `output` that the job gave, or else what its last attempt printed."""
    if run.output is not None:
        data = as_text(run.output).encode()
    else:
        data = b"".join([chunk async for chunk in engine.logs.read(run.id, 0, None)])
        if run.attempt > 1:
            _, marker, last = data.partition(b"--- attempt %d ---\n" % run.attempt)
            data = last if marker else b""
    if for_slack:  # which shows nothing of an error's answer, and would let the text ping a channel
        return text_answer(data.replace(b"&", b"&amp;").replace(b"<", b"&lt;").replace(b">", b"&gt;"))
    return text_answer(data, 200 if run.status in ("completed", "skipped") else 500)
