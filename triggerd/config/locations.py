"""Where the config, the state and the control socket are. triggerctl imports this, so it stays light."""

import os
from pathlib import Path

from triggerd.model.errors import InvalidValue, StartupError

SYSTEM_CONFIG = Path("/etc/triggerd/triggerd.toml")
SYSTEM_STATE = Path("/var/lib/triggerd")
SYSTEM_RUNTIME = Path("/run/triggerd")
SOCKET_NAME = "control.sock"


class NoConfig(StartupError):
    """None of the usual places holds a config."""


def absolute(path: str, folder: str = ".") -> str:
    """`path` with `~` expanded, counted from `folder`."""
    return os.path.abspath(os.path.join(folder, os.path.expanduser(path)))


def user_config() -> Path:
    return _user_folder("XDG_CONFIG_HOME", "~/.config") / "triggerd.toml"


def find_config(explicit: str | None) -> Path:
    if named := explicit or os.environ.get("TRIGGERD_CONFIG"):
        return Path(absolute(named))
    local, tried = Path("triggerd.toml"), []
    for path in (local, user_config(), SYSTEM_CONFIG):
        try:
            owners = {path.stat().st_uid, path.lstat().st_uid}
        except OSError as error:
            tried.append(f"{path} (no permission)" if isinstance(error, PermissionError) else str(path))
            continue
        # Anyone can leave a file in a shared folder, and a config runs commands.
        if path is not local or owners == {os.geteuid()}:
            return path.absolute()
        tried.append(f"{path} (ignored: another user owns it)")
    raise NoConfig(
        f"found no config in {', '.join(tried)}. Write one with `triggerctl init`, or name it with --config"
    )


def default_state_dir() -> Path:
    return _from_systemd("STATE_DIRECTORY") or (SYSTEM_STATE if os.geteuid() == 0 else _user_state())


def default_socket(state_dir: Path) -> Path:
    folder = _from_systemd("RUNTIME_DIRECTORY") or (SYSTEM_RUNTIME if os.geteuid() == 0 else _user_runtime())
    return (folder or state_dir) / SOCKET_NAME


def socket_candidates(explicit: str | None = None, config: str | None = None) -> list[Path]:
    """Where to look for a daemon, in order. A socket that was named is the only place."""
    if named := explicit or os.environ.get("TRIGGERD_SOCKET"):
        return [Path(absolute(named))]
    paths = _configured_paths(config)
    if "socket" in paths:
        return [paths["socket"]]
    state_dir = paths.get("state_dir") or default_state_dir()
    folders = [default_socket(state_dir).parent, _user_runtime(), state_dir, _user_state(), SYSTEM_RUNTIME]
    return [folder / SOCKET_NAME for folder in dict.fromkeys(folders) if folder]


def _configured_paths(config: str | None) -> dict[str, Path]:
    """The paths in `[daemon]`. A config that is absent or broken must not keep anyone from the daemon."""
    from triggerd.config.spellings import snake_case
    from triggerd.config.syntax import parse_table
    from triggerd.config.text import read_text

    try:
        path = find_config(config)
        table = parse_table(read_text(path, keep_undecoded=True), "daemon")
    except (NoConfig, InvalidValue):
        return {}
    return {
        snake_case(key): Path(absolute(value.strip(), str(path.parent)))
        for key, value in table.items()
        if snake_case(key) in ("socket", "state_dir") and isinstance(value, str)
    }


def _from_systemd(variable: str) -> Path | None:
    first = os.environ.get(variable, "").partition(":")[0]
    return Path(first) if first else None


def _user_folder(variable: str, default: str) -> Path:
    return Path(absolute(os.environ.get(variable) or default), "triggerd")


def _user_state() -> Path:
    return _user_folder("XDG_STATE_HOME", "~/.local/state")


def _user_runtime() -> Path | None:
    folder = os.environ.get("XDG_RUNTIME_DIR")
    return Path(folder, "triggerd") if folder else None
