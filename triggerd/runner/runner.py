"""Takes one attempt of a run from its gate to its outcome."""

import logging
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import trio
from msgspec import structs

from triggerd.logs.logs import Logs, LogWriter
from triggerd.model.definitions.agent import AgentKind
from triggerd.model.errors import CannotRun
from triggerd.model.fire import with_body
from triggerd.model.run import NoResources, Outcome
from triggerd.model.values import SMALL
from triggerd.runner.attempt import Attempt, Channel, Host, Perform, Turn
from triggerd.runner.invocation import prompt_of
from triggerd.runner.kinds.command import run_command
from triggerd.runner.kinds.gate import pass_gate
from triggerd.runner.kinds.handler import run_handler
from triggerd.runner.kinds.url import run_url
from triggerd.runner.kinds.workflow import run_workflow
from triggerd.runner.memory import Memory
from triggerd.runner.order import Order
from triggerd.runner.processes.accounts import find_account
from triggerd.runner.processes.environment import Environments
from triggerd.runner.processes.exchange import Exchanges, remove_folder
from triggerd.runner.processes.spawning import is_shortage
from triggerd.runner.processes.supervisor import Processes
from triggerd.runner.reports import GatePassed, Prompted
from triggerd.runner.results import as_summary

if TYPE_CHECKING:
    from triggerd.runner.workspaces.lifecycle import Workspaces

log = logging.getLogger(__name__)


async def _run_preset(turn: Turn) -> Outcome:
    from triggerd.runner.presets.preset import run_preset

    return await run_preset(turn)


_KINDS: dict[AgentKind, Perform] = {
    "command": run_command,
    "preset": _run_preset,
    "handler": run_handler,
    "url": run_url,
}


class Runner:
    """Several can share a state folder, as they do during an upgrade.

    Each notes its processes and workspaces in a `home` of its own, and clears up only what is noted there.
    """

    def __init__(self, state_dir: Path, socket_path: str, home: Path | None = None) -> None:
        state_dir = state_dir.absolute()
        state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        home = home.absolute() if home else state_dir
        processes = Processes(home)
        self.environments = Environments(socket_path)
        private_paths = (str(state_dir), socket_path) if socket_path else (str(state_dir),)
        self._host = Host(processes, self.environments, Exchanges(state_dir, processes.owner), private_paths)
        self._workspace_folder, self._workspace_records = state_dir / "workspaces", home / "workspaces"
        for folder in (self._workspace_folder, self._workspace_records):
            folder.mkdir(mode=0o700, exist_ok=True)
        self._conversations = state_dir / "conversations"
        self.logs = Logs(state_dir / "logs")

    @cached_property
    def _workspaces(self) -> "Workspaces":
        from triggerd.runner.workspaces.lifecycle import Workspaces

        return Workspaces(self._workspace_folder, self._host, self._workspace_records)

    async def end_survivors(self) -> None:
        await self._host.processes.end_survivors()

    async def kill_jobs(self) -> None:
        await self._host.processes.kill_all()

    def remove_inputs(self) -> None:
        """Those of a dead runner's jobs, which are in memory."""
        self._host.exchanges.remove_leftovers()

    async def recover(self) -> dict[int, str]:
        """Clear up after the dead runner that had this home. Gives the branches that hold runs' work."""
        await self.end_survivors()
        self.remove_inputs()
        return await self._workspaces.recover() if any(self._workspace_records.glob("*")) else {}

    async def forget(self, conversations: list[str]) -> None:
        """Remove their folders. Their branches stay."""
        for name in filter(str.isalnum, conversations):
            memory = Memory(self._conversations / name)
            await self._workspaces.forget(memory)
            await trio.to_thread.run_sync(remove_folder, str(memory.folder))

    async def run(self, order: Order, channel: Channel, writer: LogWriter | None = None) -> Outcome:
        """Whatever goes wrong is an outcome. No process that was stopped outlives the call."""
        writer = writer or self.logs.writer(order.run_id, order.attempt, order.max_log)
        attempt = Attempt(order, channel, self._host, writer, order.branch)
        try:
            outcome = await self._run(
                Turn(attempt=attempt, agent=order.agent, variables=await _variables(order))
            )
        except Exception as error:
            outcome = _failure(attempt, error)
        finally:
            writer.close()
        outcome, usage = attempt.masker.applied(outcome), attempt.usage
        return structs.replace(outcome, peak_memory=usage.peak_memory, cpu_seconds=usage.cpu_seconds)

    async def _run(self, turn: Turn) -> Outcome:
        order, report = turn.attempt.order, turn.attempt.channel.report
        if order.body and (warning := order.body.warning):
            turn.attempt.warn(warning)
        if order.gate:
            await _assume_user(turn)
            turn.variables["prompt"] = prompt_of(order.prompt, turn.variables)
            verdict = await pass_gate(turn, order.gate)
            if isinstance(verdict, Outcome):
                return verdict
            report(GatePassed(verdict))
            if order.gate_only:
                return Outcome(status="completed")
            turn.variables["gate"] = {"output": verdict}
        turn.variables.pop("prompt", None)
        turn.prompt = turn.variables["prompt"] = prompt_of(order.prompt, turn.variables)
        if turn.prompt is not None:
            report(Prompted(turn.prompt))
        if order.conversation:
            memory = turn.attempt.memory = Memory(self._conversations / order.conversation.name)
            if not memory.open() and order.conversation.answered:
                turn.attempt.warn("The conversation's files are gone, so it starts afresh.")
        return await self._perform(turn)

    async def _perform(self, turn: Turn) -> Outcome:
        """Also called for each member of a workflow."""
        try:
            if turn.agent.kind != "url" or turn.agent.workspace:  # a POST has no process
                await _assume_user(turn)
            if turn.agent.workspace and turn.workspace is None:
                return await self._workspaces.run_within(turn, self._perform)
            turn.limit = turn.limit.within(turn.agent.time_limit)
            if turn.agent.kind == "steps":
                return await run_workflow(turn, self._perform)
            if turn.attempt.memory and turn.agent.kind != "url":
                turn = await self._workspaces.with_conversation_dir(turn, turn.attempt.memory)
            return await _KINDS[turn.agent.kind](turn)
        except Exception as error:
            return _failure(turn.attempt, error)


async def _variables(order: Order) -> dict[str, Any]:
    if order.body and order.body.size > SMALL:
        return await trio.to_thread.run_sync(with_body, order.variables, order.body)
    return with_body(order.variables, order.body)


async def _assume_user(turn: Turn) -> None:
    if turn.agent.user is not None and turn.account is None:
        turn.account = await trio.to_thread.run_sync(find_account, turn.agent.user)


def _failure(attempt: Attempt, error: Exception) -> Outcome:
    if is_shortage(error) and attempt.can_start_over:
        summary = f"the host has no process, memory or descriptor to spare ({error})"
        return Outcome(status="failed", summary=summary, cause=NoResources())
    if isinstance(error, CannotRun):
        summary = str(error)
    elif isinstance(error, OSError) or is_shortage(error):
        summary = f"the system refused something that the run needs: {error}"
    else:
        log.error("run %d hit a fault in triggerd", attempt.order.run_id, exc_info=error)
        summary = f"a fault in triggerd ({type(error).__name__}); its log has the details"
    attempt.log.note(summary)
    return Outcome(status="failed", summary=as_summary(summary))
