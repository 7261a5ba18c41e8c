"""The released versions, taken from the repository's own history."""

import subprocess
from contextlib import contextmanager

import pytest

from tests.harness import ROOT

FORMAT_1 = "cd8acf7"


def unpack(commit, folder, paths=("triggerd", "ctl")):
    archive = subprocess.run(["git", "archive", commit, *paths], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"the commit {commit} is not in this checkout")
    folder.mkdir(exist_ok=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


@contextmanager
def as_released(daemon, commit=FORMAT_1):
    """Whatever `daemon` starts meanwhile is that commit's program."""
    daemon.env["PYTHONPATH"] = str(unpack(commit, daemon.folder / "released"))
    separate, daemon.separate = daemon.separate, False  # it has no runner apart
    try:
        yield daemon
    finally:
        daemon.separate = separate
        del daemon.env["PYTHONPATH"]
