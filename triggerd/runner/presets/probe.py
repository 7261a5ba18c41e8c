"""Tries whether a preset's CLI can start at all, as a job would start it."""

import os
import signal
import subprocess

import trio

from triggerd.model.agent import Agent
from triggerd.model.errors import CannotRun
from triggerd.model.templates import variables_in
from triggerd.model.text import quoted
from triggerd.runner.endings import Exited
from triggerd.runner.presets.clis import executable_of
from triggerd.runner.processes.accounts import find_account
from triggerd.runner.processes.environment import Environments
from triggerd.runner.streams import last_line

PATIENCE = 20


async def start_fault(agent: Agent, hidden: frozenset[str]) -> str | None:
    """Why `--version` fails, in words. None also where that cannot be known before a run."""
    words = [agent.command] if isinstance(agent.command, str) else agent.command or ()
    if any(variables_in(text) for text in (*words, agent.env.get("PATH", ""))):
        return None
    argv = [*executable_of(agent, {}), "--version"]
    try:
        account = await trio.to_thread.run_sync(find_account, agent.user)
    except CannotRun:
        return None  # which `missing_programs` tells
    env = {
        os.fsdecode(name): os.fsdecode(value)
        for name, value in Environments("").inherited(hidden, account).items()
    }
    env |= {name: value for name, value in agent.env.items() if not variables_in(value)}
    cannot = f"the {agent.preset} CLI {quoted(argv[0], 300)} cannot start"
    with trio.move_on_after(PATIENCE):
        try:
            ended = await trio.run_process(
                argv,
                env=env,
                cwd="/" if agent.workspace and "/" not in argv[0] else agent.cwd or agent.folder,
                capture_stdout=True,
                stderr=subprocess.STDOUT,
                check=False,
                start_new_session=True,
                deliver_cancel=_kill_group,
                user=account.uid if account else None,
                group=account.gid if account else None,
                extra_groups=account.groups if account else None,
            )
        except OSError as error:
            if agent.workspace and not os.path.isabs(argv[0]) and "/" in argv[0]:
                return None  # it is in the workspace
            missing = isinstance(error, FileNotFoundError)
            return f"{cannot}: {'the interpreter in its #! line is missing' if missing else error.strerror}"
        return (
            f"{cannot}: {last_line(ended.stdout) or Exited(ended.returncode)}" if ended.returncode else None
        )
    return f"{cannot}: it did not answer --version in {PATIENCE} seconds"


async def _kill_group(process: trio.Process) -> None:
    if process.returncode is None:
        os.killpg(process.pid, signal.SIGKILL)
