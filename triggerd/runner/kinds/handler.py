"""`handler`: a Python function, called in a process of its own, which talks back over a socket pair."""

import os
import pkgutil
import socket
import sys
from contextlib import suppress
from functools import cache
from typing import Any

import msgspec
import trio

import triggerd
from triggerd.model.definitions.grant import without_results
from triggerd.model.errors import CannotRun, InvalidValue, TriggerdError
from triggerd.model.run import Outcome
from triggerd.model.units import format_size
from triggerd.model.values import parse_json
from triggerd.runner.attempt import Turn
from triggerd.runner.kinds.command import run_program
from triggerd.runner.processes.spawning import CannotExecute
from triggerd.runner.results import outcome_of
from triggerd.runner.streams import Printed

# The working folder comes off the path first, or a json.py in a workspace would stand in for the real one.
_BOOT = (
    "import os,sys;sys.path[:]=filter(None,sys.path);"
    "p=os.path.dirname(os.environ['TRIGGERD_INPUT'])+'/triggerd_handler.py';"
    "exec(compile(open(p).read(),p,'exec'))"
)


@cache
def _child_source() -> bytes:
    return pkgutil.get_data("triggerd.runner.kinds", "handler_child.py") or b""


async def run_handler(turn: Turn) -> Outcome:
    ours, theirs = socket.socketpair()
    with theirs, trio.socket.from_stdlib_socket(ours) as channel:
        failure = None
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_serve, trio.SocketStream(channel), turn)
            try:
                outcome = await _call(turn, theirs.fileno())
            except (CannotRun, OSError) as error:  # the nursery would wrap it in a group
                failure = error
            nursery.cancel_scope.cancel()
    if failure:
        raise failure
    return outcome


async def _call(turn: Turn, channel: int) -> Outcome:
    order, printed = turn.attempt.order, Printed(turn.attempt.log)
    call = {
        "handler": turn.agent.handler,
        "folder": os.path.abspath(turn.agent.folder),
        "prompt": turn.variables.get("prompt"),
        "run_id": order.run_id,
        "trigger": order.trigger,
        "channel": channel,
        # The single executable file has these two where a new Python would not look.
        "packages": [os.path.dirname(package.__path__[0]) for package in (triggerd, trio)],
    }
    files = {"triggerd_handler.py": _child_source(), "call.json": msgspec.json.encode(call)}

    async def under(python: str) -> Outcome:
        argv = [python, "-uB", "-c", _BOOT]
        ending, result = await run_program(turn, argv, printed.write, files=files, pass_fds=(channel,))
        return outcome_of(ending, result, str(printed))

    try:
        return await under(sys.executable)
    except CannotExecute:  # the daemon's Python can be in a folder that is closed to the job's user
        return await under("python3")


async def _serve(channel: trio.SocketStream, turn: Turn) -> None:
    """One JSON line asks and one answers, in turn."""
    limit = turn.attempt.order.max_body
    request, size = bytearray(), 0
    with suppress(trio.BrokenResourceError):
        async for chunk in channel:
            size += len(chunk)
            if size <= limit:
                request += chunk
            if chunk.endswith(b"\n"):
                too_large = {
                    "error": f"that is more than max_body ({format_size(limit)}); pass a file's path"
                }
                answer = too_large if size > limit else await _answer(bytes(request), turn)
                await channel.send_all(msgspec.json.encode(answer) + b"\n")
                request, size = bytearray(), 0


async def _answer(request: bytes, turn: Turn) -> dict[str, Any]:
    attempt = turn.attempt
    try:
        match parse_json(request):
            case {"step": str(name), "data": dict(data)}:
                attempt.step(name, data)
                return {}
            case {"invoke": str(slug), "input": given} if turn.agent.has_own_socket:
                turn.agent.grant.check_fire(slug)
                run = await attempt.channel.invoke(slug, given)
                return {"run": run if run["parent_id"] == attempt.order.run_id else without_results(run)}
            case {"invoke": str(slug), "input": given}:
                return {"run": await attempt.channel.invoke(slug, given)}
    except (InvalidValue, TriggerdError) as error:
        return {"error": str(error)}
    return {"error": "ctx.invoke takes a trigger's slug and an input"}
