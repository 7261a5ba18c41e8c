import pytest

from tests.cluster.rig import NATS_SERVER, Cluster


@pytest.fixture(autouse=True, scope="session")
def _needs_a_broker():
    if not NATS_SERVER:
        pytest.skip("nats-server is not installed")


@pytest.fixture
def make_cluster(daemon):
    made = []

    def make(*args, **keys):
        made.append(Cluster(daemon, *args, **keys))
        return made[-1]

    yield make
    for cluster in made:
        cluster.close()
