"""A real broker, daemon and workers in one folder, set up from what `triggerctl cluster init` writes."""

import ctypes
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import textwrap
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest
import tomli_w

from ctl.cluster_files import PASSWORD_ENV, BrokerPlan, cluster_files
from tests.harness import is_alive, wait_for
from triggerd.runner.links.nats.streams import EVENTS, LOGS
from triggerd.runner.processes.procfs import stat

NATS_SERVER = shutil.which("nats-server", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def children_of(parents):
    found = (stat(int(name)) for name in os.listdir("/proc") if name.isdigit())
    return [each.identity.pid for each in found if each and each.parent in parents]


class Namespace:
    """A network of its own, which lasts as long as the process that holds it. It has no way out."""

    def __init__(self):
        command = ["unshare", "--net", "sh", "-c", "ip link set lo up && echo && read _"]
        self._holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._holder.stdout.readline()
        self.pid = self._holder.pid
        self.prefix = ["nsenter", f"--net=/proc/{self.pid}/ns/net"]
        assert os.readlink(f"/proc/{self.pid}/ns/net") != os.readlink("/proc/self/ns/net")

    def ip(self, *lines):
        subprocess.run([*self.prefix, "ip", "-batch", "-"], input="\n".join(lines), text=True, check=True)

    def connect(self, address):
        """Only a thread that then ends enters the network. Its socket stays there."""

        def connect():
            with open(f"/proc/{self.pid}/ns/net") as network:
                assert ctypes.CDLL(None).setns(network.fileno(), 0) == 0
            return socket.create_connection(address, timeout=30)

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(connect).result()

    def close(self):
        self._holder.communicate()


@cache
def can_make_networks():
    command = ["unshare", "--net", "ip", "link", "add", "type", "veth"]
    tools = all(map(shutil.which, ("unshare", "nsenter", "ip")))
    return os.geteuid() == 0 and tools and subprocess.run(command, capture_output=True).returncode == 0


needs_broker = pytest.mark.skipif(not NATS_SERVER, reason="nats-server is not installed")
needs_networks = pytest.mark.skipif(not can_make_networks(), reason="network namespaces cannot be made here")


class Program:
    def __init__(self, command, folder, env, log):
        self.command, self.folder, self.env, self._log = command, folder, env, log
        self.process = None

    def start(self):
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(
                self.command, env=self.env, cwd=self.folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        return self

    @property
    def log(self):
        return self._log.read_text(errors="replace")

    @property
    def is_running(self):
        return self.process is not None and self.process.poll() is None

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(60)

    def kill(self):
        if self.is_running:
            self.stop(signal.SIGKILL)


class Worker(Program):
    def __init__(self, cluster, name, group, keys):
        self.name, self._hub, self.network = name, cluster.hub, cluster.hub and Namespace()
        folder = cluster.folder / name
        folder.mkdir()
        config = tomllib.loads(cluster.files[f"pool-{group}/worker.toml"])
        config["worker"] |= {"name": name, "state_dir": "state", **keys}
        if self.network:
            self._cable, subnet = f"w{len(cluster.workers)}", f"10.7.{len(cluster.workers)}"
            self._hub.ip(
                f"link add {self._cable} type veth peer name eth0 netns {self.network.pid}",
                f"address add {subnet}.1/24 dev {self._cable}",
                f"link set {self._cable} up",
            )
            self.network.ip(f"address add {subnet}.2/24 dev eth0", "link set eth0 up")
            config["cluster"]["url"] = f"nats://{subnet}.1:{cluster.port}"
        self.config, self.env_file = folder / "worker.toml", folder / "worker.env"
        self.config.write_text(tomli_w.dumps(config))
        self.env_file.write_text(cluster.files[f"pool-{group}/worker.env"])
        command = [*cluster.daemon.triggerd, "worker", "--config", str(self.config)]
        env = {
            name: value
            for name, value in cluster.daemon.env.items()
            if name not in ("HOOK_SECRET", PASSWORD_ENV)
        }
        prefix = self.network.prefix if self.network else []
        super().__init__([*prefix, *command], folder, env | {"WORKER": name}, folder / "worker.log")

    def add_secret(self, name, value):
        self.env_file.write_text(f"{self.env_file.read_text()}{name}={value}\n")

    def alter(self, code):
        """Makes it another version, by running this first."""
        at = self.command.index("-m")
        self.command[at : at + 2] = ["-c", f"{code}\nfrom triggerd.__main__ import main\nmain()"]
        return self

    def cut(self):
        self._hub.ip(f"link set {self._cable} down")

    def mend(self):
        self._hub.ip(f"link set {self._cable} up")


class Cluster:
    """With `networks`, the broker and the daemon share one namespace, and each worker has a cable to it."""

    def __init__(self, daemon, groups=("big",), *, lease="60s", networks=False, **tls):
        self.daemon, self.folder, self.lease = daemon, daemon.folder, lease
        self.hub = Namespace() if networks else None
        self._prefix = self.hub.prefix if self.hub else []
        self.port, self.store = free_port(), self.folder / "broker"
        self.url = f"{'tls' if tls else 'nats'}://127.0.0.1:{self.port}"
        self.files = cluster_files(BrokerPlan(self.url, str(self.store), **tls), groups)
        self.broker_config = self.folder / "nats-server.conf"
        text = self.files["nats-server.conf"]
        self.broker_config.write_text(text.replace("127.0.0.1", "0.0.0.0") if networks else text)
        command = [*self._prefix, NATS_SERVER, "-c", str(self.broker_config)]
        self.broker = Program(command, self.folder, daemon.env, self.folder / "broker.log")
        daemon.env[PASSWORD_ENV] = self.password("daemon.env")
        self.workers = {}

    def password(self, file):
        return self.files[file].strip().partition("=")[2]

    def config(self, toml):
        return f'{textwrap.dedent(toml)}\n{self.files["daemon.toml"]}lease = "{self.lease}"\n'

    def start(self, toml, **settings):
        self.start_broker()
        self.daemon.configure(self.config(toml), **settings)
        return self.start_daemon()

    def start_daemon(self):
        self.daemon.start(**{"prefix": self._prefix} if self.hub else {})
        return self

    def start_broker(self):
        (self.folder / "broker.log").write_text("")
        self.broker.start()

        def is_ready():
            assert self.broker.is_running, self.broker.log
            return "Server is ready" in self.broker.log

        wait_for(is_ready, "the broker to start")

    def wipe_broker(self):
        self.broker.kill()
        shutil.rmtree(self.store)
        self.start_broker()

    def add_worker(self, name, group="big", *, start=True, **keys):
        worker = self.workers[name] = Worker(self, name, group, keys)
        if start:
            worker.start()
            self.wait_state(name, "ready")
        return worker

    def add_workers(self, *names, **keys):
        """They start side by side."""
        workers = [self.add_worker(name, start=False, **keys).start() for name in names]
        for name in names:
            self.wait_state(name, "ready")
        return workers

    def overview(self):
        return self.daemon.get("/api/workers")

    def states(self, name):
        return [each["state"] for each in self.overview()["workers"] if each["name"] == name]

    def wait_state(self, name, state, timeout=60):
        deadline = time.monotonic() + timeout
        while state not in self.states(name):
            assert time.monotonic() < deadline, f"{name} is not {state}: {self.overview()}\n{self.logs}"
            time.sleep(0.05)

    def connect(self, port):
        """To the broker or the daemon. In `networks` this is the only way, but for the control socket."""
        address = ("127.0.0.1", port)
        return self.hub.connect(address) if self.hub else socket.create_connection(address, timeout=30)

    @contextmanager
    def client(self, user="daemon"):
        """A bare connection, which speaks the broker's text protocol."""
        password = self.password("daemon.env" if user == "daemon" else f"{user}/worker.env")
        with self.connect(self.port) as sock:
            heard = bytearray()

            def say(*lines):
                """Gives all that it has heard, up to the broker's answer to these."""
                pongs = heard.count(b"PONG\r\n")
                sock.sendall("".join(f"{line}\r\n" for line in (*lines, "PING")).encode())
                while heard.count(b"PONG\r\n") == pongs:
                    data = sock.recv(2**16)
                    assert data, heard
                    heard.extend(data)
                return bytes(heard)

            say("CONNECT " + json.dumps({"user": user, "pass": password, "verbose": False, "headers": True}))
            yield say

    def jetstream(self, call, body=None):
        with self.client() as say:
            data = json.dumps(body) if body else ""
            say("SUB answer 1", f"PUB $JS.API.{call} answer {len(data)}", data)
            return json.loads(wait_for(lambda: re.search(rb"MSG answer 1 \d+\r\n(.*)\r\n", say()))[1])

    def stream(self, name):
        return self.jetstream(f"STREAM.INFO.{name}")

    def resize(self, stream, size):
        """With a size of 1 it is full."""
        config = self.stream(stream)["config"] | {"max_bytes": size}
        assert "error" not in (answer := self.jetstream(f"STREAM.UPDATE.{stream}", config)), answer

    def wait_finding(self, words):
        def found():
            seen[:] = self.findings()
            return any(words in each for each in seen)

        seen = []
        try:
            wait_for(found)
        except AssertionError:
            pytest.fail(f"doctor does not say {words!r}: {seen}")

    def edit_broker(self, old, new):
        text = self.broker_config.read_text()
        assert old in text
        self.broker_config.write_text(text.replace(old, new))

    def wait_until_clear(self, timeout=30):
        def is_clear():
            held = [*self.folder.glob("*/state/output/*"), *self.folder.glob("*/state/runners/*/*.reports")]
            return not held and not any(self.stream(name)["state"]["messages"] for name in (EVENTS, LOGS))

        wait_for(is_clear, "workers and broker to drop what the daemon has stored", timeout)

    def findings(self):
        return [
            f"{each['subject']}: {each['message']}" for each in self.daemon.get("/api/doctor")["findings"]
        ]

    @property
    def logs(self):
        started = [worker for worker in self.workers.values() if worker.process]
        return "\n".join([self.daemon.log[-3000:], *(worker.log[-3000:] for worker in started)])

    def close(self):
        children = children_of({worker.process.pid for worker in self.workers.values() if worker.is_running})
        for program in (*self.workers.values(), self.broker):
            program.kill()
        wait_for(lambda: not any(map(is_alive, children)), "the wardens to end the jobs")
        for network in filter(None, (self.hub, *(worker.network for worker in self.workers.values()))):
            network.close()
        for worker in self.workers.values():
            assert not worker.process or "Traceback" not in worker.log, worker.log
