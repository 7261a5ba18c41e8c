"""The user and the hardening that jobs get from the installed service, and which jobs these defeat."""

import os
import pwd
import re
import subprocess
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from msgspec import structs

from triggerd.model.definitions.agent import Agent
from triggerd.model.definitions.config import Config, Problem
from triggerd.model.text import quoted

DAEMON_UNIT, RUNNER_UNIT = "triggerd.service", "triggerd-runner.service"
CRON_ADVICE = 'The drop-in cron.conf lifts this: see "Jobs from cron" in docs/operations.md'

Unit = dict[str, str]
_HOMES = ("/home", "/root")
_FOR_JOBS = re.compile(
    "User|Group|Supplementary|UMask|NoNewPriv|Protect|Private|Restrict|.*(Paths|Capabilit)"
)


@dataclass(frozen=True, slots=True)
class Service:
    uid: int
    groups: tuple[int, ...] = ()  # the primary one first
    may_switch_user: bool = True
    read_only: tuple[str, ...] = ()
    writable: tuple[str, ...] = ()

    @property
    def user(self) -> str:
        return user_name(self.uid)

    def obstacle(self, user: str, cwd: str | None) -> str | None:
        """Why a job with this `user` fails, or is likely to."""
        if (uid := _uid_of(user)) is None:
            return None
        if self.uid not in (0, uid):
            return f"every run as {quoted(user)} will fail: the daemon is not root, but {quoted(self.user)}"
        if uid != self.uid and not self.may_switch_user:
            return f"every run as {quoted(user)} will fail: the unit's CapabilityBoundingSet= forbids a change of user"
        if cwd and _within(cwd, self.read_only) and not _within(cwd, self.writable):
            return f"runs as {quoted(user)} start in {quoted(cwd)}, but the unit makes home folders read-only"
        return None


def user_name(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return str(uid)


def _uid_of(user: str) -> int | None:
    try:
        return int(user) if user.isdecimal() else pwd.getpwnam(user).pw_uid
    except (KeyError, ValueError):
        return None


def _within(path: str, folders: Iterable[str]) -> bool:
    return any(Path(path).is_relative_to(folder) for folder in folders)


def show_unit(name: str, manager: str = "--system") -> Unit:
    """Its properties with all drop-ins applied. Empty if it is not installed, or systemd is not there."""
    if not os.path.isdir("/run/systemd/system"):
        return {}
    try:
        shown = subprocess.run(["systemctl", manager, "show", "--all", name], capture_output=True, timeout=20)
    except (OSError, subprocess.TimeoutExpired):
        return {}
    unit = dict(line.partition("=")[::2] for line in os.fsdecode(shown.stdout).splitlines())
    return unit if unit.get("LoadState") == "loaded" else {}


def installed_service(config_path: str | None = None) -> Service | None:
    """The system's service; with a path, only if that is the config that it runs."""
    unit = show_unit(DAEMON_UNIT)
    if not unit or (config_path and not runs_config(unit, config_path)):
        return None
    if (uid := _uid_of(unit.get("User") or "0")) is None:
        return None
    named = [unit.get("Group", ""), *unit.get("SupplementaryGroups", "").split()]
    runner = show_unit(RUNNER_UNIT)
    return _hardened(account_of(uid, named), runner if runner.get("ActiveState") == "active" else unit)


def own_service(config_path: str) -> Service:
    """For the daemon. Only one that is root needs to ask systemd what else holds its jobs back."""
    started_by_systemd = os.geteuid() == 0 and "INVOCATION_ID" in os.environ
    service = installed_service(config_path) if started_by_systemd else None
    return replace(service or Service(0), uid=os.geteuid())


def account_of(uid: int, group_names: Iterable[str] = ()) -> Service:
    import grp

    groups = []
    for name in filter(None, group_names):
        try:
            groups.append(int(name) if name.isdecimal() else grp.getgrnam(name).gr_gid)
        except KeyError:
            continue
    try:
        entry = pwd.getpwuid(uid)
    except KeyError:
        return Service(uid, tuple(groups) or (uid,))
    return Service(uid, (*groups, entry.pw_gid, *os.getgrouplist(entry.pw_name, entry.pw_gid)))


def runs_config(unit: Unit, config_path: str) -> bool:
    words = re.split(r"[ =]", unit.get("ExecStart", ""))
    return os.path.realpath(config_path) in [os.path.realpath(word) for word in words if word.startswith("/")]


def _hardened(service: Service, unit: Unit) -> Service:
    return replace(
        service,
        may_switch_user="cap_setuid" in unit.get("CapabilityBoundingSet", ""),
        read_only=() if unit.get("ProtectHome") == "no" else _HOMES,
        writable=tuple(path.lstrip("-+") for path in unit.get("ReadWritePaths", "").split()),
    )


def jobs_with_a_user(config: Config) -> Iterator[tuple[str, str, Agent]]:
    """The file, the name and the job."""
    for slug, trigger in config.triggers.items():
        if trigger.enabled and trigger.agent_name is None and trigger.user:
            yield trigger.defined_in, slug, config.agent_of(trigger)
    yield from ((config.path, name, agent) for name, agent in config.agents.items() if agent.user)


def service_warnings(config: Config, service: Service) -> tuple[Problem, ...]:
    """One for each cause in a file, since an imported crontab has the same fault on every line."""
    names: dict[tuple[str, str], list[str]] = {}
    for file, name, agent in jobs_with_a_user(config):
        if obstacle := service.obstacle(agent.user or "", agent.cwd):
            names.setdefault((file, obstacle), []).append(name)
    return tuple(
        Problem(file=file, slug=first, message=f"{obstacle}{_likewise(others)}. {CRON_ADVICE}")
        for (file, obstacle), (first, *others) in names.items()
    )


def with_own_warnings(config: Config) -> Config:
    if not any(jobs_with_a_user(config)):
        return config
    return structs.replace(
        config, warnings=config.warnings + service_warnings(config, own_service(config.path))
    )


def _own_units() -> tuple[Unit, Unit]:
    """The daemon's and the runner's. Both are empty unless this process is that daemon."""
    if "INVOCATION_ID" in os.environ:
        manager = "--user" if "MANAGERPID" in os.environ else "--system"
        if (daemon := show_unit(DAEMON_UNIT, manager)).get("MainPID") == str(os.getpid()):
            return daemon, show_unit(RUNNER_UNIT, manager)
    return {}, {}


def runner_is_starting() -> bool:
    """After a failed start, systemd tries again. Jobs must not move to the daemon's unit meanwhile."""
    daemon, runner = _own_units()
    return RUNNER_UNIT in daemon.get("Wants", "").split() and runner.get("ActiveState") == "activating"


def settings_that_miss_jobs() -> list[str]:
    """Those that were changed on the daemon's unit alone, though it is the runner's that jobs inherit."""
    daemon, runner = _own_units()
    if runner.get("ActiveState") != "active":
        return []
    written = set[str]()
    for path in set(daemon["DropInPaths"].split()):
        with suppress(OSError):
            written.update(re.findall(r"(?m)^\s*(\w+)\s*=", Path(path).read_text(errors="replace")))
    return [
        name
        for name in sorted(filter(_FOR_JOBS.match, written))
        if not set(daemon.get(name, "").split()) <= set(runner.get(name, "").split())
    ]


def _likewise(names: list[str]) -> str:
    more = f" and {len(names) - 3} more" if len(names) > 3 else ""
    return f" (also {', '.join(names[:3])}{more})" if names else ""


@contextmanager
def acting_as(service: Service) -> Iterator[None]:
    """If this is root, touch files as the service would. Import first: that user may be unable to."""
    if os.geteuid() != 0 or service.uid == 0:
        yield
        return
    uids, gids, groups = os.getresuid(), os.getresgid(), os.getgroups()
    try:
        os.setgroups(service.groups)
        os.setresgid(service.groups[0], service.groups[0], -1)
        os.setresuid(service.uid, service.uid, 0)  # the real one too, which is what access() goes by
        yield
    finally:
        os.setresuid(*uids)
        os.setresgid(*gids)
        os.setgroups(groups)
