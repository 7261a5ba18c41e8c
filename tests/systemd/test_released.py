"""An installation of the first release, with drop-ins of its own, through an upgrade."""

import pytest

from tests.systemd import releases
from tests.systemd.jobs import LONG, finish_whole, start_long

DROP_IN = """
[Service]
User=root
CapabilityBoundingSet=~
ReadWritePaths=/home/site
Environment=GREETING=hello
"""
PUBLISH = """
[[triggers]]
slug = "publish"
user = "nobody"
command = '''
echo $GREETING $(id -un) >/home/site/index && cat /home/site/index
grep -o "triggerd[-a-z]*.service" /proc/self/cgroup
'''
"""


@pytest.mark.skipif(not releases.has_release(), reason="this checkout's history lacks the release")
def test_its_drop_ins_hold_for_jobs_after_the_upgrade_and_after_the_switch(machine):
    def publish():
        return machine.output(machine.fire("publish", wait=True)["id"]).splitlines()

    machine.sh("install -d -o nobody /home/site" + releases.CHECK_OUT.format(version="released"))
    machine.write("/etc/systemd/system/triggerd.service.d/override.conf", DROP_IN)
    machine.follow("Install")
    machine.configure(LONG + PUBLISH)
    assert publish() == ["hello nobody", "triggerd.service"]

    machine.sh(releases.PUBLISH.format(version="current"))
    machine.follow("Upgrade")
    assert publish() == ["hello nobody", "triggerd.service"]
    machine.sh(
        "systemctl enable --now triggerd; systemctl restart triggerd"
    )  # as a script that installs would
    assert publish() == ["hello nobody", "triggerd.service"]

    machine.follow("Switch to the separate runner")
    assert publish() == ["hello nobody", "triggerd-runner.service"]
    run_id = start_long(machine)
    machine.sh("systemctl restart triggerd")
    finish_whole(machine, run_id)
    assert machine.run(1)["summary"] == "Hello from run 1"
