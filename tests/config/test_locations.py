import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.harness import AMBIENT
from triggerd.config import locations
from triggerd.config.locations import NoConfig, find_config, socket_candidates


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith(AMBIENT)]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(locations, "SYSTEM_CONFIG", tmp_path / "etc.toml")
    monkeypatch.chdir(tmp_path)


def test_each_place_for_the_config_beats_those_after_it(tmp_path, monkeypatch):
    with pytest.raises(NoConfig, match="triggerctl init"):
        find_config(None)
    for name in ("etc.toml", ".config/triggerd/triggerd.toml", "triggerd.toml"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
        assert find_config(None) == tmp_path / name
    monkeypatch.setenv("TRIGGERD_CONFIG", "~/named.toml")
    assert find_config(None) == tmp_path / "named.toml"
    assert find_config("given.toml") == tmp_path / "given.toml"


def test_another_users_file_in_the_current_folder_is_ignored(monkeypatch):
    Path("triggerd.toml").touch()
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    with pytest.raises(NoConfig, match="another user owns it"):
        find_config(None)


@pytest.mark.parametrize(
    ("uid", "env", "state_dir", "socket"),
    [
        (0, {"XDG_RUNTIME_DIR": "/x"}, "/var/lib/triggerd", "/run/triggerd"),
        (7, {"STATE_DIRECTORY": "/s:/t", "RUNTIME_DIRECTORY": "/r"}, "/s", "/r"),
        (7, {"HOME": "/h", "XDG_RUNTIME_DIR": "/x"}, "/h/.local/state/triggerd", "/x/triggerd"),
        (7, {"HOME": "/h"}, "/h/.local/state/triggerd", "/h/.local/state/triggerd"),
    ],
)
def test_triggerctl_looks_first_where_the_daemon_listens(load, monkeypatch, uid, env, state_dir, socket):
    monkeypatch.setattr(os, "geteuid", lambda: uid)
    for name, value in env.items():
        monkeypatch.setenv(name, value)
    daemon = load("").daemon
    assert (daemon.state_dir, daemon.socket) == (state_dir, f"{socket}/control.sock")
    assert socket_candidates()[0] == Path(daemon.socket)
    assert Path("/run/triggerd/control.sock") in socket_candidates()


@pytest.mark.parametrize(
    "toml",
    [
        '[daemon]\nsocket = "my.sock"\n[[triggers]]\nnot toml',
        'daemon = { Socket = "my.sock" }',
        'x = """\n[daemon]\nsocket = "no.sock"\n"""\n[daemon]\nsocket = "my.sock"',
    ],
)
def test_a_configured_socket_is_the_only_candidate(tmp_path, toml):
    Path("triggerd.toml").write_text(toml)
    assert socket_candidates() == [tmp_path / "my.sock"]
    assert socket_candidates("other.sock") == [tmp_path / "other.sock"]


def test_finding_the_socket_loads_no_heavy_module():
    Path("triggerd.toml").write_text('[daemon]\nsocket = "my.sock"')
    code = "import sys, triggerd.config.locations as l; l.socket_candidates(); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"msgspec", "trio", "croniter"} & set(modules)
