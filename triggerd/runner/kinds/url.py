"""`url`: the run is one HTTP POST, and the reply is its output."""

import base64
import hashlib
import hmac
import time
from typing import Any

import msgspec

from triggerd import __version__
from triggerd.model.errors import CannotRun, InvalidValue
from triggerd.model.run import MAX_OUTPUT, Outcome, RetryAfter
from triggerd.model.signing import standard_key
from triggerd.model.units import format_duration, format_size
from triggerd.model.values import lookup, parse_json
from triggerd.outbound.http import client_for, retry_after
from triggerd.runner.attempt import Turn
from triggerd.runner.endings import reason_to_stop
from triggerd.runner.processes.environment import required_secret
from triggerd.runner.results import Result, as_summary, fits, outcome_of
from triggerd.runner.streams import Capture, last_line


async def run_url(turn: Turn) -> Outcome:
    stop = turn.attempt.stop
    while not (stopped := reason_to_stop(stop, turn.limit)):
        with stop.cancelling(turn.limit.deadline):
            return await _post(turn)
    return outcome_of(stopped, Result())


async def _post(turn: Turn) -> Outcome:
    order, idle_timeout = turn.attempt.order, turn.agent.idle_timeout
    client = await client_for(turn.agent.url or "", idle_timeout)
    import httpx

    body = msgspec.json.encode(
        {
            "run_id": order.run_id,
            "trigger": order.trigger,
            "prompt": turn.variables.get("prompt"),
            "input": turn.variables.get("input"),
        }
        | ({"conversation": order.conversation.key} if order.conversation else {})
    )
    reply, received, host = Capture(), 0, "the URL"
    try:
        url = httpx.URL(turn.agent.url or "")
        host = url.netloc.decode()  # the rest can hold a token
        async with client, client.stream("POST", url, content=body, headers=_headers(turn, body)) as response:
            async for chunk in response.aiter_raw():
                turn.attempt.log.write(chunk)
                reply.write(chunk)
                if (received := received + len(chunk)) > max(order.max_log, MAX_OUTPUT):
                    break
    except httpx.TimeoutException:
        return Outcome(
            status="timed_out", summary=f"nothing from {host} for {format_duration(idle_timeout or 0)}"
        )
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise CannotRun(f"the POST to {host} failed: {_cause(error)}") from None
    outcome = _outcome(response.status_code, f"{host} answered {response.status_code}", reply)
    if outcome.status == "failed" and (pause := retry_after(response.headers, time.time())):
        return msgspec.structs.replace(outcome, cause=RetryAfter(pause))
    return outcome


def _headers(turn: Turn, body: bytes) -> dict[str, str]:
    # The same for each attempt, so that a receiver can tell a retry from a new run.
    digest = hashlib.sha256(f"{turn.attempt.order.created_at} {turn.agent.name} ".encode() + body)
    message_id, timestamp = f"msg_{digest.hexdigest()[:32]}", str(int(time.time()))
    headers = {
        "Content-Type": "application/json",
        "Accept-Encoding": "identity",  # a compressed reply could grow past any bound
        "User-Agent": f"triggerd/{__version__}",
        "webhook-id": message_id,
        "webhook-timestamp": timestamp,
    }
    if name := turn.agent.secret_env:
        key = standard_key(required_secret(turn.attempt.order, name))
        signature = hmac.digest(key, f"{message_id}.{timestamp}.".encode() + body, "sha256")
        headers["webhook-signature"] = f"v1,{base64.b64encode(signature).decode()}"
    return headers


def _outcome(code: int, answered: str, reply: Capture) -> Outcome:
    output = None if reply.overflowed else _parsed(reply)
    if 300 <= code < 400:
        return Outcome(status="failed", summary=f"{answered}, a redirect; set `url` to the final address")
    if not 200 <= code < 300:
        said = last_line(b" ".join(bytes(reply.data[:2000]).split()))
        return Outcome(status="failed", summary=f"{answered}: {said}" if said else answered)
    if reply.overflowed or not fits(output):
        too_large = f"{answered}; the reply is over {format_size(MAX_OUTPUT)}, so it is only in the log"
        return Outcome(status="completed", summary=too_large)
    summary = lookup(output, ["summary"])
    summary = as_summary(summary) if isinstance(summary, str) and summary else answered
    return Outcome(status="completed", summary=summary, output=output)


def _parsed(reply: Capture) -> Any:
    try:
        return parse_json(bytes(reply.data), exact=True)
    except InvalidValue:
        return reply.data.decode(errors="replace") or None


def _cause(error: BaseException) -> str:
    """The words of the innermost error. Those of the outer ones are vague, or empty."""
    words = type(error).__name__
    inner: BaseException | None = error
    while inner:
        words = getattr(inner, "strerror", None) or str(inner) or words
        inner = (
            inner.exceptions[0]
            if isinstance(inner, BaseExceptionGroup)
            else inner.__cause__ or inner.__context__
        )
    return words
