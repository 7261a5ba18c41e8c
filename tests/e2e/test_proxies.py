"""The shipped snippets, in the real proxies, in front of a real daemon."""

import json
import os
import shutil
import socket
import subprocess

import httpx
import pytest

from tests.harness import ROOT, signature, wait_for

SENDER = "127.0.0.9"
LIMIT = 25 * 2**20
HOOK = """
[[triggers]]
slug = "hook"
secret_env = "HOOK_SECRET"
command = ["echo", "{{ headers.forwarded_for }}"]
[connections.logs]
type = "rows"
secret_env = "HOOK_SECRET"
"""


def nginx(folder, upstream, port):
    snippet = (ROOT / "config/nginx.conf").read_text().replace("127.0.0.1:8420", upstream)
    temporary = [
        f"{kind}_temp_path {folder}/{kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    ]
    (folder / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid {folder}/nginx.pid; events {{}}
        {"user root;" if os.geteuid() == 0 else ""}
        http {{
            access_log off; {" ".join(temporary)}
            server {{ listen 127.0.0.1:{port}; root {folder}/nothing; {snippet} }}
        }}
    """)
    return ["-p", folder, "-e", "stderr", "-c", folder / "nginx.conf"]


def caddy(folder, upstream, port):
    site = (ROOT / "config/Caddyfile").read_text().replace("127.0.0.1:8420", upstream)
    site = site.replace("hooks.example.com {", f"http://127.0.0.1:{port} {{\nbind 127.0.0.1")
    (folder / "Caddyfile").write_text("{\nadmin off\nauto_https off\n}\n" + site)
    return ["run", "--config", folder / "Caddyfile"]


@pytest.fixture(scope="module")
def behind(shared_daemon):
    # Only the proxy is trusted, though the sender is on loopback too.
    return shared_daemon.start(HOOK, trusted_proxies=["127.0.0.1"])


@pytest.fixture(scope="module", params=[nginx, caddy])
def proxy(request, behind):
    name = request.param.__name__
    program = shutil.which(name) or shutil.which(name, path="/usr/sbin") or pytest.skip(f"{name} is absent")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    arguments = request.param(behind.folder, behind.listen, port)
    log = behind.folder / f"{name}.log"
    with log.open("w") as output:
        process = subprocess.Popen([program, *arguments], env={"HOME": str(behind.folder)}, stderr=output)

    def is_listening():
        assert process.poll() is None, log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    try:
        wait_for(is_listening, name)
        transport = httpx.HTTPTransport(local_address=SENDER, verify=False)
        with httpx.Client(transport=transport, base_url=f"http://127.0.0.1:{port}", timeout=60) as client:
            yield client
    finally:
        process.kill()
        process.wait()


def deliver(proxy, body, **headers):
    headers |= {"Content-Type": "application/json", "X-Hub-Signature-256": signature(body)}
    return proxy.post("/hooks/hook", content=body, headers=headers)


def test_a_job_sees_the_senders_real_address_whatever_it_claims(proxy, behind):
    answer = deliver(proxy, b"{}", **{"X-Forwarded-For": "203.0.113.7"})
    assert answer.status_code == 202
    assert behind.ended(answer.json()["run_id"])["summary"] == SENDER


def test_a_body_of_the_full_size_gets_through(proxy):
    body = json.dumps({"pad": "x" * (LIMIT - 11)}).encode()
    assert (len(body), deliver(proxy, body).status_code) == (LIMIT, 202)


def test_the_public_routes_are_passed_on(proxy):
    assert proxy.get("/healthz").status_code == 200
    assert proxy.post("/connections/logs/tables/t", json={}).json()["error"]["code"] == "UNAUTHORIZED"


@pytest.mark.parametrize("path", ["/", "/api/triggers", "/metrics", "/healthz/more"])
def test_no_other_path_reaches_the_daemon(proxy, behind, path):
    answer = proxy.get(path)
    assert answer.status_code == 404
    assert "NOT_FOUND" in behind.public.get(path).text
    assert "NOT_FOUND" not in answer.text
