"""Says what went wrong and how to go on, and picks the exit code."""

import os
import sys
from contextlib import suppress

import click

from ctl.display.screen import Screen
from ctl.display.spans import DIM, RED, Span
from ctl.session import NO_DAEMON, REFUSED, Session
from triggerd.client import AccessDenied, ApiError, ConnectionLost, NoDaemon
from triggerd.model.errors import InvalidValue, StartupError


def complain(screen: Screen, message: str) -> None:
    first, _, rest = message.partition("\n")
    screen.say(Span("Error: ", RED), first, hang=2)
    screen.paragraphs(rest, indent=2)


def report(session: Session, error: Exception) -> int:
    if isinstance(error, OSError):
        _abandon_output()
    with suppress(OSError):  # the exit code is all that is left to tell it by
        _explain(session, error)
    if isinstance(error, click.ClickException):
        return error.exit_code
    return NO_DAEMON if isinstance(error, NoDaemon | ConnectionLost) else REFUSED


def _abandon_output() -> None:
    """If standard output is what failed, Python would try it again on the way out, aloud."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _explain(session: Session, error: Exception) -> None:
    screen = session.err
    match error:
        case click.exceptions.NoArgsIsHelpError():
            error.show()
        case click.UsageError():
            complain(screen, error.format_message())
            if error.ctx:
                screen.hint("For help", f"{error.ctx.command_path} --help")
        case click.ClickException():
            complain(screen, error.format_message())
        case ApiError():
            complain(screen, error.message)
            session.as_json({"error": {"code": error.code, "message": error.message}})
        case NoDaemon():
            _explain_absence(session, error)
        case AccessDenied():
            complain(screen, f"{error}\n{_way_in(error.path)}")
        case OSError():
            complain(screen, f"{error.filename}: " * bool(error.filename) + (error.strerror or str(error)))
        case InvalidValue():
            complain(screen, str(error))
            session.as_json({"error": {"code": "INVALID_REQUEST", "message": str(error)}})
        case ConnectionLost() | StartupError():
            complain(screen, str(error))
        case _:
            complain(screen, f"unexpected {error!r}\nAre triggerctl and the daemon of the same version?")


def _explain_absence(session: Session, error: NoDaemon) -> None:
    import shlex

    screen = session.err
    complain(screen, "no daemon is running. Tried:")
    for path, reason in error.tried.items():
        screen.line(f"  {path} ", Span(f"({reason})", DIM))
    if systemctl := _service_manager(session.config):
        screen.hint("See why the service is down", f"{systemctl} status triggerd")
        screen.hint("Start it", f"{systemctl} start triggerd")
    elif session.config:
        screen.hint("Start one", f"triggerd --config {shlex.quote(session.config)}")
    else:
        screen.hint("Start one", "triggerd")
        screen.hint("Or, if it is installed as a service", "systemctl status triggerd")
    screen.hint("If it listens elsewhere", "triggerctl --socket PATH ...")


def _service_manager(named_config: str | None) -> str | None:
    """How to call systemctl, if the config is a service's. Started by hand, that would be another user's."""
    from triggerd.config.locations import SYSTEM_CONFIG, NoConfig, find_config
    from triggerd.host.service import DAEMON_UNIT, runs_config, show_unit

    try:
        config = find_config(named_config)
    except NoConfig:
        config = SYSTEM_CONFIG  # which this user may be unable to see
    for manager, command in (("--system", "systemctl"), ("--user", "systemctl --user")):
        if runs_config(show_unit(DAEMON_UNIT, manager), str(config)):
            return command
    return None


def _way_in(path: str) -> str:
    import grp

    # Where the socket cannot even be seen, it is the nearest folder that keeps this user out.
    barrier = os.path.abspath(path)
    while not os.path.exists(barrier):
        barrier = os.path.dirname(barrier)
    details = os.stat(barrier)
    if details.st_gid and details.st_mode & 0o070:
        with suppress(KeyError):
            group = grp.getgrgid(details.st_gid).gr_name
            return (
                f"{barrier} is open to the group '{group}'. Use sudo, or join it and log in again:\n"
                f'sudo usermod -aG {group} "$USER"'
            )
    return (
        f"{barrier} is closed to this user. Use sudo, or set `socket_group` in [daemon] to a group "
        "that you are in, with `socket` in a folder that the group can enter."
    )
