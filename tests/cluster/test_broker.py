"""Setting a broker up, what `doctor` says of a bad one, and which daemon may use it."""

import re
import shutil
import signal
import socket
import subprocess
import threading
import tomllib
from contextlib import closing, suppress

import pytest

from ctl.cluster_files import BrokerPlan, cluster_files
from tests.cluster import jobs
from tests.cluster.jobs import StagedJob
from tests.harness import Daemon, wait_for


@pytest.fixture
def tls(folder):
    if not shutil.which("openssl"):
        pytest.skip("openssl is absent")
    cert, key = str(folder / "cert.pem"), str(folder / "key.pem")
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=broker"
    names = ["-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*command.split(), *names, "-out", cert, "-keyout", key], check=True, capture_output=True)
    return {"cert_file": cert, "key_file": key, "ca_file": cert}


def test_init_takes_the_pools_from_the_config_and_overwrites_nothing(daemon):
    daemon.configure('[agents.a]\ncommand = "true"\npool = "big"')
    assert daemon.ctl("cluster", "init").returncode == 0
    root = daemon.folder / "cluster"
    files = {str(path.relative_to(root)): path for path in root.rglob("*.*")}
    modes = {name: path.stat().st_mode & 0o077 for name, path in files.items() if not name.endswith(".toml")}
    assert modes == dict.fromkeys(["nats-server.conf", "daemon.env", "pool-big/worker.env"], 0)
    assert tomllib.loads(files["pool-big/worker.toml"].read_text())["worker"]["pools"] == ["big"]
    before, again = files["daemon.env"].read_text(), daemon.ctl("cluster", "init")
    assert again.returncode and "nothing was written" in again.stderr
    assert files["daemon.env"].read_text() == before

    worker = files["pool-big/worker.toml"]
    assert "a worker with 4 slots for big" in daemon.ctl("check", worker).stdout
    worker.write_text(worker.read_text().replace("slots", "slot"))
    checked = daemon.ctl("check", worker)
    assert checked.returncode == 1 and "slot: unknown key" in checked.stdout


def test_over_tls_a_run_works_and_a_bad_broker_is_refused(make_cluster, daemon, tls):
    cluster = jobs.start(make_cluster(**tls))
    cluster.add_worker("a")
    StagedJob(daemon).check_whole()
    assert not [each for each in cluster.findings() if each.startswith(("broker", "pool", "worker"))]

    wary = cluster.add_worker("wary", start=False)
    wary.config.write_text(wary.config.read_text().replace("ca_file", "# ca_file"))
    wary.start()
    wait_for(lambda: "its certificate is not trusted" in wary.log)
    assert cluster.workers["a"].stop() == 0 and "warning" not in cluster.workers["a"].log

    cluster.broker.kill()
    cluster.edit_broker("\ntls {", "\n# tls {")
    cluster.start_broker()
    cluster.wait_finding("it offers no TLS")


def test_doctor_names_what_is_wrong_with_a_broker(make_cluster):
    cluster = jobs.start(make_cluster())
    good, password = cluster.broker_config.read_text(), cluster.password("daemon.env")
    for old, new, words in [
        ("sync_interval: always", "", "It does not sync every write"),
        ("imports:", "# imports:", "It does not let the daemon ask"),
        (password, "another", "it refuses the user 'daemon' or its password"),
        ("jetstream: enabled", "", "JetStream"),
        (
            f'"{password}"',
            f'"{password}", permissions {{ publish {{ deny: "triggerd.tick" }} }}',
            "permission is denied to the user 'daemon' for publish to \"triggerd.tick\"",
        ),
    ]:
        cluster.broker.kill()
        cluster.broker_config.write_text(good)
        cluster.edit_broker(old, new)
        cluster.start_broker()
        cluster.wait_finding(words)


def test_doctor_names_a_broker_that_is_too_old(make_cluster, daemon):
    """The stand-in greets as Debian 12's does."""
    cluster = make_cluster()

    def serve():
        with suppress(OSError):
            while True:
                with server.accept()[0] as client:
                    client.sendall(b'INFO {"version":"2.9.10","headers":true,"max_payload":1048576}\r\n')
                    while data := client.recv(4096):
                        client.sendall(b"PONG\r\n" * data.count(b"PING"))

    with socket.create_server(("127.0.0.1", cluster.port)) as server:
        threading.Thread(target=serve, daemon=True).start()
        daemon.start(cluster.config(""))
        cluster.wait_finding("nats-server 2.9.10 is too old")
        server.shutdown(socket.SHUT_RDWR)


def test_a_second_daemon_is_refused_and_a_standby_adopts_the_runs(make_cluster, daemon):
    def problem():
        return second.get("/api/workers")["broker"]["problem"] or ""

    cluster = jobs.start(make_cluster())
    cluster.add_worker("a")
    job = StagedJob(daemon)
    (folder := daemon.folder / "second").mkdir()
    with closing(Daemon(folder)) as second:
        second.env = daemon.env
        second.start(cluster.config(jobs.CONFIG + '[[triggers]]\nslug = "here"\ncommand = "true"'))
        wait_for(lambda: f"another daemon (pid {daemon.process.pid} " in problem())
        assert second.ended(second.fire("here")["id"])["status"] == "completed"
        daemon.kill()
        wait_for(lambda: "another daemon, with another database" in problem())
        job.reach("second")

    shutil.rmtree(second.state_dir)
    daemon.state_dir = daemon.state_dir.rename(second.state_dir)
    daemon.start(cluster.config(jobs.CONFIG))
    job.check_whole()


def test_a_daemon_on_a_backup_stops_the_jobs_that_it_does_not_know(make_cluster, daemon):
    cluster = jobs.start(make_cluster())
    cluster.add_worker("a")
    over, lasting = StagedJob(daemon), StagedJob(daemon)
    backup = shutil.copy(daemon.post("/api/backup")["path"], daemon.folder)
    over.check_whole()
    unknown = StagedJob(daemon)
    daemon.kill()
    shutil.rmtree(daemon.state_dir)
    restore = [*daemon.triggerd, "restore", backup, "--config", daemon.config]
    subprocess.run(restore, env=daemon.env, check=True, capture_output=True)
    cluster.start_daemon()
    wait_for(lambda: not unknown.is_alive)
    assert over.ended()["status"] in ("interrupted", "completed") and len(over.pids) == 1
    lasting.reach("third")
    assert lasting.ended()["output"] == "the result"
    wait_for(lambda: lasting.log.split() == list(jobs.STAGES))
    cluster.wait_until_clear()


def test_a_pool_is_added_to_a_running_broker(make_cluster, daemon):
    cluster = jobs.start(make_cluster())
    more = cluster_files(BrokerPlan(cluster.url, ""), ["small"])
    user = re.search(r'(?s)      {\n        user: "pool-small".*?\n      }\n', more["nats-server.conf"])[0]
    cluster.edit_broker("users: [\n", f"users: [\n{user}")
    cluster.broker.process.send_signal(signal.SIGHUP)
    cluster.files = more | cluster.files
    cluster.add_workers("s", group="small")


def test_a_cluster_that_a_reload_adds_waits_for_a_restart(make_cluster, daemon):
    cluster = make_cluster()
    daemon.start("")
    answer = daemon.reload(cluster.config(jobs.CONFIG))
    assert "cluster.url" in answer["needs_restart"]
    assert daemon.fire("once")["status"] == "queued"
    cluster.wait_finding("[cluster] was added since the daemon started")
