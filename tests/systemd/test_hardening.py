"""What jobs can and cannot do under the shipped units."""

import re

from tests.harness import ROOT
from tests.systemd.machine import SCENARIO


def check_bubblewrap(service):
    service.configure("""
        [[triggers]]
        slug = "boxed"
        command = [
            "bwrap", "--unshare-all", "--die-with-parent", "--ro-bind", "/", "/", "--proc", "/proc", "--dev", "/dev",
            "--tmpfs", "/tmp", "sh", "-c", "touch /tmp/file && echo pid $$",
        ]
    """)
    run = service.fire("boxed", wait=True)
    assert (run["status"], run["summary"]) == ("completed", "pid 2")


def check_that_check_reads_as_the_service_does(service):
    service.sh(f"install -m 600 /dev/null {SCENARIO}")
    assert "Permission denied for the service's user, 'triggerd'" in service.refused("triggerctl check")
    service.sh(f"chown :triggerd {SCENARIO}; chmod 640 {SCENARIO}; triggerctl check")


def check_doctor_names_a_setting_on_the_wrong_unit(service):
    def findings():
        return [
            each["message"] for each in service.api("/api/doctor")["findings"] if "service" in each["subject"]
        ]

    override = "[Service]\nReadWritePaths=/home\nEnvironment=A=1\n"
    service.write("/etc/systemd/system/triggerd.service.d/override.conf", override)
    service.sh("systemctl daemon-reload")
    assert findings() == ["It sets ReadWritePaths, but jobs get their settings from triggerd-runner.service."]
    service.write("/etc/systemd/system/triggerd-runner.service.d/override.conf", override)
    service.sh("systemctl daemon-reload")
    assert findings() == []


def check_the_examples_that_write_a_file(service):
    examples = re.findall(r"(?ms)^```toml\n(.*?)^```", (ROOT / "docs/configuration.md").read_text())
    service.configure(next(example for example in examples if "deploys.log" in example))
    for slug in ("as-argument", "in-environment"):
        service.fire(slug, input={"ref": "main"}, wait=True)
    assert service.sh("cat ~triggerd/deploys.log") == "deploying main\ndeploying main"


def check_the_journal_gives_a_reason(service):
    service.configure('triggers = [{ slug = "write", command = "touch /home/hunter2" }]')
    service.fire("write", wait=True)
    service.until("journalctl -u triggerd -p warning | grep 'exit code 1: Read-only file system'")
    assert "hunter2" not in service.journal()


def test_the_units_as_shipped(service):
    """One installation for all, as each takes half a minute."""
    check_bubblewrap(service)
    check_the_examples_that_write_a_file(service)
    check_the_journal_gives_a_reason(service)
    check_that_check_reads_as_the_service_does(service)
    check_doctor_names_a_setting_on_the_wrong_unit(service)
