"""The state folder, which belongs to one daemon at a time."""

import fcntl
import json
import os
import pwd
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from triggerd.model.errors import StartupError


def prepare_state_dir(path: Path) -> None:
    """Another user's is refused, even to root, whose files there would stop that user's daemon."""
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        owner = path.stat().st_uid
    except OSError as error:
        raise _unusable(path, error) from None
    # Root's can be a volume that was opened to this user, as can one that holds this user's database.
    if owner not in (0, os.geteuid()) and not _is_ours(path / "triggerd.db"):
        name = str(owner)
        with suppress(KeyError):
            name = pwd.getpwuid(owner).pw_name
        raise StartupError(
            f"the state folder {path} belongs to the user {name}, and files that another user left there "
            "would break it. If it is the service's, see `systemctl status triggerd`. Otherwise run this as "
            "that user, or set another [daemon] state_dir."
        )
    with suppress(OSError):
        path.chmod(0o700)


def _is_ours(path: Path) -> bool:
    with suppress(OSError):
        return path.stat().st_uid == os.geteuid()
    return False


def _unusable(path: Path, error: OSError) -> StartupError:
    return StartupError(
        f"cannot use {path} as the state folder: {error.strerror}. "
        "Set [daemon] state_dir to a folder that this user can write."
    )


@contextmanager
def claim_state_dir(path: Path, table: str = "daemon") -> Iterator[None]:
    """The kernel drops the lock when the daemon dies, however it dies."""
    prepare_state_dir(path)
    try:
        lock = os.open(path / "lock", os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise _unusable(path, error) from None
    try:
        try:
            # A POSIX lock, unlike flock(), is not shared with a child that is between fork and exec.
            fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            holder = os.read(lock, 32).decode(errors="replace").strip() or "unknown"
            raise StartupError(
                f"another triggerd (pid {holder}) is already using {path}. "
                f"Stop it, or give this one its own [{table}] state_dir."
            ) from None
        with suppress(OSError):  # a full disk must not stop start-up over a courtesy
            os.ftruncate(lock, 0)
            os.write(lock, f"{os.getpid()}\n".encode())
        yield
    finally:
        os.close(lock)


def minted_api_token(state_dir: Path) -> str:
    path = state_dir / "api-token"
    try:
        saved = path.read_bytes() if path.exists() else b""
        if token := saved.decode(json.detect_encoding(saved), "replace").strip():  # it may have been edited
            return token
        token = secrets.token_urlsafe(32)
        path.touch(0o600)
        path.write_text(token + "\n")
    except OSError as error:
        raise StartupError(f"cannot keep the API token in {path}: {error.strerror}.") from None
    return token
