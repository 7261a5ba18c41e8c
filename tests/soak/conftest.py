import os
import random
import signal
from contextlib import suppress

import pytest

from tests.soak.checks import SEED, processes_in


@pytest.fixture
def chance():
    return random.Random(SEED)


@pytest.fixture
def folder(folder):
    """A test that fails after killing its daemon must not leave that daemon's jobs behind."""
    yield folder
    for pid in processes_in(folder):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
