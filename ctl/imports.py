"""`triggerctl import`: another tool's file, as TOML on standard output."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ctl.reading import Encoding
from ctl.session import DONE, REFUSED, Command, Session
from triggerd.model.errors import InvalidValue
from triggerd.model.text import plural, printable

if TYPE_CHECKING:
    from ctl.importers.result import Imported

_MAX_BYTES = 2**20
_CRONTAB_HEADER = """\
# As under cron, a job starts even while it is still running, though never on the last free worker.
# Remove concurrency_limit to skip it instead.
# A job without `user` runs as the daemon's user.

"""
_encoding_option = click.option(
    "--encoding", type=Encoding(), metavar="NAME", help="That of the file, if not UTF-8 or UTF-16."
)


@click.group("import")
def import_group() -> None:
    """Turn a crontab or a webhook hooks file into triggers.

    The TOML goes to standard output, and whatever could not be carried over to standard error.
    """


@import_group.command(cls=Command)
@click.argument("file", type=click.Path(allow_dash=True, readable=False))
@click.option("--system", is_flag=True, help="Lines name a user, as in /etc/crontab and /etc/cron.d.")
@click.option("--user", metavar="NAME", help="Whose crontab it is: the jobs run as that user.")
@click.option("--timezone", metavar="ZONE", help="The zone that cron ran in, if not this host's.")
@click.option("--keep-percent", is_flag=True, help="A % is plain text, as for BusyBox and supercronic.")
@_encoding_option
def crontab(
    session: Session,
    file: str,
    system: bool,
    user: str | None,
    timezone: str | None,
    keep_percent: bool,
    encoding: str | None,
) -> int:
    """Import a crontab, as in: crontab -l | triggerctl import crontab -"""
    from ctl.importers.crontab import import_crontab
    from triggerd.schedule.zones import find_zone

    if system and user:
        raise click.UsageError("--system takes the user from each line; leave out --user")
    zone = find_zone(timezone).key if timezone else _host_zone()
    importer = partial(import_crontab, zone=zone, system=system, user=user, keep_percent=keep_percent)
    return _run(session, file, encoding, importer, _CRONTAB_HEADER)


@import_group.command(cls=Command)
@click.argument("file", type=click.Path(allow_dash=True, readable=False))
@_encoding_option
def webhook(session: Session, file: str, encoding: str | None) -> int:
    """Import the hooks.json or YAML file of adnanh/webhook."""
    from ctl.importers.webhook import import_webhook

    return _run(session, file, encoding, import_webhook)


def _run(
    session: Session, file: str, encoding: str | None, importer: "Callable[[str], Imported]", header: str = ""
) -> int:
    name = "standard input" if file == "-" else printable(file)
    try:
        imported = importer(_read(file, encoding))
    except InvalidValue as error:
        raise click.ClickException(f"{name}: {error}") from None
    imported.notes += _user_warnings(imported)
    toml = header + imported.toml() if imported.triggers else ""
    if not session.as_json({"toml": toml, "notes": imported.notes, "left_out": imported.left_out}):
        session.out.bytes(toml.encode())  # TOML is UTF-8 in any locale
    for note in imported.notes:
        session.err.say(printable(note), hang=2)
    if not imported.triggers:
        session.err.say(f"Nothing was imported from {name}.")
        return REFUSED
    if imported.left_out:
        session.err.say(
            f"Imported {plural(len(imported.triggers), 'trigger')}; {imported.left_out} left out."
        )
    return DONE


def _user_warnings(imported: "Imported") -> list[str]:
    from triggerd.host.service import CRON_ADVICE, installed_service

    jobs = {(keys["user"], keys.get("cwd")) for keys in imported.triggers if "user" in keys}
    if not jobs:
        return []
    if service := installed_service():
        obstacles = sorted({obstacle for job in jobs if (obstacle := service.obstacle(*job))})
    else:
        obstacles = [
            "jobs with `user` fail if the daemon is not root or that user, as under the shipped service",
            "its units also make home folders and /etc read-only",
        ]
    return [f"warning: {'; '.join(obstacles[:3])}. {CRON_ADVICE}"] if obstacles else []


def _read(file: str, encoding: str | None) -> str:
    from triggerd.config.text import decode

    with open(sys.stdin.fileno() if file == "-" else file, "rb") as stream:
        data = stream.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise InvalidValue("is larger than 1 MiB; split it up")
    return decode(data, encoding, keep_undecoded=True)


def _host_zone() -> str:
    from triggerd.schedule.zones import find_zone

    names = [os.environ.get("TZ", "").removeprefix(":")]
    with suppress(OSError):
        names.append(os.readlink("/etc/localtime"))
    with suppress(OSError, ValueError):
        names.append(Path("/etc/timezone").read_text())
    for name in names:
        with suppress(InvalidValue):
            return find_zone(name.rpartition("zoneinfo/")[2]).key
    if os.path.exists("/etc/localtime"):
        raise click.ClickException("cannot tell the name of this host's time zone; give it with --timezone")
    return "UTC"
