"""From an agent's `sandbox` key to the confinement of one of its programs."""

import os
import pwd
import sys
from contextlib import suppress
from dataclasses import replace

import trio

import triggerd
from triggerd.model.definitions.agent import Agent
from triggerd.model.definitions.sandbox import Network, SandboxKeys
from triggerd.model.errors import CannotRun
from triggerd.model.text import quoted
from triggerd.runner.attempt import Turn
from triggerd.runner.endings import Ending
from triggerd.runner.processes.accounts import Account
from triggerd.runner.processes.spawning import Program
from triggerd.runner.sandbox.bubblewrap import Confinement, run_confined
from triggerd.runner.sandbox.logins import Login, login_variables, provider_hosts
from triggerd.runner.sandbox.programs import is_system
from triggerd.runner.sandbox.view import View
from triggerd.runner.stop import Stop

_BASICS = (b"PATH", b"LANG", b"LANGUAGE", b"TZ", b"TERM", b"USER", b"LOGNAME", b"SHELL", b"HOME")
_OF_THE_RUN = (b"RUN_ID", b"TRIGGER", b"SOURCE", b"ATTEMPT", b"SCHEDULED_AT", b"CONVERSATION")


async def run_sandboxed(
    turn: Turn,
    sandbox: SandboxKeys,
    program: Program,
    stop: Stop,
    exchange: str,
    socket: str | None,
    *,
    is_the_agent: bool,
) -> Ending:
    """A gate and `setup` are confined as their agent is, but do not get its login."""
    agent, attempt = turn.agent, turn.attempt
    login = Login(agent.preset, program.env, turn.account) if agent.preset and is_the_agent else None
    confinement = Confinement(
        view=_view(turn, sandbox, exchange, os.fsdecode(program.env.get(b"HOME", b""))),
        network=network_of(agent, sandbox),
        home=turn.home,
        files={**(login.files if login else {}), **program.home_files},
        socket=socket,
        nests=agent.preset == "codex" and is_the_agent,
        lingers=program.leftovers == "wait",
        warn=attempt.warn,
    )
    outside = login_variables(agent.preset)
    env = {name: value for name, value in program.env.items() if name not in outside}
    try:
        return await run_confined(attempt.host.processes.run, replace(program, env=env), stop, confinement)
    finally:
        if login and turn.home:
            login.take_back(turn.home)


def trial_confinement(sandbox: SandboxKeys, program: Program, private_paths: tuple[str, ...]) -> Confinement:
    """For `doctor`: the files that a run would see, with no login and no network."""
    view = View(
        program.account, private_paths, _veiled(program.account, os.fsdecode(program.env.get(b"HOME", b"")))
    )
    view.grant("sandbox.write", sandbox.write, writable=True)
    view.grant("sandbox.read", sandbox.read)
    view.refuse_planted_links([*sandbox.write, *sandbox.read, program.cwd])
    if program.cwd != "/" and not view.is_private(program.cwd):
        view.show(program.cwd)
    return Confinement(view=view)


def basics_of(env: dict[bytes, bytes]) -> dict[bytes, bytes]:
    return {name: value for name, value in env.items() if name in _BASICS}


def network_of(agent: Agent, sandbox: SandboxKeys) -> Network:
    if sandbox.network is None:
        return provider_hosts(agent.preset) if agent.preset else False
    return sandbox.network


def _view(turn: Turn, sandbox: SandboxKeys, exchange: str, real_home: str) -> View:
    view = View(turn.account, turn.attempt.private_paths, _veiled(turn.account, real_home))
    for path in filter(None, (turn.workspace, turn.conversation_dir, exchange)):
        view.show(path, writable=True)
    for path in turn.borrowed:
        view.show(path)
    view.grant("sandbox.write", sandbox.write, writable=True)
    view.grant("sandbox.read", sandbox.read)
    view.keep_unwritten(turn.guarded)
    if turn.agent.workspace == "git" and not turn.workspace:  # a gate, for which git has not been asked yet
        view.keep_unwritten(filter(os.path.isdir, [turn.agent.repository or turn.agent.folder]))
    view.refuse_planted_links([*sandbox.write, *sandbox.read, *turn.guarded, turn.cwd])
    if not turn.workspace:
        if not os.path.isdir(turn.cwd):
            raise CannotRun(f"the folder {quoted(turn.cwd, 300)} does not exist; check `cwd`")
        if not view.is_private(turn.cwd) and not view.is_writable(os.path.realpath(turn.cwd)):
            view.show(turn.cwd)
    for path in _handler_paths(turn.agent):
        if view.is_trustworthy(path):
            view.show(path)
    return view


def _veiled(account: Account | None, home: str) -> list[str]:
    """Real homes, and the place where other runs may have their input."""
    paths = [home, os.environ.get("HOME"), os.environ.get("TMPDIR"), account.home if account else None]
    with suppress(KeyError):
        paths.append(pwd.getpwuid(os.geteuid()).pw_dir)
    # A service's account may have / or /usr/sbin for a home.
    return [path for path in paths if path and path != "/" and not is_system(path)]


def _handler_paths(agent: Agent) -> list[str]:
    """Its file or package, and what the daemon's Python has to import."""
    if not agent.handler:
        return []
    source = agent.handler.rpartition(":")[0]
    top = source.partition(".")[0]
    own = [source] if source.endswith(".py") else [top, f"{top}.py"]
    packages = [triggerd.__path__[0], os.path.dirname(trio.__path__[0]), f"{sys.base_prefix}/lib"]
    return [os.path.abspath(os.path.join(agent.folder, path)) for path in own] + packages


def reduced_environment(turn: Turn, env: dict[bytes, bytes]) -> dict[bytes, bytes]:
    """What triggerd or the config has set, and of the daemon's own variables only the basics.

    Those that say where a login is stay for now, and are taken out as the sandbox starts.
    """
    inherited = turn.attempt.host.environments.inherited(turn.attempt.order.hidden, turn.account)
    named = {*_BASICS, *(b"TRIGGERD_" + name for name in _OF_THE_RUN), *login_variables(turn.agent.preset)}
    named.update(name.encode() for name in (*turn.agent.env, *turn.agent.secrets))
    return {
        name: value
        for name, value in env.items()
        if name in named or name.startswith(b"LC_") or inherited.get(name) != value
    }
