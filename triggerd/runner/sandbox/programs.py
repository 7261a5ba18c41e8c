"""What has to be in sight for a program to run: the system's files, and its own."""

import glob
import os
import re
import shutil
from contextlib import suppress
from functools import cache

from triggerd.runner.sandbox.view import View, is_within

_SYSTEM = (
    "/usr",
    "/bin",
    "/sbin",
    "/lib",
    "/lib32",
    "/lib64",
    "/libx32",
    "/nix/store",
    "/sys/devices/system/cpu",
)
# Not all of /etc, which holds other services' passwords too.
_SETTINGS = (
    "alternatives", "ld.so.cache", "passwd", "group", "nsswitch.conf", "hosts", "resolv.conf", "gai.conf",
    "services", "protocols", "localtime", "os-release", "mime.types", "terminfo", "fonts", "ssl/certs",
    "ssl/cert.pem", "ssl/openssl.cnf", "ca-certificates", "crypto-policies", "pki/ca-trust", "pki/tls/certs",
    "pki/tls/cert.pem", "pki/tls/openssl.cnf", "java*", "php", "perl", "claude-code", "codex", "gemini-cli",
    "opencode",
)  # fmt: skip
_FIRST_WORD = re.compile(r"\s*(?:exec\s+)?([\w./+-]+)(?:\s|[;|&]|$)")
_MOST_INTERPRETERS = 4


@cache
def _system_paths() -> list[str]:
    return [*_SYSTEM, *(path for name in _SETTINGS for path in glob.glob(f"/etc/{name}"))]


def show_system(view: View) -> None:
    for path in _system_paths():
        view.show(path)


def is_system(path: str) -> bool:
    return any(is_within(path, folder) for folder in _SYSTEM)


def show_command(view: View, argv: list[str], search_path: str, cwd: str) -> None:
    """Of a shell line, only a plain first word can be known."""
    show_program(view, argv[0], search_path, cwd)
    if argv[:2] == ["/bin/sh", "-c"] and (word := _FIRST_WORD.match("".join(argv[2:3]))):
        show_program(view, word[1], search_path, cwd)


def show_program(view: View, name: str, search_path: str, cwd: str) -> None:
    """The file, the package or Python that it is a part of, and the same for its interpreter."""
    for _ in range(_MOST_INTERPRETERS):
        path = _find(name, search_path, cwd)
        if path is None or not view.is_trustworthy(path):
            return
        view.show(path)
        for part in _installation(path):
            if view.is_trustworthy(part):
                view.show(part)
        if not (name := _interpreter(path)):
            return


def _find(name: str, search_path: str, cwd: str) -> str | None:
    if "/" in name:
        return path if os.path.isfile(path := os.path.join(cwd, name)) else None
    # A version manager's shim is nothing without the manager, and would only shadow the system's program.
    folders = [each for each in search_path.split(":") if each[:1] == "/" and not each.endswith("/shims")]
    return shutil.which(name, path=":".join(folders))


def _installation(path: str) -> list[str]:
    real, parts = os.path.realpath(path), []
    before, modules, _ = real.partition("/node_modules/")
    if modules:
        parts.append(f"{before}/node_modules")
    if re.fullmatch(r"python[0-9.]*t?", os.path.basename(real)):
        for prefix in {os.path.dirname(os.path.dirname(each)) for each in (path, real)}:
            parts += [f"{prefix}/pyvenv.cfg", f"{prefix}/lib", f"{prefix}/lib64"]
    return parts


def _interpreter(path: str) -> str:
    with suppress(OSError), open(path, "rb") as file:
        if (line := file.readline(256)).startswith(b"#!") and (words := os.fsdecode(line[2:]).split()):
            if os.path.basename(words[0]) != "env":
                return words[0]
            return next((word for word in words[1:] if word[0] != "-" and "=" not in word), "")
    return ""
