"""`preset`: a coding agent's CLI, run headless. Each has a reader for what it prints."""

from dataclasses import asdict, replace

from triggerd.agents.command import run_program
from triggerd.agents.endings import Exited
from triggerd.agents.invocation import argv_of, defused, prompt_of
from triggerd.agents.presets.documents import Documents
from triggerd.agents.presets.readers import Claude, Codex, Gemini, OpenCode, Reader
from triggerd.agents.reports import Report, fits, outcome_of
from triggerd.agents.streams import Printed
from triggerd.agents.task import Task
from triggerd.model.run import Outcome
from triggerd.model.values import to_json

_READERS: dict[str | None, type[Reader]] = {
    "claude": Claude,
    "codex": Codex,
    "gemini": Gemini,
    "opencode": OpenCode,
}


async def run_preset(task: Task) -> Outcome:
    name, printed = task.agent.preset, Printed(task.attempt.log)
    if name == "gemini":
        task = replace(task, prompt=_for_gemini(task))
    reader = _READERS[name](task.attempt.step)
    output, errors = Documents(printed.write, reader.read), Documents(printed.write, reader.read_error)
    ending, written = await run_program(
        task, argv_of(task.agent, task.variables) or (), output.write, errors.write
    )
    output.close()
    errors.close()

    report = _merged(reader.report, written)
    if isinstance(ending, Exited) and not report.failure:
        said = f": {printed}" if str(printed) else ""
        if ending.code:
            report.failure = f"{name} {ending}{said}"
        elif not reader.has_result:
            report.failure = f"{name} printed no result that could be read (see the log){said}"
    return outcome_of(ending, report, str(printed))


def _merged(printed: Report, written: Report) -> Report:
    """The agent, or a wrapper around it, may also have written the result file. That has the last word."""
    answer = printed.summary if printed.output is None else printed.output
    printed.output = answer if fits(answer) else None
    return replace(printed, **{name: value for name, value in asdict(written).items() if value is not None})


def _for_gemini(task: Task) -> str:
    variables, template = task.variables | {"prompt": None}, task.attempt.job.prompt
    if task.prompt is not None:
        return defused(template or "", lambda marked: prompt_of(template and marked, variables) or "")
    return defused("", lambda _: "" if variables.get("input") is None else to_json(variables["input"]))
