import textwrap

import pytest

from triggerd.config import files
from triggerd.config.loader import load_config


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Write `triggerd.toml` and any further files, and load them."""
    monkeypatch.setattr(files, "SETTLE_TIME", 0)

    def load(toml, previous=None, others=None, **options):
        for name, text in {"triggerd.toml": toml, **(others or {})}.items():
            path = tmp_path / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(text if isinstance(text, bytes) else textwrap.dedent(text).encode())
        return load_config(tmp_path / "triggerd.toml", previous, **options)

    return load


SURROUNDINGS = """
[agents.default]
command = "true"
[agents.cheap]
preset = "codex"
access = "read"
[agents.flow]
steps = ["cheap"]
[connections.chat]
type = "slack"
secret_env = "SLACK"
allowed_channels = ["#Ops", "dev"]
[connections.ci]
type = "deploys"
pending = true
[connections.logs]
type = "rows"
pending = true
"""


@pytest.fixture
def load_keys(load):
    """Load one trigger, `t`, whose keys start on line 3."""
    return lambda keys: load(f'[[triggers]]\nslug = "t"\n{keys}\n{SURROUNDINGS}')
