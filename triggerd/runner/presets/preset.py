"""`preset`: a coding agent's CLI, run headless. Each has a reader for what it prints."""

from dataclasses import asdict, replace

from triggerd.model.run import Outcome
from triggerd.model.values import to_json
from triggerd.runner.attempt import Turn
from triggerd.runner.endings import Exited
from triggerd.runner.invocation import argv_of, defused, prompt_of
from triggerd.runner.kinds.command import run_program
from triggerd.runner.presets.documents import Documents
from triggerd.runner.presets.readers import Claude, Codex, Gemini, OpenCode, Reader
from triggerd.runner.results import Result, fits, outcome_of
from triggerd.runner.streams import Printed

_READERS: dict[str | None, type[Reader]] = {
    "claude": Claude,
    "codex": Codex,
    "gemini": Gemini,
    "opencode": OpenCode,
}


async def run_preset(turn: Turn) -> Outcome:
    name, printed = turn.agent.preset, Printed(turn.attempt.log)
    if name == "gemini":
        turn = replace(turn, prompt=_for_gemini(turn))
    reader = _READERS[name](turn.attempt.step)
    output, errors = Documents(printed.write, reader.read), Documents(printed.write, reader.read_error)
    ending, written = await run_program(
        turn, argv_of(turn.agent, turn.variables) or (), output.write, errors.write
    )
    output.close()
    errors.close()

    result = _merged(reader.result, written)
    if isinstance(ending, Exited) and not result.failure:
        said = f": {printed}" if str(printed) else ""
        if ending.code:
            result.failure = f"{name} {ending}{said}"
        elif not reader.has_result:
            result.failure = f"{name} printed no result that could be read (see the log){said}"
    return outcome_of(ending, result, str(printed))


def _merged(printed: Result, written: Result) -> Result:
    """The agent, or a wrapper around it, may also have written the result file. That has the last word."""
    answer = printed.summary if printed.output is None else printed.output
    printed.output = answer if fits(answer) else None
    return replace(printed, **{name: value for name, value in asdict(written).items() if value is not None})


def _for_gemini(turn: Turn) -> str:
    variables, template = turn.variables | {"prompt": None}, turn.attempt.order.prompt
    if turn.prompt is not None:
        return defused(template or "", lambda marked: prompt_of(template and marked, variables) or "")
    return defused("", lambda _: "" if variables.get("input") is None else to_json(variables["input"]))
