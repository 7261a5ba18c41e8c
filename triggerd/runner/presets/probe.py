"""Tries whether a preset's CLI can start at all, as a job would start it."""

import os
import signal
import subprocess
from dataclasses import replace

import trio

from triggerd.model.definitions.agent import Agent
from triggerd.model.errors import CannotRun
from triggerd.model.templates import variables_in
from triggerd.model.text import quoted
from triggerd.runner.endings import Ending, Exited
from triggerd.runner.presets.clis import executable_of
from triggerd.runner.processes.accounts import find_account
from triggerd.runner.processes.environment import Environments
from triggerd.runner.processes.spawning import CannotExecute, Program
from triggerd.runner.sandbox.bubblewrap import run_confined
from triggerd.runner.sandbox.jobs import basics_of, trial_confinement
from triggerd.runner.stop import Stop
from triggerd.runner.streams import last_line

PATIENCE = 20


async def start_fault(
    agent: Agent, hidden: frozenset[str], private_paths: tuple[str, ...] = ()
) -> str | None:
    """Why `--version` fails, in words. None also where that cannot be known before a run."""
    words = [agent.command] if isinstance(agent.command, str) else agent.command or ()
    if any(variables_in(text) for text in (*words, agent.env.get("PATH", ""))):
        return None
    argv = [*executable_of(agent, {}), "--version"]
    try:
        account = await trio.to_thread.run_sync(find_account, agent.user)
    except CannotRun:
        return None  # which `missing_programs` tells
    env = Environments("").inherited(hidden, account)
    own = {name.encode(): os.fsencode(value) for name, value in agent.env.items() if not variables_in(value)}
    said = bytearray()
    program = Program(
        run_id=0,
        argv=argv,
        env=(basics_of(env) if agent.sandbox else env) | own,
        cwd="/" if agent.workspace and "/" not in argv[0] else agent.cwd or agent.folder,
        account=account,
        output=said.extend,
    )
    cannot = f"the {agent.preset} CLI {quoted(argv[0], 300)} cannot start"
    with trio.move_on_after(PATIENCE):
        try:
            if agent.sandbox:
                confinement = trial_confinement(agent.sandbox, program, private_paths)
                ending = await run_confined(_start_under_a_shell, program, Stop(), confinement)
            else:
                ending = await _start(program, Stop())
        except (OSError, CannotExecute) as error:
            if agent.workspace and not os.path.isabs(argv[0]) and "/" in argv[0]:
                return None  # it is in the workspace
            if isinstance(error, FileNotFoundError):
                return f"{cannot}: the interpreter in its #! line is missing"
            return f"{cannot}: {error.strerror if isinstance(error, OSError) else error}"
        except CannotRun:
            return None  # which the check of sandboxes tells
        return None if ending == Exited(0) else f"{cannot}: {last_line(bytes(said)) or ending}"
    return f"{cannot}: it did not answer --version in {PATIENCE} seconds"


async def _start(program: Program, _: Stop) -> Ending:
    account = program.account
    ended = await trio.run_process(
        program.argv,
        env={os.fsdecode(name): os.fsdecode(value) for name, value in program.env.items()},
        cwd=program.cwd,
        pass_fds=program.pass_fds,
        capture_stdout=True,
        stderr=subprocess.STDOUT,
        check=False,
        start_new_session=True,
        deliver_cancel=_kill_group,
        user=account.uid if account else None,
        group=account.gid if account else None,
        extra_groups=account.groups if account else None,
    )
    program.output(ended.stdout)
    return Exited(ended.returncode)


async def _start_under_a_shell(program: Program, stop: Stop) -> Ending:
    """bubblewrap dies with the thread that started it, and trio's does not last."""
    return await _start(replace(program, argv=["/bin/sh", "-c", '"$@"; exit $?', "sh", *program.argv]), stop)


async def _kill_group(process: trio.Process) -> None:
    if process.returncode is None:
        os.killpg(process.pid, signal.SIGKILL)
