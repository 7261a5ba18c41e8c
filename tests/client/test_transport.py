"""The client against servers that misbehave, and its search for the socket."""

import os
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack

import pytest

from tests.harness import AMBIENT
from triggerd.client import ApiError, Client, ConnectionLost, NoDaemon
from triggerd.config import locations

CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
HEALTHY = b'HTTP/1.1 200 OK\r\nContent-Length: 13\r\n\r\n{"queued": 3}'


@pytest.fixture
def serve(folder):
    """Listens at a path, and gives one request a fixed reply. With no reply it stays silent."""

    def answer(listener, reply):
        with listener.accept()[0] as connection:
            connection.recv(65536)
            connection.sendall(reply)

    def listen(reply=None, path=folder / "control.sock"):
        path.parent.mkdir(parents=True, exist_ok=True)
        listener = stack.enter_context(socket.socket(socket.AF_UNIX))
        listener.bind(str(path))
        listener.listen()
        if reply is not None:
            threading.Thread(target=answer, args=(listener, reply), daemon=True).start()
        return path

    with ExitStack() as stack:
        yield listen


@pytest.fixture
def own_places(folder, monkeypatch):
    """Every place that is searched lies in this test's folder."""
    for name in [name for name in os.environ if name.startswith(AMBIENT)]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(folder / "home"))
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(folder / "xdg"))
    monkeypatch.setattr(locations, "SYSTEM_RUNTIME", folder / "run")
    monkeypatch.setattr(locations, "SYSTEM_STATE", folder / "lib")
    monkeypatch.setattr(locations, "SYSTEM_CONFIG", folder / "etc.toml")
    monkeypatch.chdir(folder)
    assert all(path.is_relative_to(folder) for path in locations.socket_candidates())


def test_importing_it_loads_no_server_and_no_third_party_package():
    code = "import sys; before = set(sys.modules); import triggerd.client; print(*set(sys.modules) - before)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert {name.partition(".")[0] for name in loaded.split()} - sys.stdlib_module_names == {"triggerd"}


@pytest.mark.parametrize("reply", [b"", HEALTHY[:20], HEALTHY[:-3], CHUNKED + b"5\r\n{}"])
def test_an_answer_that_breaks_off_is_a_lost_connection(serve, reply):
    with pytest.raises(ConnectionLost, match="lost the connection"):
        Client(serve(reply)).health()


@pytest.mark.parametrize("reply", [b"SSH-2.0-other server\r\n", b"HTTP/1.1 200 OK\r\n\r\n<html>"])
def test_another_kind_of_server_is_named_as_such(serve, reply):
    with pytest.raises(ConnectionLost, match="is not the control API"):
        Client(serve(reply)).health()


def test_a_silent_daemon_times_out(serve):
    with pytest.raises(ConnectionLost, match=r"said nothing for 0\.05 s"):
        Client(serve(), timeout=0.05).health()


def test_a_log_that_is_cut_short_gives_what_came_and_then_raises(serve):
    log = Client(serve(CHUNKED + b"3\r\nabc\r\n")).log(1, follow=True)
    assert next(log) == b"abc"
    with pytest.raises(ConnectionLost):
        next(log)


def test_events_are_read_across_chunks_and_end_when_the_reader_is_dropped(serve):
    text = b': open\n\nevent: a\ndata: {"type": "a"}\n\n: ping\n\ndata: {"type": "stream.dropped"}\n\n'
    reply = CHUNKED + b"".join(b"1\r\n%c\r\n" % byte for byte in text) + b"0\r\n\r\n"
    assert [event["type"] for event in Client(serve(reply)).events()] == ["a", "stream.dropped"]


def test_a_proxys_refusal_keeps_its_status(serve):
    with pytest.raises(ApiError) as caught:
        Client(serve(b"HTTP/1.1 502 Bad Gateway\r\n\r\n<html>")).health()
    assert (caught.value.status, caught.value.code) == (502, "HTTP_ERROR")


@pytest.mark.parametrize(
    "arguments",
    [
        {"url": "127.0.0.1:1"},
        {"socket": "http://127.0.0.1:1"},
        {"socket": "a.sock", "url": "http://127.0.0.1:1"},
        {"socket": "a.sock", "token": "a\r\nX-Other: b"},
    ],
)
def test_a_wrong_address_or_token_is_refused_before_anything_is_sent(arguments):
    with pytest.raises(ValueError):
        Client(**arguments)


@pytest.mark.parametrize("place", ["run", "xdg/triggerd", "home/.local/state/triggerd"])
def test_the_daemon_is_found_in_each_default_place(own_places, serve, folder, place):
    path = serve(HEALTHY, folder / place / "control.sock")
    client = Client()
    assert client.health() == {"queued": 3}
    assert client.address == str(path)


def test_with_no_daemon_every_place_is_listed_with_its_reason(own_places, folder):
    (folder / "run").mkdir()
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind(str(folder / "run/control.sock"))
    with pytest.raises(NoDaemon) as caught:
        Client().health()
    assert caught.value.tried[str(folder / "run/control.sock")] == "nothing listens there"
    assert caught.value.tried[str(folder / "xdg/triggerd/control.sock")] == "does not exist"


def test_a_named_socket_is_the_only_one_tried(own_places, serve, folder, monkeypatch):
    def tried(*arguments):
        with pytest.raises(NoDaemon) as caught:
            Client(*arguments).health()
        return list(caught.value.tried)

    serve(path=folder / "run/control.sock")
    (folder / "triggerd.toml").write_text('[daemon]\nsocket = "config.sock"')
    assert tried() == [str(folder / "config.sock")]
    monkeypatch.setenv("TRIGGERD_SOCKET", str(folder / "env.sock"))
    assert tried() == [str(folder / "env.sock")]
    assert tried(folder / "given.sock") == [str(folder / "given.sock")]
