from tests.cluster.conftest import make_cluster  # noqa: F401
from tests.sandbox.conftest import servers  # noqa: F401
