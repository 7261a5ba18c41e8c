"""`preset`: a coding agent's CLI, run headless."""

import os
from contextlib import ExitStack, suppress
from dataclasses import replace

import trio
from msgspec import structs

from triggerd.model.run import CapReached, Outcome, ProviderLimit
from triggerd.model.templates import as_text
from triggerd.model.values import to_json
from triggerd.runner.attempt import Turn
from triggerd.runner.endings import Ending, Exited, Stopped
from triggerd.runner.invocation import checked, defused, prompt_of
from triggerd.runner.kinds.command import run_program
from triggerd.runner.presets.checkout import links_in, set_aside
from triggerd.runner.presets.cli import Invocation
from triggerd.runner.presets.clis import CLIS, args_of, executable_of
from triggerd.runner.presets.events import Failed, Finished
from triggerd.runner.presets.journal import Journal
from triggerd.runner.presets.output import CliOutput
from triggerd.runner.presets.progress import Progress
from triggerd.runner.presets.sessions import Sessions, last_totals
from triggerd.runner.processes.exchange import INPUT, make_folder
from triggerd.runner.processes.spawning import Program
from triggerd.runner.results import Result, outcome_of
from triggerd.runner.streams import Capture

_TICK = 0.25


async def run_preset(turn: Turn) -> Outcome:
    if turn.agent.max_cost is not None and turn.agent.max_cost <= 0:
        return Outcome(status="failed", summary="not started, as max_cost is spent", cause=CapReached())
    turn = replace(turn, prompt="\n\n".join(filter(None, (_prompt(turn), turn.hint))))
    if turn.home or not turn.agent.sandbox:
        sessions = Sessions(turn)
        outcome = await (run := _CliRun(turn, sessions)).run()
        if run.found_no_session(outcome):
            sessions.drop(f"{turn.agent.preset} has lost the conversation")
            outcome = await _CliRun(turn, sessions).run()
        return outcome
    # Its home must outlast it for a moment, as its journal and a renewed login are read from there.
    scratch = turn.attempt.host.exchanges.create({INPUT: b""}, turn.account)
    try:
        turn = replace(turn, home=make_folder(f"{scratch.path}/home", turn.account))
        return await _CliRun(turn, Sessions(turn)).run()
    finally:
        await scratch.remove()


def _prompt(turn: Turn) -> str:
    """A later step of a workflow has no prompt of its own. It gets the run's, then the earlier step's output."""
    order, given, prompt = turn.attempt.order, turn.variables.get("input"), turn.variables.get("prompt")
    if prompt is None:
        given = order.variables.get("input") if given is None else given
        added = "" if given is None else to_json(given)
    else:
        added = as_text(given) if turn.prompt is None else ""
    if CLIS[turn.agent.preset].reads_mentions:
        template, variables = (
            order.prompt,
            turn.variables | {"prompt": None, "input": order.variables.get("input")},
        )
        prompt = prompt and defused(
            template or "", lambda marked: prompt_of(template and marked, variables) or ""
        )
        added = defused("", lambda _: added)
    return f"{prompt.rstrip()}\n\n{added}" if prompt and added else prompt or added


def _decoded(env: dict[bytes, bytes]) -> dict[str, str]:
    return {os.fsdecode(name): os.fsdecode(value) for name, value in env.items()}


class _CliRun:
    def __init__(self, turn: Turn, sessions: Sessions) -> None:
        agent = turn.agent
        self._sessions, self._resumed = sessions, sessions.resumable()
        self._turn, self._cli = turn, CLIS[agent.preset]
        self._call = Invocation(
            agent=agent,
            args=args_of(agent, turn.variables),
            cwd=turn.cwd,
            untrusted=turn.untrusted and not agent.trust_repository,
            max_cost=agent.max_cost,
            sandbox_home=turn.home if agent.sandbox else None,
            resumes=self._resumed.id if self._resumed else None,
        )
        self._decoder, self._progress = self._cli.decoder(), Progress(turn)
        self._output = CliOutput(turn.attempt.log, self._decoder, self._progress)
        self._output.text = Capture() if self._cli.prints_text(self._call) else None
        self._journal: Journal | None = None
        self._cleanup = ExitStack()

    async def run(self) -> Outcome:
        with self._cleanup:
            if self._call.untrusted:
                self._cleanup.enter_context(set_aside(self._turn.cwd, self._cli.project_files))
            if self._cli.writes_through_links and self._call.agent.access == "edit":
                links = await trio.to_thread.run_sync(links_in, self._call.cwd)
                # The conversation's next run would load a plugin that this one left, and so run any command.
                settings = self._cli.project_files if self._turn.attempt.memory else ()
                self._call = replace(self._call, links=[*links, *settings])
            await self._recall_totals()
            ending, written = await self._run_watched()
            self._output.close()
            await self._read_journal()
        exit_code = ending.code if isinstance(ending, Exited) else None
        if self._output.text and exit_code == 0:
            self._progress.take([Finished(self._output.text.text)])
        self._progress.take(self._decoder.close(exit_code))
        self._progress.book()
        await self._keep_session()
        if self._output.skimmed:
            self._turn.attempt.step("the output came too fast for every step to be recorded", {})
        return self._outcome(ending, written)

    def found_no_session(self, outcome: Outcome) -> bool:
        if not self._resumed or outcome.status != "failed" or self._progress.has_worked:
            return False
        return any(words in f"{outcome.summary} {self._output.cause}" for words in self._cli.says_lost)

    async def _recall_totals(self) -> None:
        if not self._resumed:
            return
        turn, earlier = self._turn, self._resumed.totals
        env = turn.attempt.host.environments.of(turn.attempt.order, turn.agent, turn.variables, turn.account)
        with suppress(OSError):
            if history := await trio.to_thread.run_sync(
                self._cli.history, replace(self._call, env=_decoded(env))
            ):
                self._cleanup.callback(history.close)
                earlier = await trio.to_thread.run_sync(last_totals, history, self._decoder)
                self._journal = history if self._cli.history_is_journal else None
        self._decoder.earlier = self._decoder.totals = earlier

    async def _keep_session(self) -> None:
        await self._sessions.keep(self._progress.session_id, self._decoder.totals)

    async def _run_watched(self) -> tuple[Ending, Result]:
        turn, output = self._turn, self._output
        self._pass_stop_on()
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._watch)
                ended = await run_program(
                    turn,
                    executable_of(turn.agent, turn.variables),
                    output.write,
                    output.write_error,
                    files=self._cli.files(turn.agent),
                    prepare=self._prepare,
                    stop=self._progress.stop,
                )
                nursery.cancel_scope.cancel()
        except ExceptionGroup as group:
            raise group.exceptions[0] from None  # the runner words a failure by its type
        return ended

    def _prepare(self, program: Program, folder: str) -> None:
        self._call = replace(self._call, env=_decoded(program.env), folder=folder)
        argv = [*self._cli.wrapper(self._call), *program.argv, *self._cli.arguments(self._call)]
        program.argv = [checked(word, f"argument {position}") for position, word in enumerate(argv)]
        program.env |= {
            name.encode(): os.fsencode(value) for name, value in self._cli.environment(self._call).items()
        }
        program.home_files = self._cli.home_files(self._call)
        program.interrupt_first = self._cli.interrupt_first
        self._find_journal()

    async def _watch(self) -> None:
        stop, progress = self._turn.attempt.stop, self._progress
        while True:
            with trio.move_on_after(_TICK):
                await (trio.sleep_forever() if progress.stop.requested.is_set() else stop.requested.wait())
            self._pass_stop_on()
            self._output.catch_up()
            await self._read_journal()
            progress.book()
            await self._keep_session()
            if self._cli.waits_in_silence:
                progress.check_patience()

    def _pass_stop_on(self) -> None:
        if (stop := self._turn.attempt.stop).requested.is_set():
            self._progress.stop.request(stop.status, stop.summary)

    def _find_journal(self) -> None:
        with suppress(OSError):
            if journal := self._cli.journal(self._call, self._progress.session_id):
                self._journal = journal
                self._cleanup.callback(journal.close)

    async def _read_journal(self) -> None:
        if self._journal is None and self._progress.session_id:
            self._find_journal()
        for records in self._journal.batches() if self._journal else ():
            for record in records:
                self._progress.take(self._decoder.read_journal(record))
            await trio.lowlevel.checkpoint()

    def _outcome(self, ending: Ending, written: Result) -> Outcome:
        result, failure = self._progress.result(), self._failure(ending)
        if failure:
            limited = isinstance(failure.cause, ProviderLimit)
            result.failure = (
                f"{self._turn.agent.preset} hit its provider's limit: " * limited + failure.message
            )
            if isinstance(ending, Stopped):
                ending = Stopped("failed", result.failure)
        # The agent, or a wrapper around it, may also have written the result file. That has the last word.
        result = structs.replace(
            result, **{name: value for name, value in structs.asdict(written).items() if value is not None}
        )
        outcome = outcome_of(ending, result, "" if not failure else self._output.cause)
        return structs.replace(outcome, cause=failure.cause) if failure else outcome

    def _failure(self, ending: Ending) -> Failed | None:
        name, progress = self._turn.agent.preset, self._progress
        stopped_for = progress.stopped_for
        if isinstance(ending, Stopped):
            if ending.status == "timed_out":
                return stopped_for or progress.limit
            return stopped_for if ending.status == "failed" else None
        if stopped_for and not (progress.finished and isinstance(stopped_for.cause, ProviderLimit)):
            return stopped_for
        if failure := progress.failure or progress.limit:
            return failure
        said = self._output.cause and f": {self._output.cause}"
        if ending.code:
            if not said and self._turn.agent.command and self._cli.files(self._turn.agent):
                said = "; a wrapper must leave the folder of $TRIGGERD_INPUT in its view"
            return Failed(f"{name} {ending}{said}")
        if progress.finished:
            return None
        if progress.has_worked:
            return Failed(f"{name} ended before it had finished its answer{said}")
        return Failed(f"{name} printed no result that could be read (see the log){said}")
