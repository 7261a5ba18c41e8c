"""Restoring a backup, losing the database, losing power, and rebooting."""

from tests.systemd.jobs import LONG, start_long
from tests.systemd.machine import SCENARIO

SCRAPE = "curl -s -m 200 -o /dev/null -w '%{http_code}' 127.0.0.1:8421/metrics"
HOOK = """
[[triggers]]
slug = "hook"
auth = "token"
pending = true
retries = 1
retry_delay = 1
command = ["sh", "-c", 'echo "$1"', "sh", "{{ body.n }}"]
"""
AT_BOOT = """
[[triggers]]
slug = "boot"
cron = "@reboot"
command = "cat /proc/sys/kernel/random/boot_id"

[[triggers]]
slug = "outlasts-the-daemon"
command = '''
touch /srv/scratch/started
while pgrep -f 'bin/triggerd -[-]config' >/dev/null; do sleep 1; done; sleep 3; echo in time
'''
"""
# Each answer goes straight to the console, which is a file outside the machine.
SEND = """
for n in $(seq 1000); do
    curl -sf -o /dev/null -H "Authorization: Bearer $1" --json '{"n": '$n'}' 127.0.0.1:8420/hooks/hook &&
        echo "acknowledged $n." >/dev/ttyS0
done
"""


def test_a_restore_is_safe_from_a_scrape_and_a_database_that_goes_is_missed(service):
    service.sh(
        "systemctl stop triggerd; systemctl enable --now triggerd-api.socket; systemctl start triggerd"
    )
    service.follow("Back up and restore")
    later = service.fire("hello", wait=True)["id"]

    service.sh("systemctl stop triggerd.socket triggerd")
    assert service.sh(SCRAPE) == "401"
    assert "Nothing was restored" in service.refused("triggerd restore /srv/backups/triggerd.db")

    service.follow("Back up and restore", 1)
    assert [run["id"] for run in service.api("/api/runs")["runs"]] == [1]
    assert service.fire("hello", wait=True)["id"] == later + 1
    assert service.sh(SCRAPE) == "401"
    assert service.sh("find /var/lib/triggerd ! -user triggerd") == ""

    service.sh("rm /var/lib/triggerd/triggerd.db*")
    service.until("systemctl is-failed triggerd")
    assert "was moved or removed" in service.sh("journalctl -u triggerd -p err")
    service.sh(
        "systemctl stop 'triggerd*'; triggerd restore /var/lib/triggerd/replaced-*.db; systemctl start triggerd"
    )
    assert [run["id"] for run in service.api("/api/runs")["runs"]] == [later + 1, 1]


def test_a_power_cut_loses_nothing_that_was_acknowledged(service):
    service.configure(LONG + HOOK)
    token = service.api("/api/triggers/hook/secret", {})["secret"]
    service.write("/srv/send", SEND)
    service.sh("sync")  # the installation is not what is on trial
    cut_short = start_long(service)
    service.sh(f"systemd-run bash /srv/send '{token}'")
    service.wait_for(lambda: "acknowledged 40." in service.console(), "40 deliveries")
    service.vm("cut")
    acknowledged = {line.split()[1][:-1] for line in service.console().split("\n") if is_answer(line)}

    service.vm("up")
    assert service.ended(cut_short)["status"] == "interrupted"
    service.wait_for(lambda: not (now := service.api("/api/status"))["queued"] + now["running"], "the queue")
    runs = service.api("/api/triggers/hook/runs?page_size=1000")["runs"]
    assert {run["status"] for run in runs} == {"completed"}
    assert len({run["summary"] for run in runs}) == len(runs)
    assert len(acknowledged) >= 40
    assert acknowledged <= {run["summary"] for run in runs}


def test_a_reboot_gives_jobs_their_grace_and_repeats_at_reboot_as_a_restart_does_not(service):
    def boots():
        return [service.ended(run["id"])["summary"] for run in service.api("/api/triggers/boot/runs")["runs"]]

    service.write(SCENARIO, AT_BOOT)
    service.sh("systemctl restart triggerd")
    first = service.sh("cat /proc/sys/kernel/random/boot_id")
    assert service.wait_for(boots, "the first run") == [first]
    service.sh("systemctl restart triggerd")
    run_id = service.fire("outlasts-the-daemon")["id"]
    service.until("test -e /srv/scratch/started")
    assert boots() == [first]

    service.vm("down")
    service.vm("up")
    service.wait_for(lambda: len(boots()) > 1, "the run of the second boot")
    assert boots() == [service.sh("cat /proc/sys/kernel/random/boot_id"), first]
    run = service.ended(run_id)
    assert (run["status"], run["attempt"], run["summary"]) == ("completed", 1, "in time")


def is_answer(line):
    return line.startswith("acknowledged ") and line.endswith(".")
