"""A worker under its shipped unit, set up as the cluster page says. Broker and daemon share its machine."""

from tests.cluster.rig import NATS_SERVER
from tests.systemd.jobs import LONG_COMMAND, finish_whole, is_running, start_long
from tests.systemd.machine import SCENARIO, documented

UNIT = "triggerd-worker"
SET_UP = """
cd /srv; triggerctl cluster init --pool big --store-dir /srv/broker
systemd-run --unit=triggerd-test-broker /root/nats-server -c /srv/cluster/nats-server.conf
cp -p cluster/pool-big/* /etc/triggerd/
install -g triggerd -m 640 cluster/daemon.env /etc/triggerd/
sed -i 's/^\\[daemon\\]/&\\nenv_file = "daemon.env"/' /etc/triggerd/triggerd.toml
cat cluster/daemon.toml >>/etc/triggerd/triggerd.toml
systemctl restart triggerd
"""
AGENTS = {
    "long": f"command = '''{LONG_COMMAND}'''",
    "greedy": 'command = "dd if=/dev/zero of=/dev/null bs=100M"\nmax_memory = "64MiB"',
    "slowed": 'command = "cat /proc/self/cgroup"\nmax_cpu = 0.5',
    "write": 'command = "touch /etc/file"',
    "boxed": 'command = "test ! -e /etc/triggerd/worker.env && echo $$"\nsandbox = { read = ["/etc"] }',
}
CONFIG = "".join(
    f'[agents.{name}]\npool = "big"\n{keys}\n[[triggers]]\nslug = "{name}"\nagent = "{name}"\n'
    for name, keys in AGENTS.items()
)


def states(service):
    return [worker["state"] for worker in service.api("/api/workers")["workers"]]


def check_jobs_get_the_units_limits(service):
    greedy, slowed, write, boxed = (service.finish(slug) for slug in ("greedy", "slowed", "write", "boxed"))
    assert (greedy["worker"], greedy["summary"]) == ("guest", "killed for using more than max_memory (64MiB)")
    assert (f"/{UNIT}.service/jobs/" in slowed["summary"], slowed["warnings"]) == (True, [])
    assert f"`systemctl edit {UNIT}`" in write["warnings"][0]
    assert boxed["status"] == "completed" and int(boxed["summary"]) < 10


def check_a_crash_ends_jobs(service):
    run_id = start_long(service)
    service.sh(f"systemctl kill --kill-whom=main --signal=KILL {UNIT}")
    assert service.ended(run_id)["status"] == "interrupted"
    assert not is_running(service)


def check_a_stop_drains(service):
    run_id = start_long(service)
    service.sh(f"systemctl stop --no-block {UNIT}")
    service.wait_for(lambda: "draining" in states(service), "the worker to drain")
    later = service.fire("slowed")["id"]
    assert (service.show(UNIT, "ActiveState"), is_running(service)) == ("deactivating", True)
    finish_whole(service, run_id)
    service.until(f"[ $(systemctl is-active {UNIT}) = inactive ]")
    assert (service.show(UNIT, "Result"), service.run(later)["status"]) == ("success", "queued")
    service.sh(f"systemctl start {UNIT}")
    assert service.ended(later)["status"] == "completed"


def test_a_worker_holds_jobs_to_their_limits_and_drains_on_a_stop(service):
    service.vm("put", NATS_SERVER)
    service.write(SCENARIO, CONFIG)
    service.sh(SET_UP + documented("Set up", 1, page="cluster"))
    check_jobs_get_the_units_limits(service)
    check_a_crash_ends_jobs(service)
    check_a_stop_drains(service)
    assert "Traceback" not in service.journal()
    service.follow("Uninstall")
    assert service.sh("find /usr/local /etc/systemd -name 'trigger*'") == ""
