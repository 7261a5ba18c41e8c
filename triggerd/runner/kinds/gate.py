"""The cheap command that decides whether a run goes on."""

from dataclasses import replace

from triggerd.model.definitions.keys import Command
from triggerd.model.errors import CannotRun
from triggerd.model.run import MAX_OUTPUT, Outcome
from triggerd.model.units import format_size
from triggerd.runner.attempt import Turn
from triggerd.runner.endings import Stopped
from triggerd.runner.invocation import command_line
from triggerd.runner.kinds.command import run_program
from triggerd.runner.streams import Capture, last_line

DEFAULT_TIMEOUT = 60.0


async def pass_gate(turn: Turn, gate: Command) -> str | Outcome:
    """What the gate printed if the run may go on, else how the run ends."""
    output, errors = Capture(), Capture()
    turn = replace(turn, limit=turn.limit.within(turn.agent.timeout or DEFAULT_TIMEOUT))
    argv = command_line(gate, turn.agent.folder, turn.variables)
    try:
        ending, _ = await run_program(turn, argv, output.write, errors.write, is_the_agent=False)
    except CannotRun as error:
        raise CannotRun(f"gate: {error}") from None
    if not isinstance(ending, Stopped) and ending.code == 0 and not output.overflowed:
        return output.text

    printed = bytes(output.data + errors.data)
    turn.attempt.log.write(printed)
    if isinstance(ending, Stopped):
        summary = f"gate: {ending}" if ending.status == "timed_out" else ending.summary
        return Outcome(status=ending.status, summary=summary)
    if ending.code == 0:
        raise CannotRun(f"the gate printed more than {format_size(MAX_OUTPUT)}; have it save that to a file")
    said = f": {words}" if (words := last_line(bytes(errors.data)) or last_line(printed)) else ""
    if ending.code == 1:
        return Outcome(status="skipped", reason="gate", summary=f"the gate said no (exit code 1){said}")
    return Outcome(status="failed", exit_code=ending.code, summary=f"the gate failed, {ending}{said}")
