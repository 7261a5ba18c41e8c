import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from tests.harness import Daemon

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def folder():
    """Like `tmp_path`, but short enough for a socket's path and open to jobs of another user."""
    path = Path(tempfile.mkdtemp(prefix="td-"))
    path.chmod(0o755)
    yield path
    shutil.rmtree(path, ignore_errors=True)


@pytest.fixture
def daemon(folder):
    """A daemon that is yet to be started: `daemon.start(toml)`."""
    daemon = Daemon(folder)
    yield daemon
    daemon.close()
    assert "Traceback" not in daemon.log, daemon.log
