"""Takes one attempt of a run from its gate to its outcome."""

import logging
from pathlib import Path

import trio

from triggerd.agents.accounts import find_account
from triggerd.agents.command import run_command
from triggerd.agents.endings import CannotRun
from triggerd.agents.environment import Environments
from triggerd.agents.exchange import Exchanges
from triggerd.agents.gate import pass_gate
from triggerd.agents.handler import run_handler
from triggerd.agents.invocation import prompt_of
from triggerd.agents.job import Job
from triggerd.agents.logs import Logs
from triggerd.agents.presets.preset import run_preset
from triggerd.agents.process import Processes
from triggerd.agents.reports import as_summary
from triggerd.agents.task import Attempt, Host, Perform, Task
from triggerd.agents.url import run_url
from triggerd.agents.workflow import run_workflow
from triggerd.agents.workspaces.lifecycle import Workspaces
from triggerd.model.agent import AgentKind
from triggerd.model.run import Outcome

log = logging.getLogger(__name__)

_KINDS: dict[AgentKind, Perform] = {
    "command": run_command,
    "preset": run_preset,
    "handler": run_handler,
    "url": run_url,
}


class Runner:
    def __init__(self, state_dir: Path, socket_path: str) -> None:
        state_dir = state_dir.absolute()
        state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        processes = Processes(state_dir)
        self._host = Host(processes, Environments(socket_path), Exchanges(state_dir, processes.owner))
        self._workspaces = Workspaces(state_dir / "workspaces", self._host)
        self.logs = Logs(state_dir / "logs")

    async def recover(self) -> dict[int, str]:
        """Clear up after the last daemon, before anything runs. Gives the branches that hold runs' work."""
        await self._host.processes.end_survivors()
        self._host.exchanges.remove_leftovers()
        return await self._workspaces.recover()

    async def run(self, job: Job) -> Outcome:
        """Whatever goes wrong is an outcome. No process that was stopped outlives the call."""
        writer = self.logs.writer(job.run.id, job.run.attempt, job.config.daemon.max_log)
        attempt = Attempt(job, self._host, writer, job.run.branch)
        try:
            return await self._run(Task(attempt=attempt, agent=job.agent, variables=dict(job.variables)))
        except Exception as error:
            return _failure(attempt, error)
        finally:
            writer.close()

    async def _run(self, task: Task) -> Outcome:
        job = task.attempt.job
        if job.gate:
            await _assume_user(task)
            task.variables["prompt"] = prompt_of(job.prompt, task.variables)
            verdict = await pass_gate(task, job.gate)
            if isinstance(verdict, Outcome):
                return verdict
            job.record_gate(verdict)
            task.variables["gate"] = {"output": verdict}
        task.variables.pop("prompt", None)
        task.prompt = task.variables["prompt"] = prompt_of(job.prompt, task.variables)
        if task.prompt is not None:
            job.record_prompt(task.prompt)
        return await self._perform(task)

    async def _perform(self, task: Task) -> Outcome:
        """Also called for each member of a workflow."""
        try:
            if task.agent.kind != "url" or task.agent.workspace:  # a POST has no process
                await _assume_user(task)
            if task.agent.workspace and task.workspace is None:
                return await self._workspaces.run_within(task, self._perform)
            task.limit = task.limit.within(task.agent.time_limit)
            if task.agent.kind == "steps":
                return await run_workflow(task, self._perform)
            return await _KINDS[task.agent.kind](task)
        except Exception as error:
            return _failure(task.attempt, error)


async def _assume_user(task: Task) -> None:
    if task.agent.user is not None and task.account is None:
        task.account = await trio.to_thread.run_sync(find_account, task.agent.user)


def _failure(attempt: Attempt, error: Exception) -> Outcome:
    if isinstance(error, CannotRun):
        summary = str(error)
    elif isinstance(error, OSError):
        summary = f"the system refused something that the run needs: {error}"
    else:
        log.error("run %d hit a fault in triggerd", attempt.job.run.id, exc_info=error)
        summary = f"a fault in triggerd ({type(error).__name__}); the daemon's log has the details"
    attempt.log.note(summary)
    return Outcome(status="failed", summary=as_summary(summary))
