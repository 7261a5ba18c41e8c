import shutil
import signal
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
from hypothesis import settings

from tests.harness import Daemon

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A shell's background job ignores SIGINT, and would hand that on to the programs that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def short_folder():
    path = Path(tempfile.mkdtemp(prefix="td-"))
    path.chmod(0o755)
    try:
        yield path
    finally:
        shutil.rmtree(path, ignore_errors=True)


def daemon_in(folder):
    daemon = Daemon(folder)
    yield daemon
    daemon.close()
    assert "Traceback" not in daemon.log, daemon.log


@pytest.fixture
def folder():
    """Like `tmp_path`, but short enough for a socket's path and open to jobs of another user."""
    with short_folder() as path:
        yield path


@pytest.fixture
def daemon(folder):
    """A daemon that is yet to be started: `daemon.start(toml)`."""
    yield from daemon_in(folder)


@pytest.fixture(scope="module")
def shared_daemon():
    """The same, for the tests of one module that do not disturb each other."""
    with short_folder() as path:
        yield from daemon_in(path)


def pytest_make_parametrize_id(val, argname):
    """Bytes may hold a time, as gzip's do, and parallel workers must agree on each test's name."""
    return argname if isinstance(val, bytes) else None
