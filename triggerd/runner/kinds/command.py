"""Runs a program under the contract that commands, gates, presets and handlers share."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext

import msgspec
import trio

from triggerd.logs.logs import LogWriter
from triggerd.logs.masking import DISTINCTIVE, Masker
from triggerd.model.errors import InvalidValue
from triggerd.model.run import Outcome
from triggerd.model.templates import as_text
from triggerd.model.values import SMALL
from triggerd.runner.attempt import Turn
from triggerd.runner.endings import Ending
from triggerd.runner.invocation import checked, command_line
from triggerd.runner.processes.exchange import BODY, INPUT, RESULT, Exchange
from triggerd.runner.processes.limits import Quota
from triggerd.runner.processes.spawning import Program, Sink
from triggerd.runner.results import Result, outcome_of, read_result
from triggerd.runner.run_socket import run_socket
from triggerd.runner.stop import Stop
from triggerd.runner.streams import Printed


async def run_command(turn: Turn) -> Outcome:
    printed = Printed(turn.attempt.log)
    argv = command_line(turn.agent.command or (), turn.agent.folder, turn.variables)
    ending, result = await run_program(turn, argv, printed.write)
    return outcome_of(ending, result, str(printed))


async def run_program(
    turn: Turn,
    argv: Sequence[str],
    output: Sink,
    errors: Sink | None = None,
    *,
    files: dict[str, bytes] | None = None,
    pass_fds: tuple[int, ...] = (),
    prepare: Callable[[Program, str], None] | None = None,
    stop: Stop | None = None,
    is_the_agent: bool = True,
) -> tuple[Ending, Result]:
    """`files` are put beside the input file, and `prepare` may adjust the program, given that folder."""
    attempt, agent = turn.attempt, turn.agent
    for position, argument in enumerate(argv):
        checked(argument, f"argument {position}")
    env = attempt.host.environments.of(attempt.order, agent, turn.variables, turn.account)
    if agent.sandbox:
        from triggerd.runner.sandbox.bubblewrap import SOCKET as SOCKET_INSIDE
        from triggerd.runner.sandbox.jobs import reduced_environment, run_sandboxed

        env = reduced_environment(turn, env)
    if attempt.order.body and attempt.order.body.size > SMALL:
        exchange, stdin = await trio.to_thread.run_sync(_hand_over, turn, files or {})
    else:
        exchange, stdin = _hand_over(turn, files or {})
    try:
        if "raw_body" in turn.variables:
            env[b"TRIGGERD_BODY"] = os.fsencode(f"{exchange.path}/{BODY}")
        env[b"TRIGGERD_INPUT"] = os.fsencode(f"{exchange.path}/{INPUT}")
        env[b"TRIGGERD_RESULT"] = os.fsencode(f"{exchange.path}/{RESULT}")
        if turn.conversation_dir:
            env[b"TRIGGERD_CONVERSATION_DIR"] = os.fsencode(turn.conversation_dir)
        env[b"PWD"] = os.fsencode(turn.cwd)
        program = Program(
            run_id=attempt.order.run_id,
            argv=argv,
            env=env,
            cwd=turn.cwd,
            account=turn.account,
            output=output,
            errors=errors,
            stdin=stdin,
            pass_fds=pass_fds,
            limit=turn.limit,
            idle_timeout=agent.idle_timeout,
            kill_grace=agent.kill_grace,
            leftovers=agent.leftovers or ("kill" if agent.preset else None),
            quota=Quota(agent.max_memory, agent.max_processes, agent.max_cpu),
            sandboxed=bool(agent.sandbox),
            waits_for_resources=not attempt.can_start_over,
            usage=attempt.usage,
            warn=attempt.warn,
        )
        needs_socket = agent.has_own_socket or attempt.order.agent.pool  # a worker has no control socket
        async with run_socket(turn, exchange) if needs_socket else nullcontext() as own_socket:
            if own_socket:
                env[b"TRIGGERD_SOCKET"] = os.fsencode(SOCKET_INSIDE if agent.sandbox else own_socket)
            if prepare:
                prepare(program, exchange.path)
            with _masking(program, attempt.order.masked) if attempt.masker else nullcontext():
                if agent.sandbox:
                    ending = await run_sandboxed(
                        turn,
                        agent.sandbox,
                        program,
                        stop or attempt.stop,
                        exchange.path,
                        own_socket,
                        is_the_agent=is_the_agent,
                    )
                else:
                    ending = await attempt.host.processes.run(program, stop or attempt.stop)
        return ending, _result(exchange, attempt.log)
    finally:
        await exchange.remove()


@contextmanager
def _masking(program: Program, secrets: list[str]) -> Iterator[None]:
    """Before a summary is cut from the output, or its two streams mix.

    A short secret is left to the log and the outcome, as here it could be a part of a CLI's JSON.
    """
    streams = []
    if masker := Masker(secrets, DISTINCTIVE):
        streams = [masker.stream(sink) for sink in (program.output, program.errors) if sink]
        program.output, program.errors = streams[0].write, streams[1].write if program.errors else None
    try:
        yield
    finally:
        for stream in streams:
            stream.flush()


def _hand_over(turn: Turn, files: dict[str, bytes]) -> tuple[Exchange, bytes]:
    """The job's files, and its standard input."""
    given, body = turn.variables.get("input"), turn.attempt.order.body
    files = dict(files)
    if "raw_body" in turn.variables:
        files[BODY] = bytes(body) if body else as_text(turn.variables["raw_body"]).encode()
    # A large body on one line is its own input, which spares the daemon a copy.
    as_sent = body and body.is_large_json and given is body.value and b"\n" not in files[BODY]
    files[INPUT] = files[BODY] if as_sent else msgspec.json.encode(given)
    stdin = b"" if given is None else files[INPUT]
    if turn.prompt is not None:
        stdin = turn.prompt.encode(errors="replace")
    return turn.attempt.host.exchanges.create(files, turn.account), stdin


def _result(exchange: Exchange, log: LogWriter) -> Result:
    data = b""
    try:
        data = exchange.result()
        result = read_result(data) if data.strip() else Result()
    except InvalidValue as error:
        result = Result(
            failure=f"the result file ($TRIGGERD_RESULT) cannot be used: {error}; "
            'write a small JSON object such as {"summary": "done"}'
        )
    if result.failure:
        log.note(result.failure)
        log.write(data)
    return result
