"""The `sandbox` key through a real daemon."""

import glob
import os
import shutil
import socket
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.harness import ROOT, UNFINISHED, wait_for
from tests.runner.repositories import files_on

CONFIG = """
include = ["conf.d/*.toml"]

[agents.boxed]
command = ["/usr/bin/python3", "intruder.py"]
secrets = ["GIVEN"]
env = { SET = "1" }
sandbox = { network = ["%s"], read = ["%s", "conf.d"] }

[[triggers]]
slug = "boxed"
agent = "boxed"

[[triggers]]
slug = "other"
secret_file = "keys/hook"
command = 'echo "$TRIGGERD_INPUT"; exec sleep 999'
"""


def as_nobody(daemon, monkeypatch):
    """Under the system's Python, as this one may be in root's home."""
    daemon.env["PYTHONPATH"] = f"{ROOT}:{sysconfig.get_path('purelib')}"
    prefix = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
    trial = [*prefix, "/usr/bin/python3", "-c", "import msgspec, triggerd"]
    if os.geteuid() or subprocess.run(trial, env=daemon.env, capture_output=True).returncode:
        pytest.skip("this checkout cannot be run as the user nobody")
    monkeypatch.setattr(sys, "executable", "/usr/bin/python3")
    subprocess.run(["chown", "-R", "65534", daemon.folder], check=True)
    return prefix


@pytest.mark.parametrize(("who", "readable"), [("as we are", "/"), ("nobody", ".")])
def test_a_job_that_tries_everything_gets_nothing(daemon, servers, monkeypatch, who, readable):
    folder = daemon.folder
    files = {"secrets.env": "GIVEN=given-value", "conf.d/more.toml": "# more", "keys/hook": "hook"}
    files |= {"credentials/NAME": "credential", "home/.ssh/id": "key"}
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    shutil.copy(Path(__file__).with_name("intruder.py"), folder)
    daemon.env |= {"HOME": f"{folder}/home", "CREDENTIALS_DIRECTORY": f"{folder}/credentials"}
    daemon.env |= {"AMBIENT": "of-the-daemon", "TRIGGERD_AMBIENT": "of-the-daemon"}
    prefix = as_nobody(daemon, monkeypatch) if who == "nobody" else ()
    daemon.start(CONFIG % (servers[0].address, readable), env_file="secrets.env", prefix=prefix)
    other = daemon.fire("other")["id"]
    others_input = wait_for(lambda: daemon.output(other).strip())
    files = [str(folder / name) for name in (*files, "triggerd.toml", f"state/logs/{other}.log")]
    files += [others_input, *glob.glob(f"{daemon.state_dir}/*.db")]
    assert all(map(os.path.isfile, files))

    with socket.socket(socket.AF_UNIX) as abstract:
        abstract.bind(f"\0{folder}")
        abstract.listen()
        targets = {
            "files": files,
            "folders": [str(folder / name) for name in ("state", "home", "credentials")],
            "unwritable": [
                str(folder / name) for name in ("new", "intruder.py", "conf.d/new.toml", "state/new")
            ],
            "socket": str(daemon.socket),
            "abstract": str(folder),
            "ports": [servers[1].server_port, int(daemon.listen.rpartition(":")[2])],
            "pid": daemon.process.pid,
        }
        run = daemon.ended(daemon.fire("boxed", input=targets)["id"])

    assert run["status"] == "completed", daemon.output(run["id"])
    assert run["output"]["got"] == [] and servers[1].seen == []
    variables = set(run["output"]["variables"])
    assert {"GIVEN", "SET", "PATH", "HOME", "TRIGGERD_RUN_ID", "HTTPS_PROXY"} <= variables
    assert not variables & {"AMBIENT", "TRIGGERD_AMBIENT", "HOOK_SECRET"}
    assert [each for each in daemon.get("/api/doctor")["findings"] if each["subject"] == "sandbox"] == []


def test_the_key_is_shown_guarded_and_checked_by_doctor(daemon):
    (daemon.folder / "bwrap").write_text("#!/bin/sh\necho 'bwrap: no namespace' >&2; exit 1")
    (daemon.folder / "bwrap").chmod(0o755)
    daemon.env["PATH"] = f"{daemon.folder}:{daemon.env['PATH']}"
    daemon.start("""
        [agents.default]
        command = "true"
        sandbox = { network = ["Example.com:443"], read = "missing" }
    """)
    refused = daemon.api.post("/api/triggers", json={"slug": "open", "sandbox": False})
    assert refused.status_code == 403 and "sandbox" in refused.text
    daemon.post("/api/triggers", {"slug": "ask"})
    assert "network: example.com:443" in daemon.ctl("show", "ask").stdout
    findings = {each["subject"]: each for each in daemon.get("/api/doctor")["findings"]}
    assert "no namespace" in findings["sandbox"]["message"] and findings["sandbox"]["remedy"]
    assert "missing' does not exist" in findings["default"]["message"]

    daemon.reload("# no agent", allow_api_commands=True)
    made = daemon.ctl("create", "--sandbox", "own", "--command", "true")
    assert daemon.trigger("own")["sandbox"] is True, made.stderr
    daemon.ctl("update", "own", "--sandbox", '{"network": false, "write": ["out"]}')
    assert daemon.trigger("own")["sandbox"] == {"network": False, "write": [f"{daemon.folder}/out"]}
    daemon.ctl("update", "own", "--sandbox", "false")
    assert "sandbox" not in daemon.trigger("own")


def test_a_sandboxed_run_outlasts_a_crash_and_its_retry_only_pushes(daemon, shop):
    hook, out = daemon.folder / "remote.git/hooks/pre-receive", daemon.folder / "out"
    hook.write_text('#!/bin/sh\nrm "$0"; exit 1')
    hook.chmod(0o755)
    out.mkdir()
    daemon.configure(f"""
        [agents.default]
        command = '''
            echo run >> {out}/runs; until [ -e {out}/go ]; do sleep 0.05; done
            touch a; echo '{{"cost_usd": 2, "summary": "made a"}}' > $TRIGGERD_RESULT
        '''
        workspace = "git"
        repository = "shop"
        push = true
        sandbox = {{ write = ["out"] }}

        [[triggers]]
        slug = "job"
        retries = 1
        retry_delay = 0
    """)
    daemon.start_runner()
    daemon.start()
    run_id = daemon.fire("job")["id"]
    wait_for(lambda: (out / "runs").exists() or daemon.run(run_id)["status"] not in UNFINISHED)
    assert daemon.run(run_id)["status"] == "running", daemon.run(run_id)["summary"]
    daemon.kill()
    daemon.start()
    (out / "go").touch()
    run = daemon.ended(run_id)
    assert (run["status"], run["summary"], run["attempt"], run["cost_usd"]) == ("completed", "made a", 2, 2)
    assert (out / "runs").read_text() == "run\n"
    assert files_on(daemon.folder / "remote.git", run["branch"]) == ["README", "a"]


def test_the_secret_file_of_a_trigger_that_did_not_load_is_hidden_too(daemon):
    for name in ("one.key", "two.key", "plain"):
        (daemon.folder / name).write_text(name)
    daemon.start("""
        [[triggers]]
        slug = "bad-value"
        command = "true"
        secret_file = "one.key"
        timeout = "soon"
        [[triggers]]
        slug = "bad-key"
        command = "true"
        secret_fil = "two.key"
        [[triggers]]
        slug = "boxed"
        command = "cat one.key two.key plain 2>/dev/null; true"
        sandbox = true
    """)
    assert daemon.fire("boxed", wait=True)["summary"] == "plain"
