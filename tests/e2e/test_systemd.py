"""The daemon's side of systemd's protocols, with the test or systemd's own tools on the other side."""

import shutil
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from tests.harness import wait_for

HOOK = '[[triggers]]\nslug = "hook"\nsecret_env = "HOOK_SECRET"\ncommand = "env; ls -l /proc/$$/fd"\n'


@pytest.fixture
def notifications(daemon):
    """Gives the next message that holds a word."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(str(daemon.folder / "notify"))
        listener.settimeout(30)
        daemon.env["NOTIFY_SOCKET"] = listener.getsockname()

        def next_with(word):
            while word not in (message := listener.recv(4096).decode()):
                pass
            return message

        yield next_with


def test_systemd_hears_of_start_reloads_and_stop(daemon, notifications):
    daemon.start(HOOK)
    notifications("READY=1")
    for text in (daemon.config.read_text(), "not toml"):  # a refused reload must end too
        daemon.config.write_text(text)
        daemon.process.send_signal(signal.SIGHUP)
        assert "MONOTONIC_USEC=" in notifications("RELOADING=1")
        notifications("READY=1")
    daemon.process.terminate()
    notifications("STOPPING=1")
    assert daemon.process.wait(30) == 0


def test_the_watchdog_is_fed_again_and_again(daemon, notifications):
    daemon.env["WATCHDOG_USEC"] = "1000000"
    daemon.start(HOOK)
    assert all("WATCHDOG=1" in notifications("WATCHDOG").split() for _ in range(3))


def test_a_credential_signs_a_hook_and_stays_out_of_its_job(daemon, notifications):
    (credentials := daemon.folder / "credentials").mkdir()
    (credentials / "HOOK_SECRET").write_text("from-systemd\n")
    daemon.env["CREDENTIALS_DIRECTORY"] = str(credentials)
    daemon.start(HOOK)
    assert daemon.deliver("hook").status_code == 401
    run = daemon.ended(daemon.deliver("hook", secret="from-systemd").json()["run_id"])
    output = daemon.output(run["id"])
    assert "TRIGGERD_RUN_ID" in output
    assert not [word for word in ("from-systemd", "CREDENTIALS_DIRECTORY", "NOTIFY_SOCKET") if word in output]


def test_journal_lines_have_a_priority_and_no_timestamp(daemon):
    (log := daemon.folder / "daemon.log").touch()
    daemon.env["JOURNAL_STREAM"] = f"{log.stat().st_dev}:{log.stat().st_ino}"
    daemon.start(HOOK + "oops = 1").stop()
    lines = daemon.log.splitlines()
    assert all(line.startswith("<") and not line[3:7].isdigit() for line in lines)
    assert [line[:3] for line in lines if "oops" in line] in (["<3>"], ["<4>"])
    assert "<6>" in {line[:3] for line in lines}


@pytest.mark.skipif(not shutil.which("systemd-socket-activate"), reason="systemd is absent")
def test_sockets_from_systemd_are_served_by_name_and_kept_from_jobs(daemon):
    public, api = daemon.folder / "public.sock", daemon.folder / "api.sock"
    prefix = ["systemd-socket-activate", "--fdname=api:public:control", "--setenv=HOOK_SECRET"]
    daemon.start(HOOK, prefix=prefix + [f"--listen={path}" for path in (api, public, daemon.socket)])
    assert daemon.listen == f"unix:{public}"
    daemon.public.close()
    daemon.public = httpx.Client(transport=httpx.HTTPTransport(uds=str(public)), base_url="http://public")
    output = daemon.output(daemon.ended(daemon.deliver("hook").json()["run_id"])["id"])
    assert "TRIGGERD_RUN_ID" in output
    assert "LISTEN_" not in output
    assert "socket:" not in output
    with httpx.Client(transport=httpx.HTTPTransport(uds=str(api))) as client:
        assert client.get("http://api/api/status").status_code == 401
    assert daemon.stop() == 0
    assert all(path.is_socket() for path in (api, public, daemon.socket))


def start_on(daemon, listener):
    """As systemd does it: the socket is descriptor 3, and LISTEN_PID names the daemon."""
    script = 'exec 3<&0 </dev/null; LISTEN_PID=$$ LISTEN_FDS=1 LISTEN_FDNAMES=public exec "$@"'
    command = ["sh", "-c", script, "sh", sys.executable, "-m", "triggerd", "--config", daemon.config]
    with (daemon.folder / "daemon.log").open("ab") as log:
        daemon.process = subprocess.Popen(command, env=daemon.env, stdin=listener, stdout=log, stderr=log)


def test_senders_that_never_retry_lose_nothing_across_restarts(daemon):
    toml = '[[triggers]]\nslug = "hook"\nsecret_env = "HOOK_SECRET"\nkeep = "all"\ncommand = "true"'
    daemon.configure(toml, shutdown_grace="20s")
    accepted, enough = [], threading.Event()

    def send():
        while not enough.is_set():
            answer = daemon.deliver("hook", headers={"Connection": "close"})
            assert answer.status_code == 202, answer.text
            accepted.append(answer.json()["run_id"])

    def wait_for_deliveries():
        target = len(accepted) + 30
        wait_for(lambda: len(accepted) >= target or any(sender.done() for sender in senders), "deliveries")

    with ThreadPoolExecutor() as pool, socket.create_server(("127.0.0.1", 0)) as listener:
        daemon.public.base_url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        senders = [pool.submit(send) for _ in range(4)]
        try:
            for _ in range(2):
                start_on(daemon, listener)
                wait_for_deliveries()
                assert daemon.stop() == 0
            start_on(daemon, listener)
            wait_for_deliveries()
        finally:
            enough.set()
        for sender in senders:
            sender.result()
    runs = daemon.wait_runs("hook", len(accepted))
    assert [(run["id"], run["status"]) for run in runs] == [
        (run_id, "completed") for run_id in sorted(accepted)
    ]
