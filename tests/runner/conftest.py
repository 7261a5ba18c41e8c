import pytest

from tests.runner.repositories import NO_GIT_CONFIG, make_repository
from tests.runner.rig import Rig


@pytest.fixture
def rig(folder):
    return Rig(folder)


@pytest.fixture
def shop(folder, monkeypatch):
    for name, value in NO_GIT_CONFIG.items():
        monkeypatch.setenv(name, value)
    return make_repository(folder)
