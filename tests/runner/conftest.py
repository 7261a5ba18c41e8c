import pytest

from tests.runner.rig import Rig


@pytest.fixture
def rig(folder):
    return Rig(folder)
