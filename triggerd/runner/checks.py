"""Finds what a run would be missing, before there is one."""

import os
import re
import shutil

from triggerd.model.definitions.agent import Agent
from triggerd.model.definitions.keys import Command
from triggerd.model.errors import CannotRun
from triggerd.model.repositories import is_url
from triggerd.model.templates import variables_in
from triggerd.model.text import quoted
from triggerd.runner.invocation import command_line, program_path
from triggerd.runner.preview import argv_of
from triggerd.runner.processes.accounts import find_account

_FIRST_WORD = re.compile(r"\s*(?:exec\s+)?([\w./+-]+)(?:\s(?!\s*\()|[;|&]|$)")
_SHELL_WORDS = {
    ".", "alias", "case", "cd", "command", "echo", "eval", "exec", "exit", "export", "false", "for", "hash",
    "if", "kill", "printf", "pwd", "read", "readonly", "set", "test", "trap", "true", "type", "ulimit",
    "umask", "unset", "until", "wait", "while",
}  # fmt: skip


def missing_programs(agent: Agent, gate: Command | None) -> list[str]:
    """Each program, folder or user that is not there, in words. A workflow's members are not looked into."""
    cwd = agent.cwd or agent.folder
    folders = [("working folder", cwd), ("repository", agent.repository)]
    missing = [
        f"the {what} {quoted(path, 300)} does not exist"
        for what, path in folders
        if path and not is_url(path) and not os.path.isdir(path)
    ]
    if agent.workspace == "git":
        missing += _missing_program("git", agent, None)
    if agent.setup:
        missing += _missing_program(_program(command_line(agent.setup, agent.folder, {}), agent), agent, None)
    if gate:
        missing += _missing_program(_program(command_line(gate, agent.folder, {}), agent), agent, cwd)
    if argv := argv_of(agent, {}):
        missing += _missing_program(_program(argv, agent), agent, None if agent.workspace else cwd)
    source = (agent.handler or "").rpartition(":")[0]
    if source.endswith(".py") and not os.path.isfile(path := os.path.join(agent.folder, source)):
        missing.append(f"the handler's file {quoted(path, 300)} does not exist")
    try:
        find_account(agent.user)
    except CannotRun as error:
        missing.append(str(error))
    return list(dict.fromkeys(missing))


def _program(argv: list[str], agent: Agent) -> str | None:
    """Of a shell command, only a plain first word can be known without running it."""
    if argv[:2] != ["/bin/sh", "-c"] or len(argv) < 3:
        return program_path(argv[0], agent.folder)
    word = _FIRST_WORD.match(argv[2])
    return word[1] if word and word[1] not in _SHELL_WORDS else None


def _missing_program(program: str | None, agent: Agent, cwd: str | None) -> list[str]:
    """`cwd` is None for a workspace, whose files are not there yet."""
    if program is None:
        return []
    if "/" not in program:
        path = agent.env.get("PATH") or os.environ.get("PATH", os.defpath)
        found = variables_in(path) or shutil.which(program, path=path)
        return [] if found else [f"the program {quoted(program)} is not on PATH ({path})"]
    if cwd is None and not os.path.isabs(program):
        return []
    path = os.path.normpath(os.path.join(cwd or "/", program))
    if shutil.which(path):
        return []
    return [
        f"the program {quoted(path, 300)} {'is not executable' if os.path.exists(path) else 'does not exist'}"
    ]
