"""Runs a program under the contract that commands, gates, presets and handlers share."""

import os
from collections.abc import Sequence
from typing import Any

import msgspec

from triggerd.agents.endings import Ending
from triggerd.agents.exchange import INPUT, RESULT, Exchange
from triggerd.agents.invocation import argv_of, checked
from triggerd.agents.logs import LogWriter
from triggerd.agents.process import Launch, Sink
from triggerd.agents.reports import Report, outcome_of, read_result
from triggerd.agents.streams import Printed
from triggerd.agents.task import Task
from triggerd.model.errors import InvalidValue
from triggerd.model.run import Outcome


async def run_command(task: Task) -> Outcome:
    printed = Printed(task.attempt.log)
    ending, report = await run_program(task, argv_of(task.agent, task.variables) or (), printed.write)
    return outcome_of(ending, report, str(printed))


async def run_program(
    task: Task,
    argv: Sequence[str],
    output: Sink,
    errors: Sink | None = None,
    *,
    files: dict[str, bytes] | None = None,
    pass_fds: tuple[int, ...] = (),
) -> tuple[Ending, Report]:
    """`files` are put beside the input file."""
    attempt, agent = task.attempt, task.agent
    for position, argument in enumerate(argv):
        checked(argument, f"argument {position}")
    env = attempt.host.environments.of(attempt.job, agent, task.variables, task.account)
    given: Any = task.variables.get("input")
    as_json = msgspec.json.encode(given)
    stdin = b"" if given is None else as_json
    exchange = attempt.host.exchanges.create({INPUT: as_json, **(files or {})}, task.account)
    try:
        env[b"TRIGGERD_INPUT"] = os.fsencode(f"{exchange.path}/{INPUT}")
        env[b"TRIGGERD_RESULT"] = os.fsencode(f"{exchange.path}/{RESULT}")
        env[b"PWD"] = os.fsencode(task.cwd)
        launch = Launch(
            run_id=attempt.job.run.id,
            argv=argv,
            env=env,
            cwd=task.cwd,
            account=task.account,
            output=output,
            errors=errors,
            stdin=stdin if task.prompt is None else task.prompt.encode(errors="replace"),
            pass_fds=pass_fds,
            limit=task.limit,
            idle_timeout=agent.idle_timeout,
            kill_grace=agent.kill_grace,
        )
        ending = await attempt.host.processes.run(launch, attempt.job.stop)
        return ending, _report(exchange, attempt.log)
    finally:
        await exchange.remove()


def _report(exchange: Exchange, log: LogWriter) -> Report:
    data = b""
    try:
        data = exchange.result()
        report = read_result(data) if data.strip() else Report()
    except InvalidValue as error:
        report = Report(
            failure=f"the result file ($TRIGGERD_RESULT) cannot be used: {error}; "
            'write a small JSON object such as {"summary": "done"}'
        )
    if report.failure:
        log.note(report.failure)
        log.write(data)
    return report
