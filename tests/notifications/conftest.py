import pytest

from tests.engine.rig import Rig
from tests.notifications.services import smtp_server, web_server


@pytest.fixture
def rig(folder):
    return Rig(folder)


@pytest.fixture
def web():
    with web_server() as server:
        yield server


@pytest.fixture
def smtp():
    with smtp_server() as box:
        yield box
