"""The `triggerd` command."""

import gc
import logging
import signal
from collections.abc import Iterator
from contextlib import contextmanager

import click

from triggerd import __version__

log = logging.getLogger("triggerd")

config_option = click.option(
    "--config", "-c", "path", metavar="FILE", help="The config file. Default: the first one found."
)


@contextmanager
def failing_aloud() -> Iterator[None]:
    """Turns a reason for not starting into one line of the log, and exit code 1."""
    from triggerd.config.errors import ConfigError
    from triggerd.host.logs import set_up_logging
    from triggerd.model.errors import DatabaseLost, StartupError, Unavailable

    set_up_logging()
    failure: BaseException | None = None
    lost = False
    try:
        yield
    except* DatabaseLost:
        lost = True
    except* (ConfigError, StartupError, Unavailable, OSError) as group:
        failure = group
    if lost:
        raise SystemExit(DatabaseLost.exit_code)
    while isinstance(failure, BaseExceptionGroup):
        failure = failure.exceptions[0]
    if failure:
        log.error("%s", failure)
        raise SystemExit(1)


def _begin_service() -> None:
    gc.disable()  # start-up makes little garbage; each turns this back on once it is ready
    signal.signal(signal.SIGHUP, lambda *_: None)  # an early reload must not kill it


@click.group(invoke_without_command=True, context_settings={"help_option_names": ["-h", "--help"]})
@config_option
@click.version_option(__version__, message="triggerd %(version)s")
@click.pass_context
def main(context: click.Context, path: str | None) -> None:
    """Run the daemon in the foreground. SIGHUP reloads it, and SIGTERM stops it gently.

    Without --config it looks at $TRIGGERD_CONFIG, ./triggerd.toml, ~/.config/triggerd/triggerd.toml and
    /etc/triggerd/triggerd.toml. `triggerctl init` writes a starter config.
    """
    if command := context.invoked_subcommand:
        context.default_map = {command: {"path": path}}  # --config may stand before the command too
        return
    _begin_service()
    import trio

    gc.collect()  # trio leaves a mebibyte of discarded classes, whose room the next imports can use
    from triggerd import daemon
    from triggerd.config.loader import load_config
    from triggerd.config.locations import find_config
    from triggerd.config.secrets import Secrets
    from triggerd.host.logs import set_up_logging

    with failing_aloud():
        config = load_config(find_config(path))
        set_up_logging(config.daemon.log_format)
        trio.run(daemon.run, config, Secrets(config))


@main.command()
@config_option
def runner(path: str | None) -> None:
    """Run the daemon's jobs, so that they outlive its restarts.

    Start it before the daemon, as the same user and with the same config. SIGTERM gives its jobs
    shutdown_grace. It upgrades itself, ending no job, when a daemon of another build connects, or on SIGHUP.
    """
    _begin_service()
    from triggerd import runner_process

    with failing_aloud():
        runner_process.run(path)


@main.command()
@click.option("--config", "-c", "path", metavar="FILE", required=True, help="The worker's own config file.")
def worker(path: str) -> None:
    """Run jobs on this machine, for a daemon on another.

    It only connects outward, to the broker; `triggerctl cluster init` writes its config. SIGTERM drains it: it
    takes no new runs, and exits after the last. A second signal interrupts them.
    """
    _begin_service()
    from triggerd.worker import process

    with failing_aloud():
        process.run(path)


@main.command()
@click.argument("backup", metavar="FILE", type=click.Path(readable=False))
@config_option
def restore(backup: str, path: str | None) -> None:
    """Put a backup in the database's place. Stop the daemon and its runner first.

    FILE is checked before anything is changed, and the database that it replaces is kept in the state folder.
    """
    from triggerd.config.errors import ConfigError
    from triggerd.model.errors import StartupError
    from triggerd.restore import restore_configured

    try:
        click.echo(restore_configured(backup, path))
    except (ConfigError, StartupError, OSError) as error:
        raise click.ClickException(str(error)) from None


if __name__ == "__main__":
    main()
