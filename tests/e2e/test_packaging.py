"""The single file, `make install`, and installs with pip. None of it uses the network."""

import fcntl
import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import venv
from importlib.metadata import distributions
from pathlib import Path

import pytest

from tests.cluster.rig import NATS_SERVER
from tests.harness import ROOT

PACKAGES = ("triggerd", "ctl")
HANDLER = """
import trio

async def greet(input, ctx):
    await trio.sleep(0)
    return {"summary": f"{input['name']} from {trio.__file__}"}
"""
HERE_AND_THERE = """
[agents.far]
command = "echo on $WORKER"
pool = "big"

[[triggers]]
slug = "here"
command = "echo $PPID"

[[triggers]]
slug = "there"
agent = "far"
"""
WITH_SOCKET = """
[[triggers]]
slug = "mcp"
command = "triggerctl mcp"
cwd = "jobs"
sandbox = true

[[triggers]]
slug = "greet"
handler = "jobs/job.py:greet"
cwd = "jobs"
sandbox = true
"""
LIST_TOOLS = """\
{"jsonrpc": "2.0", "id": 1, "method": "initialize", "params": {"protocolVersion": "2025-11-25"}}
{"jsonrpc": "2.0", "id": 2, "method": "tools/list"}
"""


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is absent")


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=150, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


@pytest.fixture(scope="module")
def host():
    """A folder with the single file and, in `python`, a Python that has no packages."""
    with tempfile.TemporaryDirectory(prefix="td-") as name:
        folder = Path(name)
        run(sys.executable, "-m", "triggerd.bundle.build", folder / "triggerd", cwd=ROOT)
        (folder / "triggerctl").symlink_to("triggerd")
        venv.create(folder / "python", symlinks=True)
        yield folder


@pytest.fixture
def env(host):
    return {"PATH": f"{host}/python/bin:/usr/bin:/bin", "HOME": str(host)}


@pytest.fixture
def single_file(host, env, daemon):
    """A daemon whose programs are the single file, with no checkout in sight."""
    daemon.env, daemon.triggerd, daemon.triggerctl = dict(env), [host / "triggerd"], [host / "triggerctl"]
    return daemon


def test_the_single_file_runs_the_demo_and_a_handler_in_an_empty_folder(host, env, daemon):
    demo = (ROOT / "config/demo.toml").read_text().replace(".demo/", "").replace("*/5 *", "* *")
    demo = demo.replace(':8420"', ':0"').replace(':8421"', ':0"')
    daemon.config.write_text(demo + '[[triggers]]\nslug = "greet"\nhandler = "job.py:greet"')
    (daemon.folder / "job.py").write_text(HANDLER)
    shutil.copy(host / "triggerd", daemon.folder)
    cache = daemon.folder / "cache"
    daemon.triggerd, daemon.env = ["./triggerd"], env | {"CACHE_DIRECTORY": str(cache)}
    daemon.start()

    def ctl(*arguments):
        return run(host / "triggerctl", *arguments, env=env, cwd=daemon.folder).stdout

    assert daemon.wait_runs("heartbeat")[0]["status"] == "completed"
    assert "past the hour" in ctl("next", "1,5,25-35 * * * *")  # in words that need locale data
    ctl("secret", "github-push")
    ctl("send", "github-push", "--body", '{"ref": "refs/heads/main"}', "--wait")
    assert "refs/heads/main" in ctl("logs", "github-push")
    assert daemon.fire("greet", input={"name": "Hi"}, wait=True)["summary"].startswith(f"Hi from {cache}/")
    assert daemon.stop() == 0


def test_first_starts_at_once_share_one_cache_and_prune_only_unused_builds(host, env, folder):
    for name in ("build-unused", "build-in-use", "other"):
        (folder / name).mkdir()
        os.utime(folder / name, (0, 0))
    in_use = os.open(folder / "build-in-use", os.O_DIRECTORY)
    fcntl.flock(in_use, fcntl.LOCK_SH)
    env["CACHE_DIRECTORY"] = str(folder)
    starts = [subprocess.Popen([host / "triggerctl", "--version"], env=env, umask=0) for _ in range(2)]
    assert [start.wait(120) for start in starts] == [0, 0]
    os.close(in_use)
    (build,) = set(os.listdir(folder)) - {"build-in-use", "other"}
    assert (folder / build / "ctl/__main__.py").exists()
    assert len(os.listdir(folder)) == 3
    assert [path for path in (folder / build).rglob("*") if path.stat().st_mode & 0o022] == []


def test_a_cache_that_others_can_change_is_not_used(host, env, folder):
    (shared := folder / "shared").mkdir()
    shared.chmod(0o777)
    result = run(host / "triggerctl", "--version", env=env | {"XDG_CACHE_HOME": shared, "TMPDIR": folder})
    assert "triggerctl" in result.stdout
    assert f"another user can change {shared}" in result.stderr
    assert list(folder.rglob("*")) == [shared]


def test_another_python_finds_the_right_one_or_says_what_is_needed(host, env, folder):
    version = sysconfig.get_python_version()
    found = [*Path("/usr/bin").glob("python3.*"), *Path.home().glob(".pyenv/versions/3.*/bin/python3.*")]
    others = [path for path in found if path.suffix[1:].isdigit() and path.name != f"python{version}"]
    if not others:
        pytest.skip("no second version of Python is installed")
    command = [others[0], host / "triggerctl", "--version"]
    assert "triggerctl" in run(*command, env=env).stdout
    refused = subprocess.run(command, env=env | {"PATH": folder}, capture_output=True, text=True)
    assert refused.returncode == 1
    assert refused.stderr.startswith(f"triggerctl: this file was built for Python {version}")


def make_install(host, *variables, target="install"):
    built = host / "triggerd"
    env = {"PATH": os.environ["PATH"]}  # not the flags of a make that runs these tests
    run("make", target, f"DIST={built}", f"--old-file={built}", *variables, cwd=ROOT, env=env)


@needs("make")
def test_make_install_stays_under_destdir_and_never_overwrites_a_config(host, env, folder):
    root = folder / "staged root"
    config = root / "etc/triggerd/triggerd.toml"
    make_install(host, f"DESTDIR={root}", "PREFIX=/opt/t")
    assert "hello" in run(root / "opt/t/bin/triggerctl", "check", config, env=env).stdout
    for manager in ("system", "user"):
        unit = (root / f"opt/t/lib/systemd/{manager}/triggerd.service").read_text()
        runner = (root / f"opt/t/lib/systemd/{manager}/triggerd-runner.service").read_text()
        assert "ExecStart=/opt/t/bin/triggerd " in unit
        assert "ExecStart=/opt/t/bin/triggerd runner " in runner
    config.write_text("# mine")
    make_install(host, f"DESTDIR={root}", "PREFIX=/opt/t")
    assert config.read_text() == "# mine"
    make_install(host, f"DESTDIR={root}", "PREFIX=/opt/t", target="uninstall")
    assert [path for path in root.rglob("*") if not path.is_dir()] == [config]


@needs("make")
@needs("systemd-analyze")
@pytest.mark.parametrize("manager", ["system", "user"])
def test_systemd_has_no_complaint_about_the_installed_units(host, env, folder, manager):
    make_install(host, f"PREFIX={folder}", f"SYSCONFDIR={folder}/etc")
    units = list((folder / "lib/systemd" / manager).iterdir())
    result = run("systemd-analyze", f"--{manager}", "verify", *units, env=env | {"XDG_RUNTIME_DIR": folder})
    assert result.stdout + result.stderr == ""  # it exits 0 on most mistakes


@needs("systemd-sysusers")
@pytest.mark.skipif(os.geteuid() != 0, reason="systemd-sysusers needs root")
def test_the_sysusers_entry_makes_the_user_of_the_unit(folder):
    (folder / "etc").mkdir()
    run("systemd-sysusers", f"--root={folder}", "-", input=(ROOT / "systemd/triggerd.sysusers").read_text())
    name, *_, home, _ = (folder / "etc/passwd").read_text().split(":")
    assert (name, home) == ("triggerd", "/var/lib/triggerd-home")


@needs("git")
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_with_pip_works_outside_the_checkout(source, daemon, make_cluster, tmp_path):
    if not any(int(found.version.split(".")[0]) > 70 for found in distributions(name="setuptools")):
        pytest.skip("building offline needs the setuptools of the `dist` extra")
    checkout, target = tmp_path / "checkout", tmp_path / "venv"
    for package in PACKAGES:
        shutil.copytree(ROOT / package, checkout / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, checkout)
    # The new environment borrows the dependencies, and pip. A plain path brings no editable install along.
    venv.create(target, symlinks=True)
    (packages,) = target.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    pip, offline = [target / "bin/python", "-m", "pip"], ["--no-index", "--no-deps", "--no-build-isolation"]
    if source == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, checkout, cwd=tmp_path)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"]
        for arguments in (["init"], ["add", "."], ["commit", "-m", "Start"]):
            run(*git, *arguments, cwd=checkout)
        requirement = f"git+{checkout.as_uri()}"
    run(*pip, "install", *offline, "--ignore-installed", "--no-compile", requirement, cwd=tmp_path)

    sources = [path.relative_to(checkout) for name in PACKAGES for path in (checkout / name).rglob("*.*")]
    assert [path for path in sources if not (packages / path).exists()] == []
    daemon.triggerd, daemon.triggerctl = [target / "bin/triggerd"], [target / "bin/triggerctl"]
    run_in_each_role(daemon, make_cluster)


def run_in_each_role(daemon, make_cluster):
    if not NATS_SERVER:
        pytest.skip("nats-server is not installed")
    cluster = make_cluster()
    daemon.configure(cluster.config(HERE_AND_THERE))
    cluster.start_broker()
    runner = daemon.start_runner()
    cluster.start_daemon().add_worker("far")
    assert daemon.ctl("fire", "here", "--follow").stdout == f"{runner.pid}\n"
    assert daemon.ctl("fire", "there", "--follow").stdout == "on far\n"


def test_the_single_file_is_also_the_runner_and_a_worker(single_file, make_cluster):
    run_in_each_role(single_file, make_cluster)


def test_the_single_file_serves_mcp_and_sends_a_notification(single_file, servers):
    daemon, service = single_file, servers[0]
    daemon.env["OPS_URL"] = f"json://{service.address}/ops"
    daemon.start(f'[notifiers.ops]\nurl_env = "OPS_URL"\n{WITH_SOCKET}')
    assert daemon.ctl("notify", "ops").returncode == 0
    assert service.seen == [f"{service.address} /ops"]
    answer = json.loads(daemon.ctl("mcp", stdin=LIST_TOOLS).stdout.splitlines()[-1])
    assert "pause" in [tool["name"] for tool in answer["result"]["tools"]]


@needs("bwrap")
def test_the_single_file_gives_a_sandbox_its_triggerctl_and_a_handler_its_packages(single_file):
    (jobs := single_file.folder / "jobs").mkdir()
    (jobs / "job.py").write_text(HANDLER)
    daemon = single_file.start(WITH_SOCKET)
    output = daemon.output(daemon.fire("mcp", message=LIST_TOOLS, wait=True)["id"])
    tools = json.loads(output.splitlines()[-1])["result"]["tools"]
    assert [tool["name"] for tool in tools] == ["show", "log"]
    assert "/.cache/triggerd/" in daemon.fire("greet", input={"name": "Hi"}, wait=True)["summary"]
