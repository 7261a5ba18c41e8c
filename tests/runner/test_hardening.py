"""Under a real unit these are tried in tests/systemd."""

import shutil
import subprocess
import sys

import pytest

from tests.harness import ROOT
from triggerd.runner.processes import hardening

SUDO = 'sudo: The "no new privileges" flag is set, which prevents sudo from running as root.'


@pytest.fixture
def in_unit(monkeypatch):
    monkeypatch.setattr(
        hardening, "own_cgroups", lambda: {"": "/system.slice/triggerd-runner.service/runner"}
    )
    monkeypatch.setattr(hardening, "_is_read_only", lambda folder: folder.startswith("/etc"))
    monkeypatch.setattr(hardening, "_is_read_only_device", lambda folder: False)


@pytest.mark.usefixtures("in_unit")
@pytest.mark.parametrize(
    "complaint",
    [
        "/bin/sh: 1: cannot create /etc/absent/x.log: Read-only file system",
        "mkdir: cannot create directory \u2018/etc/absent\u2019: Read-only file system",
        "OSError: [Errno 30] Read-only file system: '/etc/absent'",
        "Error: EROFS: read-only file system, open '/etc/absent'",
        "/usr/bin/tee: /etc/absent: Read-only file system\nand a last word",
    ],
)
async def test_a_failure_on_a_read_only_folder_names_the_override(rig, complaint):
    await rig.run("cat; exit 1", prompt=complaint)
    (hint,) = rig.warnings
    assert "`systemctl edit triggerd-runner`" in hint
    assert "`ReadWritePaths=/etc`" in hint


@pytest.mark.usefixtures("in_unit")
async def test_a_relative_path_is_in_the_working_folder(rig):
    await rig.run("echo /bin/sh: 1: cannot create deploys.log: Read-only file system; exit 2", cwd="/etc")
    assert "`ReadWritePaths=/etc`" in rig.warnings[0]


@pytest.mark.usefixtures("in_unit")
@pytest.mark.parametrize(
    "command", ["echo /etc/x: Read-only file system", "echo /var/x: Read-only file system; exit 1", "exit 1"]
)
async def test_there_is_no_hint_where_the_unit_is_not_to_blame(rig, command):
    await rig.run(command)
    assert rig.warnings == []


@pytest.mark.skipif(not shutil.which("setpriv"), reason="needs util-linux")
@pytest.mark.parametrize(
    ("cgroup", "hinted"), [("/a.slice/b.service", True), ("/user@0.service/c.scope", False)]
)
def test_sudo_gets_its_hint_only_in_a_service(cgroup, hinted):
    script = (
        "from triggerd.runner.processes import hardening as h;"
        f"h.own_cgroups = lambda: {{'': {cgroup!r}}}; print(h.hardening_hint({SUDO.encode()!r}, '/'))"
    )
    said = subprocess.check_output(["setpriv", "--no-new-privs", sys.executable, "-c", script], cwd=ROOT)
    assert (b"NoNewPrivileges=no" in said) == hinted
