"""A crontab's jobs as triggers. Where crons differ, this follows Debian's."""

import os
import pwd
import re
from collections.abc import Iterator
from typing import Any

from ctl.importers.columns import is_supercronic, seems_a_user, split_schedule
from ctl.importers.mail import EVENTS, Mail
from ctl.importers.result import Imported, unused, verbatim
from ctl.importers.shell import is_cut, program_name, program_words, split_input, without_comment
from triggerd.config.text import is_decoded, typing_hint
from triggerd.model.definitions.trigger import OVERLAP_FREELY, is_reboot
from triggerd.model.errors import InvalidValue
from triggerd.model.templates import placeholders
from triggerd.model.text import quoted, shorten
from triggerd.schedule.cron import parse_cron

MAX_JOBS = 5000
DEFAULT_SHELL = "/bin/sh"

_VARIABLE = re.compile(r"""(["']?)([^\s="']+)\1\s*=\s*(.*)""")
_NO_DESCRIPTION = re.compile(r"[\d*@#=-]|m\s+h\s|\w+=")  # a switched-off line, a rule or the column titles
_NOT_UTF_8 = "is not UTF-8; name the file's encoding, as in --encoding cp1252"
_MAIL_HEADERS = ("CONTENT_TYPE", "CONTENT_TRANSFER_ENCODING")
_NOT_FOR_THE_JOB = (*_MAIL_HEADERS, "MAILTO", "MAILFROM", "CRON_TZ", "RANDOM_DELAY", "LOGNAME")


def import_crontab(
    text: str, *, zone: str, system: bool = False, user: str | None = None, keep_percent: bool = False
) -> Imported:
    """With `system`, each line names its user. Without, `user` is whose crontab it is, if known."""
    return _Crontab(zone, system, user, keep_percent).read(text)


def _with_subcommand(command: str) -> str | None:
    """Tells one program's jobs apart, where their slugs only have numbers."""
    name = " ".join(program_words(command)[:2])
    return name if re.fullmatch(r"[\w.-]{1,40} \w[\w:-]{0,40}", name) else None


class _Crontab:
    def __init__(self, zone: str, system: bool, user: str | None, keep_percent: bool) -> None:
        self._zone, self._system, self._user, self._keep_percent = zone, system, user, keep_percent
        self._supercronic = False
        self._variables: dict[str, str] = {}
        self._slugs = {"health"}
        self._imported = Imported()
        self._mail = Mail(self._imported)
        self._place = ""

    def read(self, text: str) -> Imported:
        lines = [line.strip() for line in text.split("\n")]
        if sum(1 for line in lines if line and not line.startswith("#")) > MAX_JOBS:
            raise InvalidValue(f"has more than {MAX_JOBS:,} jobs and variables; split it up")
        if number := next((number for number, line in enumerate(lines, 1) if is_supercronic(line)), None):
            self._supercronic = self._keep_percent = True
            self._imported.note(
                f"line {number}",
                "it has seven time fields, so the file is read as supercronic reads it: "
                "the second comes first, the year last, and % is plain text",
            )
        for number, (above, line) in enumerate(zip(["", *lines], lines, strict=False), 1):
            self._place = f"line {number}"
            if not line or line.startswith("#"):
                continue
            if variable := _VARIABLE.fullmatch(line):
                self._set(variable[2], variable[3])
                continue
            try:
                self._add_job(line, above)
            except InvalidValue as reason:
                self._imported.leave_out(self._place, reason)
        return self._imported

    def _note(self, message: str) -> None:
        self._imported.note(self._place, message)

    def _set(self, name: str, value: str) -> None:
        if len(value) > 1 and value[0] in "'\"" and value[-1] == value[0]:
            value = value[1:-1]
        self._variables[name] = value
        if hint := typing_hint(value[:1] + value[-1:]):
            self._note(f"the value is kept as it is, but {hint}")
        if name == "MAILTO":
            self._mail.set(self._place, value)
        elif name in _MAIL_HEADERS and value:
            self._note(f"{name} is not carried over: mail is always plain text in UTF-8")

    def _add_job(self, line: str, above: str) -> None:
        schedule, rest = split_schedule(line, supercronic=self._supercronic)
        if not (at_boot := is_reboot(schedule)):
            parse_cron(schedule)
        user, rest = self._split_user(rest)
        command, stdin = (rest, "") if self._keep_percent else split_input(rest)
        env = {name: value for name, value in self._variables.items() if name not in _NOT_FOR_THE_JOB}
        if not is_decoded(command):
            command = without_comment(command)
        if not is_decoded(command + stdin):
            raise InvalidValue(f"it {_NOT_UTF_8}")
        if not all(map(is_decoded, [*env, *env.values()])):
            raise InvalidValue(f"a variable above it {_NOT_UTF_8}")
        if command.startswith("-"):
            raise InvalidValue("its command starts with an option of BSD's cron; remove that")
        if placeholders(stdin):
            raise InvalidValue("its input holds {{ ... }} that triggerd would fill in; move it into a file")
        comment = above.lstrip("#").strip() if above.startswith("#") and is_decoded(above) else ""
        program = program_name(command)
        delay = self._variables.get("RANDOM_DELAY")
        keys: dict[str, Any] = {
            "slug": (slug := unused(program, self._slugs, "-")),
            "name": _with_subcommand(command) if slug != program else None,
            "description": shorten(comment, 200) if comment and not _NO_DESCRIPTION.match(comment) else None,
            "cron": schedule,
            "timezone": self._variables.get("CRON_TZ") or self._zone,
            "jitter": f"{delay}m" if delay and delay != "0" and not at_boot else None,
            "catch_up": None if at_boot else "none",
            "concurrency_limit": None if at_boot else OVERLAP_FREELY,
            "leftovers": "keep",  # cron ends nothing that a job leaves running
            "notify": self._mail.recipients,
            "notify_on": EVENTS if self._mail.recipients else None,
            "user": user,
            "cwd": self._variables.get("HOME") or self._home_of(user),
            "command": self._command(command),
            "prompt": stdin or None,
            "env": {name: verbatim(value, f"the variable {quoted(name)}") for name, value in env.items()},
        }
        self._imported.add(keys)
        self._mail.define(self._variables.get("MAILFROM"))
        for doubt in self._doubts(rest, command, at_boot):
            self._note(doubt)

    def _doubts(self, written: str, command: str, at_boot: bool) -> Iterator[str]:
        """Where the job may not do what it did."""
        if not self._keep_percent and is_cut(written):
            yield (
                "the command ends at its first %, and the rest is its input, as in Debian's cron. "
                "BusyBox and supercronic run the line whole; for that, import with --keep-percent"
            )
        if not self._system and seems_a_user(words := command.split(), self._variables.get("PATH")):
            yield f"this runs the program {quoted(words[0])}; if that is a user, import with --system"
        if re.search(r"\s\\$", command):
            yield "the command ends with a backslash, but no cron joins lines; write it on one line"
        if at_boot:
            yield "@reboot will also run in this boot, when the daemon next starts"
        if "/proc/1/fd/" in command:
            yield "it writes to a container's log; remove /proc/1/fd/..., and `triggerctl logs` has its output"
        if hint := typing_hint(command):
            yield f"the command is kept as it is, but {hint}"

    def _split_user(self, rest: str) -> tuple[str | None, str]:
        first, *command = rest.split(maxsplit=1)
        if self._system:
            if not command or not re.fullmatch(r"\w[\w.@$-]*", first):
                raise InvalidValue("it has no user column; if it is one user's crontab, drop --system")
            return first, command[0]
        if first == "root" and command:
            raise InvalidValue("it seems to have a user column; import it with --system")
        return self._user, rest

    def _home_of(self, user: str | None) -> str:
        try:
            home = pwd.getpwnam(user).pw_dir if user else os.path.expanduser("~")
        except KeyError:
            self._note(f"this host has no user {quoted(str(user))}; create it, and check `cwd`")
            return f"/home/{user}"
        if user and not os.path.isdir(home):
            self._note(f"the home folder of {quoted(user)} does not exist, so the job starts in /")
            return "/"
        return home

    def _command(self, command: str) -> str | list[str]:
        shell = self._variables.get("SHELL") or DEFAULT_SHELL
        verbatim(command, "the command")
        return command if shell == DEFAULT_SHELL else [shell, "-c", command]
