"""Scenarios under a booted systemd: `make test-systemd`, or with ARGS=tests/systemd/test_NAME.py for one file.

To add one, write a test_*.py here that takes `service`. VM_KEEP=1 leaves the machine up for `vm.sh sh`, and
uses one that is up already.
"""

import os
import sys

import pytest

from tests.systemd import releases
from tests.systemd.machine import SOCKET, SUITES, Machine

collect_ignore_glob = [] if os.environ.get("VM_DIR") else ["test_*.py"]

# Without KVM, a first start can take longer than systemd waits.
SLOW_STARTS = """
for manager in system user; do
    mkdir -p /etc/systemd/$manager.conf.d
    printf '[Manager]\\nDefaultTimeoutStartSec=800\\n' >/etc/systemd/$manager.conf.d/slow.conf
done
systemctl daemon-reload
"""
# The unpacked builds stay.
WIPE = """
systemctl kill --signal=KILL triggerd triggerd-runner 2>/dev/null || true
systemctl stop 'triggerd*'
rm -rf /etc/systemd/system/{,*.wants/}triggerd* /usr/local/lib/systemd/*/triggerd* /usr/local/bin/trigger*
rm -rf /etc/triggerd /var/lib/triggerd* /run/triggerd /srv/*
mkdir -m 777 /srv/scratch
systemctl daemon-reload; systemctl reset-failed
journalctl --rotate --vacuum-time=1s 2>/dev/null
"""


@pytest.fixture(scope="session")
def booted(tmp_path_factory):
    if sys.version_info[:2] not in SUITES:
        pytest.fail(
            "this needs a Python that Debian ships: make test-systemd PYTHON=python3.11 VENV=.venv311"
        )
    machine, keep = Machine(), os.environ.get("VM_KEEP")
    payload = tmp_path_factory.mktemp("vm") / "payload"
    releases.prepare(payload)
    try:
        if not keep or machine.vm("is-up").returncode:
            machine.vm("up", *([] if keep else ["--fresh"]))
        machine.sh(SLOW_STARTS + "rm -rf /root/payload")
        machine.vm("put", payload)
        machine.sh(releases.SEED_CACHES)
        yield machine
    finally:
        if not keep:
            machine.vm("cut")


@pytest.fixture
def machine(booted):
    """A machine without triggerd. Everyone can write in /srv/scratch."""
    booted.socket = SOCKET
    booted.sh(WIPE)
    return booted


@pytest.fixture
def service(machine):
    """A machine on which this tree was installed as the operations page says."""
    machine.sh(releases.CHECK_OUT.format(version="current"))
    assert "Hello from run 1" in machine.follow("Install")
    return machine
