"""The Python client against a real daemon, over the socket and over TCP."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from triggerd.client import ApiError, Client, ConnectionLost, NoDaemon
from triggerd.client.transport import Transport

CONFIG = """
[api]
listen = "127.0.0.1:0"

[agents.default]
command = "cat"

[connections.logs]
type = "rows"
pending = true

[notifiers.logs]
url_env = "UNSET_URL"

[connections.ci]
type = "deploys"
pending = true

[[triggers]]
slug = "echo"

[[triggers]]
slug = "chat"
conversation = "one"

[[triggers]]
slug = "yearly"
cron = "@yearly"

[[triggers]]
slug = "guarded"
secret_env = "HOOK_SECRET"
approval = true

[[triggers]]
slug = "held"
command = "echo first; sleep 60"

[[triggers]]
slug = "slow"
command = "sleep 0.6; echo done"

[[triggers]]
slug = "on-row"
table_name = "app"

[[triggers]]
slug = "on-deploy"
repository = "example/shop"
environment = "production"
"""


@pytest.fixture(scope="module")
def shared(shared_daemon):
    return shared_daemon.start(CONFIG)


@pytest.fixture(params=["socket", "tcp"])
def client(request, shared):
    if request.param == "socket":
        return Client(shared.socket, actor="tester")
    token = shared.get("/api/dashboard")["url"].partition("#token=")[2]
    return Client(url=shared.api_url, token=token, actor="tester")


def test_it_calls_every_route_that_the_api_describes(shared, monkeypatch):
    called, real_open = set(), Transport.open

    def recording_open(self, method, path, *arguments, **options):
        called.add((method.lower(), re.sub(r"/(hook|yearly|logs|\d+)(?=/|$)", "/{}", path)))
        return real_open(self, method, path, *arguments, **options)

    monkeypatch.setattr(Transport, "open", recording_open)
    client = Client(shared.socket)

    assert client.create_trigger({"slug": "hook", "type": "webhook"})["secret"] != client.mint_secret("hook")
    keys = {"prompt": "Got {{ body.n }}", "name": "Masked"}
    assert client.update_trigger("hook", keys, update_mask=["prompt"])["name"] == "hook"
    assert client.preview("hook", '{"n": 1}')["prompt"] == "Got 1"
    run_id = client.send("hook", '{"n": 2}')["run_id"]
    assert client.get_run(run_id, wait=True)["summary"] == "Got 2"
    assert b"".join(client.log(run_id, offset=4)).strip() == b"2"
    assert client.replay(run_id)["source"] == "replay"
    assert client.execute("hook", input={"n": 3}, wait=True)["run"]["summary"] == "Got 3"
    assert [run["id"] for run in client.list_runs("hook", source="webhook")] == [run_id]
    assert client.timeline(["hook"])["lanes"][0]["marks"]
    assert (client.pause("hook")["status"], client.resume("hook")["status"]) == ("paused", "active")
    assert client.next_slots("yearly", after="2030-06-01T00:00:00Z", count=1) == ["2031-01-01T00:00:00Z"]
    assert client.changes("hook")[0]["change"] == "resumed"
    client.delete_trigger("hook")
    assert client.get_trigger("hook")["status"] == "deleted"
    assert "hook" not in [trigger["slug"] for trigger in client.list_triggers()]
    assert client.restore("hook")["status"] == "active"

    with client.events() as events:
        held = shared.fire("held")["id"]
        client.cancel(held)
        ended = next(e for e in events if e["type"] == "run.finished" and e["run_id"] == held)
    assert ended["status"] == "cancelled"
    assert held in [run["id"] for run in client.list_runs(status="cancelled")]

    first, second = (shared.deliver("guarded").json()["run_id"] for _ in range(2))
    version = next(client.approvals())["approval"]["version"]
    assert client.approve(first, version=version)["decided_by"]
    assert client.reject(second, message="no")["reason"] == "rejected"

    opening = client.execute("chat", message="hello", wait=True)["run"]["id"]
    assert client.continue_run(opening, "and then?", wait=True)["summary"] == "and then?"
    assert len(client.conversation(opening)["runs"]) == 2
    assert client.workers()["workers"] == []

    assert client.mint_connection_secret("logs").startswith("whsec_")
    assert client.ingest("app", [{"body": "a"}, {"body": "b"}])["rows"] == 2
    assert client.deployed("example/shop", "production", "abc1234")["matched"] == 1

    with pytest.raises(ApiError, match="UNSET_URL is unset"):
        client.notify("logs")

    assert client.health()["triggers_enabled"] and client.status()["pid"] == shared.process.pid
    assert client.caller()["role"] == "admin"
    assert client.doctor()["checked"] and client.reload()["added"] == []
    assert 'slug = "hook"' in client.export(filter="slug = 'hook'")["toml"]
    assert client.backup()["bytes"] > 0 and client.dashboard()["url"].startswith(shared.api_url)
    assert 'trigger="hook"' in client.metrics() and "triggers" in client.schema()["properties"]

    paths = client.openapi()["paths"]
    described = {(method, re.sub(r"\{\w+\}", "{}", path)) for path in paths for method in paths[path]}
    assert described - called == {("put", "/api/triggers/{}")}  # the same as PATCH


def test_lists_go_through_every_page(client):
    fired = [client.execute("echo")["run"] for _ in range(5)]
    assert {run["actor"] for run in fired} == {"tester"}
    assert [run["id"] for run in client.list_runs("echo", page_size=2)][:5] == [r["id"] for r in fired[::-1]]
    pages = list(client.trigger_pages(page_size=2))
    assert len(pages) >= 3
    assert [t["slug"] for page in pages for t in page["triggers"]] == [
        t["slug"] for t in client.list_triggers()
    ]


def test_a_log_is_followed_while_the_run_goes_on(client):
    run_id = client.execute("held")["run"]["id"]
    with client.log(run_id, follow=True) as log:
        assert next(log) == b"first\n"
        assert client.cancel(run_id)["id"] == run_id
        list(log)
    assert client.get_run(run_id)["status"] == "cancelled"


@pytest.mark.parametrize("slug", ["absent", "", "health", "echo/runs", "a b?c#d"])
def test_a_refusal_carries_its_status_and_code(client, slug):
    with pytest.raises(ApiError) as caught:
        client.get_trigger(slug)
    assert (caught.value.status, caught.value.code) == (404, "NOT_FOUND")


def test_tcp_needs_the_right_token(shared):
    with pytest.raises(ApiError) as caught:
        Client(url=shared.api_url, token="wrong").health()
    assert caught.value.code == "UNAUTHORIZED"


def test_waiting_for_a_run_outlasts_the_timeout(shared):
    assert Client(shared.socket, timeout=0.2).execute("slow", wait=True)["run"]["summary"] == "done"


def test_threads_share_one_client(client):
    messages = [f"message {number}" for number in range(8)]
    with ThreadPoolExecutor(4) as pool:
        answers = pool.map(lambda message: client.execute("echo", message=message, wait=True), messages)
        assert [answer["run"]["summary"] for answer in answers] == messages


def test_it_reports_a_crash_and_works_again_after_the_restart(daemon):
    daemon.start("")
    client = Client(daemon.socket)
    events = client.events()
    daemon.kill()
    with pytest.raises(ConnectionLost):
        next(events)
    with pytest.raises(NoDaemon):
        client.health()
    assert daemon.start().process.pid == client.status()["pid"]
