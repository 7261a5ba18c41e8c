import pytest

from tests.agents.rig import Rig


@pytest.fixture
def rig(folder):
    return Rig(folder)
