import os

import pytest

from triggerd.config.loader import ConfigError
from triggerd.config.secrets import Secrets
from triggerd.model.keys import Authenticated


@pytest.fixture
def secrets(load):
    return lambda text, toml="": Secrets(load(f'[daemon]\nenv_file = ".env"\n{toml}', others={".env": text}))


def test_credentials_come_before_the_env_file_and_that_before_the_environment(secrets, tmp_path, monkeypatch):
    (tmp_path / "A").write_text("credential\n")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    for name in "ABC":
        monkeypatch.setenv(name, "environment")
    found = secrets("A=file\nB=file")
    assert [found.get(name) for name in ("A", "B", "C", "UNSET")] == [
        "credential",
        "file",
        "environment",
        None,
    ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_env_file_reads_as_written_however_it_was_saved(secrets, encoding):
    found = secrets("A=p$HOME${B}#é==\r\n\r\n# note\r\n export B = 'x y' # note\r\n".encode(encoding))
    assert (found.get("A"), found.get("B")) == ("p$HOME${B}#é==", "x y")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("hunter2", "NAME=value"),
        ('B="hunter2', "close any quote"),
        ("B: hunter2", "NAME=value"),
        ("B=“hunter2”", "curly quotes"),
        ("B=\xa0hunter2\u200b", "non-breaking space"),
        ("B=hunter2\u200b", "invisible"),
    ],
)
def test_a_bad_env_file_line_is_named_but_not_shown(secrets, line, words):
    with pytest.raises(ConfigError) as caught:
        secrets(f"A=1\n\n{line}\n")
    assert caught.value.problem.line == 3
    assert words in str(caught.value)
    assert "hunter2" not in str(caught.value)


def test_a_missing_env_file_is_an_error(load):
    with pytest.raises(ConfigError, match=r"absent\.env.*No such file"):
        Secrets(load('[daemon]\nenv_file = "absent.env"'))


def test_a_secret_file_is_read_at_each_use_and_empty_secrets_do_not_count(secrets, tmp_path):
    found, path = secrets("NEW=new\nEMPTY="), tmp_path / "secret"
    owner = Authenticated(secret_env=("NEW", "EMPTY", "UNSET"), secret_file=str(path))
    assert found.configured(owner) == ("new",)
    path.write_bytes(b" old \r\n")
    assert found.configured(owner) == ("new", " old ")
    path.unlink()
    os.mkfifo(path)
    assert found.configured(owner) == ("new",)


def test_every_configured_name_is_hidden(load):
    config = load(
        """
        daemon.env_file = ".env"
        api = { listen = "127.0.0.1:0", token_env = "B" }
        agents.a = { url = "http://localhost", secret_env = "C" }
        agents.b = { command = "x", secrets = ["D"] }
        connections.c = { type = "slack", secret_env = "E", bot_token_env = "F" }
        triggers = [{ slug = "t", secret_env = "G", command = "x", secrets = ["H"] }]
        """,
        others={".env": "A=1"},
    )
    assert Secrets(config).hidden(config.triggers.values()) == set("ABCDEFGH")
