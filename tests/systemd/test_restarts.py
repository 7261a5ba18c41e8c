"""Which commands keep a running job, and which end it."""

from tests.systemd import releases
from tests.systemd.jobs import LONG, finish_whole, is_running, start_long
from tests.systemd.machine import documented


def test_a_job_survives_a_restart_a_kill_failing_starts_and_an_upgrade(service):
    service.configure(LONG)
    service.follow("Install", 1)
    runner, first = service.show("triggerd-runner", "MainPID"), start_long(service)
    service.sh("systemctl restart triggerd")

    killed = service.api("/api/status")["pid"]
    service.sh(f"kill -9 {killed}")
    assert service.api("/api/status")["pid"] != killed

    service.write("/etc/triggerd/conf.d/broken.toml", "[[")
    service.refused("systemctl restart triggerd")
    service.until("[ $(systemctl show triggerd -P NRestarts) -ge 1 ]")
    service.sh("rm /etc/triggerd/conf.d/broken.toml")
    assert service.run(first)["status"] == "running"

    service.sh(releases.PUBLISH.format(version="next"))
    service.follow("Upgrade")
    assert service.api("/api/status")["version"] == releases.NEXT_VERSION
    second = start_long(service)  # which does not wait for the first
    finish_whole(service, first, second)

    service.until(
        f"journalctl -u triggerd-runner | grep 'runner {runner} of triggerd {releases.NEXT_VERSION}'"
    )
    assert service.fire("hello", wait=True)["status"] == "completed"
    assert service.show("triggerd-runner", "MainPID") == runner
    assert "Traceback" not in service.journal()


def test_a_stop_ends_jobs_and_so_does_the_death_of_the_runner(service):
    service.sh("sed -i 's/^\\[daemon\\]/&\\nshutdown_grace = 1/' /etc/triggerd/triggerd.toml")
    service.configure(LONG)
    run_id = start_long(service)
    service.sh("kill -9 $(systemctl show triggerd-runner -P MainPID)")
    assert service.ended(run_id)["status"] == "interrupted"
    assert not is_running(service)

    run_id = start_long(service)
    service.sh("systemctl stop triggerd")
    service.until("[ $(systemctl is-active triggerd-runner) = inactive ]")
    assert not is_running(service)
    assert "systemctl status triggerd" in service.refused("triggerctl status")
    assert "belongs to the user triggerd" in service.refused("triggerd")

    assert service.sh("curl -s -o /dev/null -w '%{http_code}' 127.0.0.1:8420/healthz") == "200"
    assert service.ended(run_id)["status"] == "interrupted"
    assert service.show("triggerd-runner", "ActiveState") == "active"

    service.follow("Uninstall")
    assert (
        service.sh("find /usr/local /etc/systemd -name 'trigger*' ! -name '*.d'; pgrep -u triggerd || true")
        == ""
    )
    service.sh("test -s /var/lib/triggerd/triggerd.db -a -s /etc/triggerd/triggerd.toml")


def test_runs_wait_for_a_runner_that_fails_to_start_with_the_daemon(service):
    blocked = "[Service]\nExecStartPre=/usr/bin/test -e /srv/scratch/mended"
    service.write("/etc/systemd/system/triggerd-runner.service.d/blocked.conf", blocked)
    service.sh("systemctl stop 'triggerd*'; systemctl daemon-reload; systemctl start triggerd")
    run = service.fire("hello")
    assert run["status"] == "queued"
    service.sh("touch /srv/scratch/mended")
    assert service.ended(run["id"])["status"] == "completed"


def test_a_users_own_units_keep_jobs_through_a_restart_too(machine):
    machine.sh(releases.CHECK_OUT.format(version="current") + "make install")
    machine.sh("id ada || useradd -m -u 1500 ada; systemctl start user@1500")
    machine.socket = "/run/user/1500/triggerd/control.sock"

    def as_ada(script):
        machine.write("/srv/script", script)
        return machine.sh("cd /; sudo -Hu ada XDG_RUNTIME_DIR=/run/user/1500 bash -e /srv/script")

    try:
        # Without polkit, only root can let a user linger.
        as_ada(documented("For one user").replace("loginctl", "# loginctl"))
        machine.write("/home/ada/.config/triggerd/conf.d/long.toml", LONG)
        as_ada("systemctl --user reload triggerd")
        run_id = start_long(machine)
        as_ada("systemctl --user restart triggerd")
        finish_whole(machine, run_id)
        as_ada("systemctl --user stop triggerd")
        machine.until("! pgrep -u ada -f 'triggerd runner'")
        assert "systemctl --user status triggerd" in as_ada("! triggerctl status")
    finally:
        machine.sh("systemctl stop user@1500; rm -rf /home/ada/.config /home/ada/.local")
