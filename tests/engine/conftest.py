import pytest

from tests.engine.rig import Rig
from tests.engine.scripted import ScriptedJobs


@pytest.fixture
def rig(folder):
    return Rig(folder)


@pytest.fixture
def jobs(monkeypatch):
    return ScriptedJobs(monkeypatch)
