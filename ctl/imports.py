"""`triggerctl import`: another tool's file, as TOML on standard output."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ctl.session import DONE, REFUSED, Command, Session
from triggerd.model.errors import InvalidValue
from triggerd.model.text import plural, printable

if TYPE_CHECKING:
    from ctl.importers.result import Imported

_MAX_BYTES = 2**20
_CRONTAB_HEADER = """\
# As under cron, a job starts even while it is still running; remove concurrency_limit to skip it instead.
# A job without `user` runs as the daemon's user.

"""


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
def crontab(session: Session, file: str, system: bool, user: str | None, timezone: str | None) -> int:
    """Import a crontab, as in: crontab -l | triggerctl import crontab -"""
    from ctl.importers.crontab import import_crontab
    from triggerd.schedule.zones import find_zone

    if system and user:
        raise click.UsageError("--system takes the user from each line; leave out --user")
    zone = find_zone(timezone).key if timezone else _host_zone()
    return _run(
        session, file, lambda text: import_crontab(text, zone=zone, system=system, user=user), _CRONTAB_HEADER
    )


@import_group.command(cls=Command)
@click.argument("file", type=click.Path(allow_dash=True, readable=False))
def webhook(session: Session, file: str) -> int:
    """Import the hooks.json or YAML file of adnanh/webhook."""
    from ctl.importers.webhook import import_webhook

    return _run(session, file, import_webhook)


def _run(session: Session, file: str, importer: "Callable[[str], Imported]", header: str = "") -> int:
    name = "standard input" if file == "-" else printable(file)
    try:
        imported = importer(_read(file))
    except InvalidValue as error:
        raise click.ClickException(f"{name}: {error}") from None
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


def _read(file: str) -> str:
    from triggerd.config.text import decode

    with open(sys.stdin.fileno() if file == "-" else file, "rb") as stream:
        data = stream.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise InvalidValue("is larger than 1 MiB; split it up")
    return decode(data)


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
