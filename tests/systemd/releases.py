"""A repository with three versions for the machine to install: the release, this tree, and one after it."""

import shutil
import subprocess
import sys

from tests.harness import ROOT

RELEASE = "cd8acf7"
NEXT_VERSION = "99.0.0"
_INSTALLED = ("triggerd", "ctl", "systemd", "Makefile", "pyproject.toml", "constraints.txt", ".gitignore")

# The machine has no network to install dependencies from, so its `make dist` picks up a file built here.
CHECK_OUT = """
cd /root; rm -rf checkout
git -C payload/origin branch -f main {version}
git clone -q -b main payload/origin checkout; cd checkout
mkdir -p .venv/bin
echo 'install -D /root/payload/builds/$(git describe --tags) "$3"' >.venv/bin/python
chmod +x .venv/bin/python; touch .venv/.with-dist
"""
PUBLISH = "git -C /root/payload/origin branch -f main {version}"

# Compiling a build takes minutes under emulation, so that is done outside. The next version is left to
# unpack and compile itself, as every build does on a real host.
SEED_CACHES = """
for cache in /root/.cache/triggerd /var/cache/triggerd; do
    rm -rf $cache; mkdir -p $cache; tar -x --no-same-owner -C $cache -f /root/payload/unpacked.tar
done
"""
_COMPILE = """
import compileall, os, sys
os.chdir(sys.argv[1]); sys.path.insert(0, sys.argv[1])
import triggerd.daemon, click, httpx
for package in ("triggerd", "ctl", "nats"):
    compileall.compile_dir(package, quiet=2)
"""


def has_release():
    return subprocess.run(["git", "cat-file", "-e", RELEASE], cwd=ROOT, capture_output=True).returncode == 0


def prepare(payload):
    origin, cache = payload / "origin", payload.with_name("cache")
    origin.mkdir(parents=True)

    def run(*command, **options):
        subprocess.run(command, cwd=origin, check=True, stdout=subprocess.DEVNULL, **options)

    def publish(version):
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"]
        for arguments in (["add", "-A"], ["commit", "-m", version], ["tag", version]):
            run(*git, *arguments)
        run(sys.executable, "-B", "-m", "triggerd.bundle.build", payload / "builds" / version)

    run("git", "init", "-b", "work")
    if has_release():
        run("tar", "-x", input=subprocess.check_output(["git", "archive", RELEASE, *_INSTALLED], cwd=ROOT))
        publish("released")
        run("git", "rm", "-r", ".")
    for name in _INSTALLED:
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, origin / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / name, origin)
    publish("current")
    for build in (payload / "builds").iterdir():
        run(sys.executable, build, "--version", env={"CACHE_DIRECTORY": cache})
    for folder in cache.iterdir():
        run(sys.executable, "-IS", "-c", _COMPILE, folder)
    run("tar", "-c", "-f", payload / "unpacked.tar", "-C", cache, ".")
    with (origin / "triggerd/__init__.py").open("a") as module:
        module.write(f'__version__ = "{NEXT_VERSION}"\n')
    publish("next")
    run("git", "rm", "-r", ".")
    run("git", "gc", "--quiet")
