"""The single file's `__main__`. The build appends the call of `launch`.

Native modules cannot be imported from an archive, so the packages are unpacked, once, into a cache.
Any Python from 3.6 on must be able to parse this, to say that it is the wrong one.
"""

import fcntl
import os
import stat
import sys
from importlib import import_module
from importlib.machinery import EXTENSION_SUFFIXES

PACKAGES = "packages.zip"

_PREFIX = "build-"
_KEEP_UNUSED = 7 * 86400
_RESTARTED = "_TRIGGERD_RESTARTED"


def launch(build_id: str, version: "tuple[int, int]", extension_suffix: str) -> None:
    archive = os.path.dirname(os.path.abspath(__file__))
    program = "triggerctl" if os.path.basename(archive).startswith("triggerctl") else "triggerd"
    _ensure_python(program, archive, version, extension_suffix)
    umask = os.umask(0o022)
    try:
        folder = _unpacked(program, archive, build_id)
    except OSError as error:
        sys.exit(f"{program}: cannot unpack itself: {error}. Set XDG_CACHE_HOME to a folder with room.")
    os.umask(umask)
    # The host's own packages are other versions than the ones that were tested.
    sys.path[:] = [folder] + [path for path in sys.path[1:] if not path.endswith("-packages")]
    sys.exit(import_module("ctl.__main__" if program == "triggerctl" else "triggerd.__main__").main())


def _ensure_python(program: str, archive: str, version: "tuple[int, int]", extension_suffix: str) -> None:
    restarted = os.environ.pop(_RESTARTED, None)
    if extension_suffix in EXTENSION_SUFFIXES:
        return
    import shutil

    wanted = f"{version[0]}.{version[1]}"
    python = shutil.which(f"python{wanted}")
    if python and not restarted:
        os.execve(python, [python, archive, *sys.argv[1:]], {**os.environ, _RESTARTED: "1"})
    sys.exit(
        f"{program}: this file was built for Python {wanted} ({extension_suffix[1:-3]}), but "
        f"{sys.executable} is {sys.version.split()[0]} ({EXTENSION_SUFFIXES[0][1:-3]}). "
        f"Put python{wanted} on PATH, or run `make dist` on a host like this one."
    )


def _unpacked(program: str, archive: str, build_id: str) -> str:
    home_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    cache = os.environ.get("CACHE_DIRECTORY", "").partition(":")[0] or os.path.join(home_cache, "triggerd")
    try:
        return _cached(archive, os.path.join(os.path.realpath(cache), _PREFIX + build_id))
    except OSError as error:
        advice = "To start faster, set XDG_CACHE_HOME to a folder that only you can write."
        print(f"{program}: not using the cache: {error}. {advice}", file=sys.stderr)
    import atexit
    import shutil

    folder = _unpack(archive, None)
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _cached(archive: str, folder: str) -> str:
    _check_private(folder)
    is_new = not os.path.isdir(folder)
    if is_new:
        _fill(archive, folder)
    # Held until the process ends: modules are imported late, so a newer build must not prune this one.
    fcntl.flock(os.open(folder, os.O_DIRECTORY), fcntl.LOCK_SH)
    if is_new:
        _prune(os.path.dirname(folder), os.stat(folder).st_mtime - _KEEP_UNUSED)
    return folder


def _check_private(folder: str) -> None:
    """Whoever can replace the folder, or one above it, could run code as this user."""
    path = "/"
    for part in ["", *folder.split("/")[1:]]:
        path = os.path.join(path, part)
        if not os.path.lexists(path):
            return
        found = os.lstat(path)
        like_tmp = found.st_mode & stat.S_ISVTX and path != folder
        if found.st_uid not in (0, os.geteuid()) or (found.st_mode & 0o022 and not like_tmp):
            raise PermissionError(f"another user can change {path}")


def _fill(archive: str, folder: str) -> None:
    """The folder appears whole or not at all, whatever else starts, crashes or loses power meanwhile."""
    import shutil

    os.makedirs(os.path.dirname(folder), exist_ok=True)
    _check_private(folder)
    staging = _unpack(archive, os.path.dirname(folder))
    _flush(staging)
    try:
        os.rename(staging, folder)
    except OSError:
        shutil.rmtree(staging)
        if not os.path.isdir(folder):
            raise


def _flush(folder: str) -> None:
    """Only its own file system: sync() would also wait for every other, a dead network mount included."""
    import ctypes

    descriptor = os.open(folder, os.O_DIRECTORY)
    ctypes.CDLL(None).syncfs(descriptor)
    os.close(descriptor)


def _unpack(archive: str, parent: "str | None") -> str:
    import io
    import shutil
    import tempfile
    import zipfile

    folder = tempfile.mkdtemp(prefix=_PREFIX, dir=parent)
    try:
        with zipfile.ZipFile(archive) as outer, zipfile.ZipFile(io.BytesIO(outer.read(PACKAGES))) as packages:
            packages.extractall(folder)
        for path, _, _ in list(os.walk(folder)):
            os.mkdir(os.path.join(path, "__pycache__"))  # later, a loose umask would open it to others
        os.chmod(folder, 0o755)  # a handler that runs as another user imports from here
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    return folder


def _prune(cache: str, before: float) -> None:
    """Remove old builds that no process is using."""
    import shutil
    from contextlib import ExitStack, suppress

    for entry in list(os.scandir(cache)):
        with suppress(OSError), ExitStack() as stack:
            if entry.name.startswith(_PREFIX) and entry.stat().st_mtime < before:
                lock = os.open(entry.path, os.O_DIRECTORY)
                stack.callback(os.close, lock)
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                os.rename(entry.path, entry.path + ".old")  # half of it must not pass for a build
                shutil.rmtree(entry.path + ".old")
