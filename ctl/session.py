"""What every command shares: the options that go anywhere, the screens, and the way to the daemon."""

import os
import pwd
import sys
from collections.abc import Callable
from functools import cached_property
from typing import Any

import click

from ctl.display.screen import Screen
from triggerd import __version__
from triggerd.client import Client

DONE, REFUSED, NO_DAEMON = 0, 1, 3  # click exits with 2 on wrong usage
USER_AGENT = f"triggerctl/{__version__}"  # by which templates see message.source = "cli"


class Session:
    def __init__(self) -> None:
        self.json = False
        self.socket: str | None = None
        self.config: str | None = None
        self.out = Screen(sys.stdout)
        self.err = Screen(sys.stderr)

    @cached_property
    def client(self) -> Client:
        return self.connect()

    def connect(self, timeout: float = 60) -> Client:
        if self.config and not os.path.exists(os.path.expanduser(self.config)):
            # Going on to the default places could control another daemon than the one that was meant.
            raise click.BadParameter(f"cannot find {self.config}", param_hint="--config")
        if self.socket and "://" in self.socket:
            raise click.BadParameter("it takes a Unix socket's path, not a URL", param_hint="--socket")
        return Client(
            self.socket,
            config=self.config,
            actor=_user_name(),
            user_agent=USER_AGENT,
            timeout=timeout,
            on_gap=self._tell_of_gap,
        )

    def _tell_of_gap(self) -> None:
        import threading

        if self.err.is_terminal and threading.current_thread() is threading.main_thread():
            self.err.say("The daemon has gone, and the run goes on. Waiting for the next daemon.")

    def as_json(self, answer: object) -> bool:
        """Print the answer if `--json` was given, and say whether it was."""
        if self.json:
            self.out.json(answer)
        return self.json


def _user_name() -> str:
    if os.getuid() == 0 and (name := os.environ.get("SUDO_USER")):
        return name
    try:
        return pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        return f"uid {os.getuid()}"


def shared_options() -> list[click.Parameter]:
    """These are accepted both before and after the command's name."""

    def remember(context: click.Context, option: click.Parameter, value: object) -> None:
        if value == "":  # such as an unset shell variable, which must not select some other daemon
            raise click.BadParameter("it is empty")
        if value and option.name:
            setattr(context.obj, option.name, value)

    shared: dict[str, Any] = {"expose_value": False, "is_eager": True, "callback": remember}
    path = click.Path(readable=False)
    return [
        click.Option(["--json"], is_flag=True, help="Print the answer as JSON.", **shared),
        click.Option(["--socket"], type=path, help="The daemon's control socket.", **shared),
        click.Option(["--config"], type=path, metavar="FILE", help="The config file.", **shared),
    ]


class Command(click.Command):
    """Its function is given the session first, and may return an exit code."""

    def __init__(self, *args: Any, **settings: Any) -> None:
        super().__init__(*args, **settings)
        self.params += shared_options()

    def invoke(self, ctx: click.Context) -> None:
        assert self.callback
        paths = {parameter.name for parameter in self.params if isinstance(parameter.type, click.Path)}
        values = {
            name: value if name in paths else _decoded(ctx, value) for name, value in ctx.params.items()
        }
        if code := ctx.invoke(self.callback, ctx.obj, **values):
            ctx.exit(code)


def command(name: str | None = None, **settings: Any) -> Callable[[Callable[..., int | None]], Command]:
    return click.command(name, cls=Command, **settings)


def _decoded(context: click.Context, value: Any) -> Any:
    """Bytes that the locale could not decode are read as UTF-8, or refused. They are never guessed at."""
    if isinstance(value, tuple):
        return tuple(_decoded(context, item) for item in value)
    if not isinstance(value, str):
        return value
    try:
        return value.encode(errors="surrogateescape").decode()
    except UnicodeError:
        context.fail(f"The argument {value[:60]!a} is not UTF-8 text. Convert it, for example with iconv.")
