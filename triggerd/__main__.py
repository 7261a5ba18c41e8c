"""The `triggerd` command."""

import gc
import logging
import signal

import click

from triggerd import __version__

log = logging.getLogger("triggerd")


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.option("--config", "-c", "path", metavar="FILE", help="The config file. Default: the first one found.")
@click.version_option(__version__, message="triggerd %(version)s")
def main(path: str | None) -> None:
    """Run the daemon in the foreground. SIGHUP reloads it, and SIGTERM stops it gently.

    Without --config it looks at $TRIGGERD_CONFIG, ./triggerd.toml, ~/.config/triggerd/triggerd.toml and
    /etc/triggerd/triggerd.toml. `triggerctl init` writes a starter config.
    """
    gc.disable()  # start-up makes next to no garbage; the daemon turns this back on once it is ready
    signal.signal(signal.SIGHUP, lambda *_: None)  # an early reload must not kill it
    import trio

    from triggerd import daemon
    from triggerd.config.errors import ConfigError
    from triggerd.config.loader import load_config
    from triggerd.config.locations import find_config
    from triggerd.config.secrets import Secrets
    from triggerd.host.logs import set_up_logging
    from triggerd.model.errors import StartupError, Unavailable

    set_up_logging()
    failure: BaseException | None = None
    try:
        config = load_config(find_config(path))
        set_up_logging(config.daemon.log_format)
        trio.run(daemon.run, config, Secrets(config))
    except* (ConfigError, StartupError, Unavailable, OSError) as group:
        failure = group
    while isinstance(failure, BaseExceptionGroup):
        failure = failure.exceptions[0]
    if failure:
        log.error("%s", failure)
        raise SystemExit(1)


if __name__ == "__main__":
    main()
