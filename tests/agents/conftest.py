import sys
from pathlib import Path

import pytest

from tests.agents.box import Box


@pytest.fixture
def box(folder):
    """The CLIs' home and their model. `box.model.requests` is what they asked of it."""
    box = Box(folder)
    yield box
    box.close()


@pytest.fixture
def agent_daemon(box, daemon):
    """A daemon, yet to be started, whose presets are the real CLIs."""
    path = f"{Path(sys.executable).parent}:{box.env['PATH']}"
    daemon.env = box.env | {"PATH": path, "HOOK_SECRET": daemon.env["HOOK_SECRET"]}
    daemon.api.timeout = None  # a CLI can take minutes on a busy machine, and pytest has its own limit
    return daemon
