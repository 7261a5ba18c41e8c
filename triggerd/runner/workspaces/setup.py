"""`setup`: the command that makes a new workspace ready for the agent."""

from dataclasses import replace

from triggerd.model.definitions.keys import Command
from triggerd.model.errors import CannotRun
from triggerd.model.run import Outcome
from triggerd.runner.attempt import Turn
from triggerd.runner.endings import Stopped
from triggerd.runner.invocation import command_line
from triggerd.runner.kinds.command import run_program
from triggerd.runner.streams import Printed


async def set_up(turn: Turn, setup: Command) -> Outcome | None:
    """How the run ends, if the agent cannot start."""
    printed = Printed(turn.attempt.log)
    argv = command_line(setup, turn.agent.folder, turn.variables)
    try:
        ending, _ = await run_program(replace(turn, prompt=None), argv, printed.write, is_the_agent=False)
    except CannotRun as error:
        raise CannotRun(f"setup: {error}") from None
    if isinstance(ending, Stopped):
        summary = f"setup: {ending}" if ending.status == "timed_out" else ending.summary
        return Outcome(status=ending.status, summary=summary)
    if ending.code == 0:
        return None
    said = f": {printed}" if str(printed) else ""
    return Outcome(status="failed", exit_code=ending.code, summary=f"setup failed, {ending}{said}")
