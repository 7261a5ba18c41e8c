"""Recognises a failure that the systemd unit's hardening caused, and names the override."""

import os
import re

from triggerd.runner.processes.limits import own_cgroups
from triggerd.runner.processes.procfs import number_after, read

_READ_ONLY = re.compile(rb"^.*(?:read-only file ?system|EROFS).*$", re.IGNORECASE | re.MULTILINE)
_PATH = re.compile(r"""(?<![\w.])/[^\s'"`:,’”]+""")  # noqa: RUF001 (as coreutils quotes)
_NO_PRIVILEGES = re.compile(
    rb"no new privileges|effective uid is not 0|must be (?:owned by uid 0|setuid|suid)"
    rb"|sudo: (?:PERM_\w+|unable to (?:change to root|set runas))|su: (?:cannot set|Authentication failure)"
)
_PROTECTED = ("/etc", "/usr", "/boot", "/home", "/root")
# Each of the later ones implies the first.
_ALLOW_SUDO = (
    "NoNewPrivileges=no CapabilityBoundingSet=~ ProtectKernelModules=no RestrictRealtime=no "
    "LockPersonality=no SystemCallArchitectures="
)


def hardening_hint(printed: bytes, cwd: str) -> str | None:
    """For a job that failed after printing this. None unless the unit really has that restriction."""
    read_only, no_privileges = _READ_ONLY.findall(printed), _NO_PRIVILEGES.search(printed)
    if not (read_only or no_privileges) or not (unit := _unit()):
        return None
    override = f"run `systemctl edit {unit}`, add under [Service]"
    if no_privileges and number_after(b"NoNewPrivs:", read("/proc/self/status")):
        return (
            f"The unit {unit} keeps jobs from gaining privileges, as with sudo. To allow it, {override}, "
            f"one to a line, `{_ALLOW_SUDO}`, and restart that unit."
        )
    if read_only and any(map(_is_read_only, _PROTECTED)):
        named = _PATH.findall(read_only[-1].decode(errors="replace"))
        targets = [path for path in named if not (os.path.isfile(path) and os.access(path, os.X_OK))]
        # A complaint often begins with the program's own path, so the working folder goes before that.
        for folder in map(_nearest_folder, [*reversed(targets), cwd, *named]):
            if _is_read_only(folder) and not _is_read_only_device(folder):
                return (
                    f"The unit {unit} makes {folder} read-only for jobs. Write elsewhere (see `cwd`), or "
                    f"{override} `ReadWritePaths={folder}`, and restart that unit."
                )
    return None


def _unit() -> str | None:
    paths = own_cgroups()
    parts = f"{paths.get('name=systemd', '')}/{paths.get('', '')}".split("/")
    if units := [part for part in parts if part.endswith((".service", ".scope"))]:
        return units[-1].removesuffix(".service") if units[-1].endswith(".service") else None
    return "triggerd" if "INVOCATION_ID" in os.environ else None


def _nearest_folder(path: str) -> str:
    while not os.path.isdir(path) and path not in ("/", ""):
        path = os.path.dirname(path)
    return path


def _is_read_only(folder: str) -> bool:
    try:
        return bool(os.statvfs(folder).f_flag & os.ST_RDONLY)
    except OSError:
        return False


def _is_read_only_device(folder: str) -> bool:
    """Then it is so for everyone. A unit only changes its own view of a file system."""
    device = os.stat(folder).st_dev
    number = f"{os.major(device)}:{os.minor(device)}".encode()
    mounts = (line.split() for line in read("/proc/self/mountinfo").splitlines())
    return any(fields[2] == number and fields[-1].split(b",")[0] == b"ro" for fields in mounts)
