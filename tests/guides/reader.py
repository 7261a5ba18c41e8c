"""Follows a guide as its reader would, in a home folder of its own: saves its files, and types its commands.

This machine's systemd, crontab and other hosts are not to be touched, so a command that would reach them needs a
stand-in from the test.
"""

import re
import subprocess
import tomllib
from pathlib import Path

import tomli_w

from tests.harness import ROOT

GUIDES = ROOT / "docs/guides"
_BEYOND_THE_TEST = re.compile(r"\b(systemctl|loginctl|sudo|scp|ssh)\b|(^|[\s=])/(etc|var|run)/")


def steps_of(guide):
    """The text of each numbered step."""
    sections = re.split(r"(?m)^## ", (GUIDES / f"{guide}.md").read_text())
    return [section for section in sections if re.match(r"\d+\. ", section)]


def merged(old, new):
    """As a person adds keys to a table, or to the trigger of the same slug."""
    if isinstance(old, dict):
        return old | {key: merged(old.get(key), value) for key, value in new.items()}
    if old and isinstance(old, list) and isinstance(old[0], dict):
        return list(merged(*({each["slug"]: each for each in side} for side in (old, new))).values())
    return new


class Reader:
    """`changes` replace the guide's example names. `stand_ins` are functions, by the commands that they play."""

    def __init__(self, daemon):
        self.daemon, self.home = daemon, daemon.folder / "home"
        self.cwd, self.programs = self.home, self.home / ".local/bin"
        self.programs.mkdir(parents=True, exist_ok=True)
        daemon.config = self.home / ".config/triggerd/triggerd.toml"
        daemon.env |= {"HOME": str(self.home), "PATH": f"{self.programs}:{daemon.env['PATH']}"}
        self.changes = {}
        self.stand_ins = {
            "systemctl --user enable --now triggerd": self._start,
            "systemctl --user restart triggerd": lambda: (daemon.stop(), daemon.start()),
            "loginctl enable-linger": lambda: None,
        }
        self._steps = []
        self.open("replace-cron")
        self.step(1)  # all the guides begin with it

    def _start(self):
        own = {"socket": str(self.daemon.socket), "state_dir": str(self.daemon.state_dir)}
        self.add(self.daemon.config, {"daemon": own | self.daemon.settings})
        self.daemon.start()

    def open(self, guide):
        self._steps, self.cwd = steps_of(guide), self.home

    @property
    def is_at_the_end(self):
        return not self._steps

    def add(self, path, tables):
        old = tomllib.loads(path.read_text()) if path.exists() else {}
        path.write_text(tomli_w.dumps(merged(old, tables)))

    def program(self, name, script):
        (self.programs / name).write_text(f"#!/bin/sh\n{script}\n")
        (self.programs / name).chmod(0o755)

    def step(self, number):
        """Does the next step, and gives all that its commands printed."""
        text = self._steps.pop(0)
        assert text.startswith(f"{number}. ")
        for old, new in self.changes.items():
            text = text.replace(old, str(new))
        printed = []
        for language, block in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", text):
            if language == "sh":
                printed += map(self._type, block.replace("\\\n", "").splitlines())
            else:
                self._save(language, block)
        return "".join(printed)

    def _save(self, language, block):
        """The block's first line names its file."""
        name = re.match(r"# (\S+)\n", block)[1]
        path = self.home / name[2:] if name.startswith("~/") else self.cwd / name
        if language == "toml":
            self.add(path, tomllib.loads(block))
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(block)

    def _type(self, line):
        """Holds it to its comment, where that says what it prints or that it fails."""
        command, _, comment = (part.strip() for part in line.partition("  # "))
        if command in self.stand_ins:
            self.stand_ins[command]()
            return ""
        assert not _BEYOND_THE_TEST.search(command), f"this needs a stand-in: {command}"
        result = subprocess.run(
            ["bash", "-eo", "pipefail", "-c", f"{command}\npwd > ~/.cwd"],
            env=self.daemon.env,
            cwd=self.cwd,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=180,
        )
        print(f"$ {command}\n{result.stdout}", end="")
        assert result.returncode == (1 if comment.startswith("fails") else 0), f"{command}\n{result.stdout}"
        if promised := re.match(r'prints "(.*)"', comment):
            assert promised[1] in result.stdout
        self.cwd = Path((self.home / ".cwd").read_text().rstrip("\n"))
        return result.stdout

    def secret(self, name):
        return re.search(f"(?m)^{name}=(.*)", self.daemon.config.with_name("secrets.env").read_text())[1]
