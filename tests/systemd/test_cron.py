"""A system crontab, imported and run beside the real cron."""

from tests.systemd.machine import SCENARIO

PROBE = """
can() { if sh -c "$1" >/dev/null 2>&1; then echo "can $1"; else echo "cannot $1"; fi; }
{
    id; pwd; umask; echo "$HOME $LOGNAME $LANG $FROM_ENVIRONMENT"
    grep -E '^(Cap|NoNewPrivs|Seccomp:)' /proc/self/status
    for folder in ~ /etc /usr/local /var/log /run /var/lib/triggerd-home; do can "rm \\$(mktemp -p $folder)"; done
    can 'test -e /tmp/of-the-host'
    can 'sudo -n true'
    can 'systemctl try-restart systemd-journald'
    can 'setarch -R true'
    can 'chrt -f 1 true'
    can 'mkdir /sys/fs/cgroup/probe-$$ && rmdir /sys/fs/cgroup/probe-$$'
    can 'modprobe dummy && [ $(id -u) = 0 ]'
    can '[ $(readlink /proc/self/ns/mnt) = $(cat /tmp/of-the-host) ]'
} >/srv/scratch/$$.partial 2>&1
mv /srv/scratch/$$.partial /srv/scratch/$LOGNAME.$1
"""
USERS = ("root", "bob", "triggerd")


def crontab(schedule, name):
    return "PATH=/usr/sbin:/usr/bin\n" + "".join(
        f"{schedule} {user} sh /srv/probe {name}\n" for user in USERS
    )


def test_each_step_warns_until_the_drop_in_gives_jobs_what_cron_does(service):
    service.sh("""
        id bob || useradd -m -G users bob
        echo 'bob ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/bob
        echo FROM_ENVIRONMENT=yes >/etc/environment; echo LANG=C.UTF-8 >/etc/default/locale
        readlink /proc/1/ns/mnt >/tmp/of-the-host
    """)
    service.write("/srv/probe", PROBE)
    service.write("/srv/crontab", crontab("@yearly", "triggerd"))
    steps = [
        f"triggerctl import crontab --system /srv/crontab >{SCENARIO}",
        "triggerctl check",
        "triggerctl reload",
    ]

    def said():
        return [" ".join(service.sh(step).split()) for step in steps]

    assert ["the daemon is not root" in text for text in said()] == [True] * 3
    for unit in ("triggerd", "triggerd-runner"):
        service.write(
            f"/etc/systemd/system/{unit}.service.d/root.conf", "[Service]\nUser=root\nCapabilityBoundingSet=~"
        )
    service.sh("systemctl daemon-reload; systemctl restart triggerd triggerd-runner")
    assert ["makes home folders read-only" in text for text in said()] == [True] * 3

    service.sh("rm /etc/systemd/system/triggerd*.d/root.conf; chown triggerd: /var/lib/triggerd-home")
    service.follow("Jobs from cron")
    try:
        service.write("/etc/cron.d/probe", crontab("* * * * *", "cron"))
        assert ["cron.conf" in text for text in said()] == [False] * 3
        for trigger in service.api("/api/triggers")["triggers"]:
            assert service.fire(trigger["slug"], wait=True)["status"] == "completed"
        service.until(f"[ $(ls /srv/scratch/*.cron | wc -l) = {len(USERS)} ]")
    finally:
        service.sh("rm /etc/cron.d/probe")
    assert "can rm $(mktemp -p /etc)" in service.sh("cat /srv/scratch/root.cron")
    assert (
        service.sh("cd /srv/scratch; for file in *.cron; do diff $file ${file%.*}.triggerd || true; done")
        == ""
    )
