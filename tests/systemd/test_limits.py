"""Limits, greedy jobs and fork storms, with a cgroup for each job and without. The machine has 1 GiB."""

MIB = 2**20
UNIT = "triggerd-runner"
JOBS = f"/sys/fs/cgroup/system.slice/{UNIT}.service/jobs"

# dd fills its buffer, and then waits for a reader that never reads.
HOLD = "dd if=/dev/zero bs={}M count=1 iflag=fullblock status=none | sleep 999"
TRIGGERS = f"""
[[triggers]]
slug = "memory"
command = "for i in 1 2 3 4; do {HOLD.format(25)} & done; wait"
max_memory = "64MiB"

[[triggers]]
slug = "processes"
command = "for i in $(seq 30); do sleep 999 & done; wait"
max_processes = 10

[[triggers]]
slug = "cpu"
command = "timeout 10 sh -c 'while :; do :; done'; dd if=/dev/zero of=/dev/null bs=30M count=1"
max_cpu = 0.2

[[triggers]]
slug = "orphan"
command = "(env -i setsid sleep 998 &); sleep 1"
leftovers = "kill"

[[triggers]]
slug = "service"
command = "setsid sleep 997 &"

[[triggers]]
slug = "greedy"
command = "for i in $(seq 60); do {HOLD.format(25)} & done; wait"

[[triggers]]
slug = "storm"
command = ["bash", "-c", "storm() {{ storm & storm & sleep 999; }}; storm"]

# Its one large process is what the kernel would choose by itself, and it fails at the first fork that does.
[[triggers]]
slug = "bystander"
command = '''cd /srv/scratch; rm -f go; {HOLD.format(80)} & touch ready
             until [ -e go ]; do sleep 1; done; rm ready; pgrep -P $$ -x dd'''

[[triggers]]
slug = "hold"
command = "(env -i setsid sleep 996 &); sleep 999"

[[triggers]]
slug = "write"
command = "echo x > /home/shared/file"

[[triggers]]
slug = "sudo"
command = "sudo -n true"

[[triggers]]
slug = "as-root"
command = "sudo -n sleep 995"
"""


def override(service, settings):
    service.write(f"/etc/systemd/system/{UNIT}.service.d/limits.conf", f"[Service]\n{settings}\n")
    service.sh(f"systemctl daemon-reload; systemctl stop triggerd {UNIT}; systemctl start triggerd")
    service.configure(TRIGGERS)


def check_limits(service):
    assert service.finish("memory")["summary"] == "killed for using more than max_memory (64MiB)"
    assert "more than max_processes (10," in service.finish("processes")["summary"]
    service.refused("pgrep -u triggerd -x 'sleep|dd'")


def check_no_keys(service):
    pids = [service.show(unit, "MainPID") for unit in ("triggerd", UNIT)]
    bystander = service.fire("bystander")
    service.until("test -e /srv/scratch/ready")
    for slug, cause in [("greedy", "out of memory"), ("storm", "processes and threads")]:
        run = service.finish(slug)
        assert (run["status"], cause in run["summary"]) == ("failed", True), run
    service.sh("touch /srv/scratch/go")
    assert service.ended(bystander["id"])["status"] == "completed", service.output(bystander["id"])
    assert [service.show(unit, "MainPID") for unit in ("triggerd", UNIT)] == pids
    service.refused("pgrep -u triggerd -x 'sleep|dd|bash'")


def findings(service):
    return " ".join(finding["message"] for finding in service.api("/api/doctor")["findings"])


def test_with_cgroups(service):
    override(service, "TasksMax=300")
    check_limits(service)
    slowed = service.finish("cpu")
    assert (slowed["status"], slowed["warnings"]) == ("completed", [])
    assert 0.5 < slowed["cpu_seconds"] < 4
    assert 30 * MIB < slowed["peak_memory"] < 60 * MIB
    assert "cgroup" not in findings(service)

    assert "Killed 1 process" in service.finish("orphan")["warnings"][0]
    service.refused("pgrep -xf 'sleep 998'")
    check_no_keys(service)
    assert service.sh(f"find {JOBS} -mindepth 1 -type d") == ""

    service.sh(f"echo 1 >{JOBS}/../pids.max")
    starved = service.fire("service")["id"]
    service.wait_for(lambda: service.run(starved)["not_before"], "the run to wait for a process")
    service.sh(f"echo 300 >{JOBS}/../pids.max")
    assert (service.ended(starved)["status"], service.run(starved)["attempt"]) == ("completed", 1)
    assert "/jobs/" in service.sh("cat /proc/$(pgrep -xf 'sleep 997')/cgroup")

    held = service.fire("hold")
    service.until("pgrep -xf 'sleep 996'")
    service.sh(f"systemctl kill --kill-whom=main --signal=KILL {UNIT}")
    assert service.ended(held["id"])["status"] == "interrupted"
    service.refused("pgrep -xf 'sleep 996'")


def test_without_cgroups(service):
    override(service, "TasksMax=300\nDelegate=no")
    service.refused(f"test -e {JOBS}")
    check_limits(service)
    assert "max_cpu is not enforced" in service.finish("cpu")["warnings"][0]
    assert "max_cpu is not enforced" in findings(service)
    check_no_keys(service)


def test_a_failure_through_hardening_names_an_override_that_works(service):
    service.sh("install -d -m 777 /home/shared; echo 'triggerd ALL=NOPASSWD: ALL' >/etc/sudoers.d/triggerd")
    try:
        service.configure(TRIGGERS)
        settings = []
        for slug in ("write", "sudo"):
            (hint,) = service.finish(slug)["warnings"]
            assert f"`systemctl edit {UNIT}`" in hint
            settings += hint.split("`")[-2].split()
        override(service, "\n".join(settings))
        assert [service.finish(slug)["status"] for slug in ("write", "sudo")] == ["completed"] * 2

        run_id = service.fire("as-root")["id"]
        service.until("pgrep -u root -xf 'sleep 995'")
        service.api(f"/api/runs/{run_id}/cancel", {})
        assert service.ended(run_id)["status"] == "cancelled"
        service.refused("pgrep -xf 'sleep 995'")
    finally:
        service.sh("rm -rf /home/shared /etc/sudoers.d/triggerd")
