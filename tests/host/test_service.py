"""Checking a config for the service's user. What systemd says of the units is tested in tests/systemd."""

import json
import os

import pytest

from triggerd.config.loader import load_config
from triggerd.host.service import Service, service_warnings

NOBODY = 65534
HOMES = ("/home", "/root")


@pytest.mark.parametrize(
    ("service", "warning"),
    [
        (Service(NOBODY), "every run as 'root' will fail: the daemon is not root, but 'nobody' (also b)"),
        (Service(0, read_only=HOMES), "start in '/root', but the unit makes home folders read-only (also b)"),
        (Service(0, read_only=HOMES, writable=("/root",)), None),
        (Service(0), None),
    ],
)
def test_the_jobs_of_a_file_that_share_an_obstacle_get_one_warning(tmp_path, service, warning):
    (path := tmp_path / "triggerd.toml").write_text("""
        triggers = [
            { slug = "a", command = "true", user = "root", cwd = "/root" },
            { slug = "b", command = "true", user = "root", cwd = "/root" },
            { slug = "c", command = "true", cwd = "/root" },
        ]
    """)
    messages = [each.message for each in service_warnings(load_config(path), service)]
    assert [warning in message for message in messages] == [True] * bool(warning)


def test_importing_a_system_crontab_warns_of_the_service(daemon):
    done = daemon.ctl("import", "crontab", "--system", "-", stdin="@daily root job\n")
    assert done.returncode == 0
    assert "cron.conf" in done.stderr


@pytest.mark.skipif(os.geteuid() != 0, reason="this needs two users")
def test_root_checks_a_config_as_the_user_whose_daemon_it_is(daemon):
    toml = 'include = ["more.toml"]\n[[triggers]]\nslug = "a"\ncommand = "true"\nuser = "root"'
    daemon.configure(toml, env_file="secrets.env")
    daemon.state_dir.mkdir()
    for name in ("more.toml", "secrets.env"):
        (daemon.folder / name).touch(0o600)
    os.chown(daemon.state_dir, NOBODY, NOBODY)
    checked = daemon.ctl("check", "--json")
    answer = json.loads(checked.stdout)
    assert checked.returncode == 1
    assert [os.path.basename(error["file"]) for error in answer["errors"]] == ["more.toml", "secrets.env"]
    assert all("denied for the service's user, 'nobody'" in error["message"] for error in answer["errors"])
    assert "the daemon is not root" in answer["warnings"][0]["message"]

    for name in ("more.toml", "secrets.env"):
        os.chown(daemon.folder / name, NOBODY, 0)
    assert daemon.ctl("check").returncode == 0
