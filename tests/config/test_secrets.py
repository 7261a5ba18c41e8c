import os
import subprocess

import pytest

from triggerd.config.loader import ConfigError
from triggerd.config.secrets import Secrets, secret_file_fault
from triggerd.model.definitions.keys import Authenticated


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
    assert found.configured(owner) == ("new", "old", " old ")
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


@pytest.mark.parametrize("saved", ["s3\n\n", "s3 \n", "\r\n\ts3\r\n\r\n", "s3\xa0", "\u200bs3", "s3\n\x1a"])
def test_what_an_editor_leaves_around_a_secret_is_no_part_of_it(secrets, tmp_path, saved):
    (path := tmp_path / "secret").write_bytes(saved.encode())
    assert secrets("").configured(Authenticated(secret_file=str(path)))[0] == "s3"
    assert secret_file_fault(str(path)) is None


@pytest.mark.parametrize(
    ("saved", "words"),
    [
        (b"# for GitHub\nhunter2\n", "several lines"),
        (b"HOOK_SECRET=hunter2\n", "NAME="),
        (b'"hunter2"\n', "in quotes"),
        (b"hunter2\xe9", "not UTF-8"),
        ("hun\u200bter2".encode(), "invisible"),
    ],
)
def test_a_secret_file_that_holds_more_than_the_secret_is_explained(tmp_path, saved, words):
    (tmp_path / "secret").write_bytes(saved)
    fault = secret_file_fault(str(tmp_path / "secret"))
    assert words in fault and "ter2" not in fault


@pytest.mark.parametrize(
    "written",
    [
        r"'ab\\cd'",
        r"'ab\'",
        r"'a\nb'",
        r"'it'\''s'",
        """'it'"'"'s'""",
        r'"a\\b\"\d\f"',
        "'a\nb'",
        "a#b # c",
        "",
    ],
)
def test_quotes_in_an_env_file_mean_what_they_mean_to_a_shell(secrets, written):
    shell = subprocess.run(["sh", "-c", f'PW={written}\nprintf %s "$PW"'], capture_output=True, text=True)
    assert secrets(f"PW={written}\nNEXT='x'\n").get("PW") == shell.stdout


@pytest.mark.parametrize(
    ("written", "value"),
    [
        (r'"a\nb"', "a\nb"),
        (r"'it\'s'", "it's"),
        (r"'the dogs\' #1'", "the dogs' #1"),
        ("'a\\'\nb'", "a'\nb"),
        ('"a\\$b\\`c\\\nd"', "a\\$b\\`c\\\nd"),
        (r"a\\b c", r"a\\b c"),
        (" # none", ""),
        ("a\xa0# note", "a"),
        ("a#b\u201d\f", "a#b\u201d"),
    ],
)
def test_an_env_file_also_reads_as_dotenv_files_do(secrets, written, value):
    assert secrets(f"PW={written}\nNEXT='x'\n").get("PW") == value


def test_a_legacy_byte_in_an_env_file_matters_only_in_a_value(secrets):
    assert secrets(b"# caf\xe9\nA=1 # caf\xe9\n").get("A") == "1"
    with pytest.raises(ConfigError, match="line 2 is not UTF-8"):
        secrets(b"# caf\xe9\nA=caf\xe9\n")
