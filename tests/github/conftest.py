import pytest

from tests.github.stand_in import attached


@pytest.fixture
def github(daemon):
    yield from attached(daemon)


@pytest.fixture(scope="module")
def shared_github(shared_daemon):
    yield from attached(shared_daemon)
