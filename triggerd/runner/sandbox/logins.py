"""A CLI's login and settings, copied into the sandbox's home, and the hosts of its provider."""

import json
import os
import re
import stat
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

from triggerd.model.definitions.agent import Preset
from triggerd.runner.processes.accounts import Account

_ANTHROPIC = ("api.anthropic.com", "console.anthropic.com", "platform.claude.com")
_OPENAI = ("api.openai.com", "auth.openai.com", "chatgpt.com")
_GOOGLE = ("generativelanguage.googleapis.com", "cloudcode-pa.googleapis.com", "oauth2.googleapis.com")
_PROVIDERS: dict[Preset, tuple[str, ...]] = {
    "claude": _ANTHROPIC,
    "codex": _OPENAI,
    "gemini": _GOOGLE,
    "opencode": ("opencode.ai", "models.dev", *_ANTHROPIC, *_OPENAI, *_GOOGLE),
}
_MAX_FILE = 2**24
_RENEWED = re.compile("token|expir|refresh|access", re.IGNORECASE)


class _File(NamedTuple):
    folder: str  # within a home
    name: str
    variable: str  # that names another place for `folder`
    below: str = ""  # the part of `folder` that the variable leaves out
    login: bool = False
    keys: tuple[str, ...] = ()  # of a JSON file of which only these are needed


_FILES: dict[Preset, tuple[_File, ...]] = {
    "claude": (
        _File(".claude", ".credentials.json", "CLAUDE_CONFIG_DIR", login=True),
        _File(".claude", "settings.json", "CLAUDE_CONFIG_DIR"),
        _File("", ".claude.json", "CLAUDE_CONFIG_DIR", keys=("primaryApiKey", "oauthAccount")),
    ),
    "codex": (
        _File(".codex", "auth.json", "CODEX_HOME", login=True),
        _File(".codex", "config.toml", "CODEX_HOME"),
    ),
    "gemini": (
        _File(".gemini", "oauth_creds.json", "GEMINI_CLI_HOME", ".gemini", login=True),
        *(
            _File(".gemini", name, "GEMINI_CLI_HOME", ".gemini")
            for name in ("settings.json", "google_accounts.json", ".env")
        ),
    ),
    "opencode": (
        _File(".local/share/opencode", "auth.json", "XDG_DATA_HOME", "opencode", login=True),
        *(
            _File(".config/opencode", name, "XDG_CONFIG_HOME", "opencode")
            for name in ("opencode.json", "opencode.jsonc")
        ),
    ),
}


def provider_hosts(preset: Preset) -> tuple[str, ...]:
    return tuple(f"{host}:443" for host in _PROVIDERS[preset])


def login_variables(preset: Preset | None) -> set[bytes]:
    return {file.variable.encode() for file in _FILES[preset]} if preset else set()


class Login:
    """Copies, since a job that could write the originals could leave a hook there for their owner to run."""

    def __init__(self, preset: Preset, env: dict[bytes, bytes], account: Account | None) -> None:
        """`env` is the one that the CLI would have outside."""
        self._account = account
        self.files: dict[bytes, bytes | None] = {}
        self._originals: dict[str, tuple[str, bytes]] = {}
        home = os.fsdecode(env.get(b"HOME") or os.path.expanduser("~"))
        for file in _FILES[preset]:
            moved = os.fsdecode(env.get(file.variable.encode(), b""))
            path = os.path.join(*((moved, file.below) if moved else (home, file.folder)), file.name)
            name, content = os.path.join(file.folder, file.name), self._read(path)
            self.files[name.encode()] = _only(file.keys, content) if content and file.keys else content
            if content and file.login:
                self._originals[name] = path, content

    def take_back(self, home: str) -> None:
        """Leave no copy for a later step. A renewed token goes back, as the provider has revoked the old one."""
        for name in map(os.fsdecode, self.files):
            with suppress(OSError, ValueError, RecursionError), ExitStack() as stack:
                folder, flags = None, os.O_DIRECTORY | os.O_NOFOLLOW
                *folders, last = name.split("/")
                for part in (home, *folders):
                    stack.callback(os.close, folder := os.open(part, flags, dir_fd=folder))
                content = self._read(last, os.O_NOFOLLOW, folder) if name in self._originals else None
                os.unlink(last, dir_fd=folder)
                if content:
                    self._renew(*self._originals[name], content)

    def _renew(self, path: str, before: bytes, after: bytes) -> None:
        old, new = json.loads(before), json.loads(after)
        if (renewed := _with_tokens(old, new)) != old and self._read(path) == before:
            # In place, which keeps its owner, its mode and any link to it.
            with open(os.open(path, os.O_WRONLY | os.O_NONBLOCK), "wb") as file:
                if self._is_the_users(file.fileno()):
                    file.write(json.dumps(renewed, indent=2).encode())
                    file.truncate()

    def _read(self, path: str, flags: int = 0, folder: int | None = None) -> bytes | None:
        flags |= os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY
        with suppress(OSError), ExitStack() as stack:
            stack.callback(os.close, fd := os.open(path, flags, dir_fd=folder))
            if self._is_the_users(fd):
                return os.read(fd, min(os.fstat(fd).st_size, _MAX_FILE))
        return None

    def _is_the_users(self, fd: int) -> bool:
        """Root must not be led by another user's link to a file that is closed to that user."""
        found = os.fstat(fd)
        return stat.S_ISREG(found.st_mode) and (not self._account or found.st_uid == self._account.uid)


def _only(keys: tuple[str, ...], content: bytes) -> bytes | None:
    with suppress(ValueError, TypeError):
        whole = json.loads(content)
        return json.dumps({key: whole[key] for key in keys if key in whole}).encode()
    return None


def _with_tokens(old: Any, new: Any, key: str = "") -> Any:
    """`old`, with the new values of the tokens and expiry times that it has. Nothing else is taken over."""
    if isinstance(old, dict) and isinstance(new, dict):
        return {name: _with_tokens(value, new.get(name), name) for name, value in old.items()}
    renews = _RENEWED.search(key) and type(old) in (str, int, float) and type(new) is type(old)
    return new if renews and new else old
