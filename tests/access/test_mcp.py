"""`triggerctl mcp`, with the official client and with lines that no client should send."""

import io
import json
import subprocess
import sys
from contextlib import asynccontextmanager

import pytest

from ctl.mcp.protocol import McpServer
from ctl.mcp.tools import MAX_TEXT, Toolbox
from tests.access.held import HOLD, Held
from tests.harness import wait_for
from triggerd.client import Client

CONFIG = f"""
[api]
listen = "127.0.0.1:0"
[api.tokens.reader]
secret_env = "READER"
role = "read"
[api.tokens.operator]
secret_env = "OPERATOR"
role = "operate"
[api.tokens.scraper]
secret_env = "SCRAPER"
role = "metrics"

[agents.default]
command = "cat"
[agents.planner]
command = '{HOLD}'
may_schedule = true
[[triggers]]
slug = "planner"
agent = "planner"
[[triggers]]
slug = "firer"
command = '{HOLD}'
may_fire = ["echo"]
[[triggers]]
slug = "echo"
description = "Says it back"
[[triggers]]
slug = "long"
command = "seq 100000"
[[triggers]]
slug = "slow"
command = "sleep 60"
"""
ALL = ["list", "show", "fire", "runs", "log", "pause", "resume", "schedule", "delete"]
VERSION = "io.modelcontextprotocol/protocolVersion"


@pytest.fixture(scope="module")
def api(shared_daemon):
    shared_daemon.env |= {name.upper(): name for name in ("reader", "operator", "scraper")}
    return shared_daemon.start(CONFIG)


@asynccontextmanager
async def official(daemon, *args, mode="auto", **env):
    import mcp

    server = mcp.StdioServerParameters(
        command=sys.executable, args=["-m", "ctl", "mcp", *map(str, args)], env=daemon.env | env
    )
    async with mcp.Client(server, mode=mode) as client:
        yield client


def exchange(client, *lines):
    sent = b"".join(line if isinstance(line, bytes) else json.dumps(line).encode() + b"\n" for line in lines)
    McpServer(Toolbox(client), output := io.BytesIO()).serve(io.BytesIO(sent))
    return [json.loads(line) for line in output.getvalue().splitlines()]


def request(method, number=1, **params):
    return {"jsonrpc": "2.0", "id": number, "method": method, "params": params}


def call(client, tool, **arguments):
    return exchange(client, request("tools/call", name=tool, arguments=arguments))[0]["result"]


def offered(client):
    return {tool["name"]: tool for tool in exchange(client, request("tools/list"))[0]["result"]["tools"]}


@pytest.mark.parametrize(("mode", "version"), [("auto", "2026-07-28"), ("legacy", "2025-11-25")])
async def test_the_official_client_uses_every_tool_in_either_generation(api, mode, version):
    async with official(api, "--socket", api.socket, mode=mode) as client:

        async def use(tool, **arguments):
            result = await client.call_tool(tool, arguments)
            assert not result.is_error, result.content
            return result.structured_content or result.content[0].text

        assert client.protocol_version == version
        assert [tool.name for tool in (await client.list_tools()).tools] == ALL
        run = (await use("fire", slug="echo", message="héllo", wait=True))["run"]
        assert (run["status"], await use("log", run_id=run["id"])) == ("completed", "héllo")
        assert (await use("runs", slug="echo", limit=1))["runs"][0]["id"] == run["id"]
        assert (await use("show", run_id=run["id"]))["run"]["caller"].startswith("user:")
        slug = (await use("schedule", at="tomorrow 9am", prompt="Look"))["trigger"]["slug"]
        assert (await use("show", slug=slug))["trigger"]["next_run_at"].endswith("T09:00:00Z")
        assert (await use("pause", slug=slug))["trigger"]["status"] == "paused"
        assert [each["slug"] for each in (await use("list", filter="status = 'paused'"))["triggers"]] == [
            slug
        ]
        assert (await use("resume", slug=slug))["trigger"]["status"] == "active"
        assert await use("delete", slug=slug) == {"deleted": slug}
        refused = await client.call_tool("fire", {"slug": "ecko"})
        assert refused.is_error and "Did you mean 'echo'" in refused.content[0].text


async def test_over_tcp_it_has_the_role_of_its_token(api):
    async with official(api, "--url", api.api_url, TRIGGERD_TOKEN="reader") as client:
        assert [tool.name for tool in (await client.list_tools()).tools] == ["list", "show", "runs", "log"]
        assert (
            "needs the role 'operate'" in (await client.call_tool("fire", {"slug": "echo"})).content[0].text
        )
    assert list(offered(Client(url=api.api_url, token="operator"))) == ALL[:-2]
    assert list(offered(Client(url=api.api_url, token="scraper"))) == []


def test_a_run_is_offered_what_its_keys_allow(api):
    with Held(api, "firer") as run:
        tools = offered(client := Client(run.socket))
        assert list(tools) == ["show", "fire", "runs", "log"]
        assert tools["fire"]["inputSchema"]["properties"]["slug"]["enum"] == ["echo"]
        assert "echo (Says it back)" in tools["fire"]["description"]
        assert call(client, "fire", slug="echo", wait=True)["structuredContent"]["run"]["parent_id"] == run.id
        assert "may_schedule" in call(client, "schedule", at="in 1h", prompt="x")["content"][0]["text"]
    with Held(api, "planner") as run:
        client = Client(run.socket)
        assert list(offered(client)) == ["list", "show", "log", "schedule", "delete"]
        made = call(client, "schedule", at="17:30", prompt="x", cron="", agent=None)["structuredContent"]
        assert made["trigger"]["agent"] == "planner"


def test_a_long_log_comes_as_its_end_or_in_pieces(api):
    run_id, client = api.fire("long", wait=True)["id"], Client(api.socket)
    whole, tail = api.output(run_id), call(client, "log", run_id=str(run_id))["content"][0]["text"]
    assert tail == f"[the first {len(whole) - MAX_TEXT} bytes are left out]\n{whole[-MAX_TEXT:]}"
    piece = call(client, "log", run_id=run_id, offset=10)["content"][0]["text"]
    assert piece == f"{whole[10 : MAX_TEXT + 10]}\n[more from offset {MAX_TEXT + 10}]"


def test_a_wait_ends_in_time_with_the_run_as_it_stands(api, monkeypatch):
    monkeypatch.setattr("ctl.mcp.tools.WAIT_SECONDS", 0.1)
    run = call(Client(api.socket), "fire", slug="slow", wait=True)["structuredContent"]["run"]
    assert run["status"] == "running"
    api.post(f"/api/runs/{run['id']}/cancel")


@pytest.mark.parametrize(
    ("tool", "arguments", "message"),
    [
        ("fire", {}, "slug is required"),
        ("fire", {"slug": ["echo"]}, "slug must be of type string"),
        ("fire", {"slug": "echo", "mesage": "x"}, "Did you mean 'message'"),
        ("fire", {"slug": "../reload?"}, "no trigger"),
        ("log", {"run_id": True}, "integer"),
        ("log", {"run_id": -1}, "not a run's id"),
        ("show", {}, "either slug or run_id"),
        ("schedule", {"prompt": "x"}, "exactly one"),
        ("schedule", {"prompt": "x", "at": "soonish"}, "is not a time"),
        ("schedule", {"prompt": "x", "at": "9am", "timezone": "Mars/Olympus"}, "Mars/Olympus"),
    ],
)
def test_a_bad_call_tells_the_model_what_to_mend(api, tool, arguments, message):
    result = call(Client(api.socket), tool, **arguments)
    assert result["isError"] and message in result["content"][0]["text"]


def test_bad_lines_get_errors_and_the_server_goes_on(folder, monkeypatch):
    monkeypatch.setattr("ctl.mcp.protocol.MAX_LINE", 10**5)
    lines = [b"{\n", b"\xff\n", b"[" * 50_000 + b"\n", b"x" * 300_000 + b"\n", b"\r\n", 7, [], {"id": 1}]
    lines += [
        request("nope"),
        request("ping", _meta={VERSION: "1999-01-01"}),
        request("ping") | {"params": 3},
    ]
    lines += [{"method": "notifications/initialized"}, {"id": 9, "result": {}}, request("tools/list")]
    lines += [
        b"\xef\xbb\xbf" + json.dumps(request("initialize", protocolVersion="2024-11-05")).encode() + b"\r\n"
    ]
    lines += [[request("ping", 5), {"method": "x"}], request("tools/call", name="approve")]
    *errors, initialized, batch, unknown = exchange(Client(folder / "none.sock"), *lines)
    codes = [-32700] * 3 + [-32600] * 4 + [-32601, -32022, -32602, -32603, -32602]
    assert [each["error"]["code"] for each in (*errors, unknown)] == codes
    assert (
        errors[8]["error"]["data"]["requested"] == "1999-01-01"
        and "none.sock" in errors[10]["error"]["message"]
    )
    assert initialized["result"]["protocolVersion"] == "2024-11-05"
    assert batch == [{"jsonrpc": "2.0", "id": 5, "result": {}}]


@pytest.mark.parametrize("method", ["ping", "tools/call"])
def test_true_is_no_id(folder, method):
    [answer] = exchange(Client(folder / "none.sock"), request(method, True))
    assert (answer["id"], answer["error"]["code"]) == (None, -32600)


def test_a_call_that_waits_holds_up_no_other_and_is_never_answered_once_cancelled(api):
    command = [sys.executable, "-m", "ctl", "mcp", "--socket", api.socket]
    with subprocess.Popen(
        command, env=api.env, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as server:

        def send(message):
            print(json.dumps(message), file=server.stdin, flush=True)

        send(request("tools/call", 1, name="fire", arguments={"slug": "slow", "wait": True}))
        [run] = wait_for(lambda: api.runs("slow", status="running"))
        send({"jsonrpc": "2.0", "method": "notifications/cancelled", "params": {"requestId": 1}})
        send(request("tools/call", 2, name="list"))
        assert json.loads(server.stdout.readline())["id"] == 2
        api.post(f"/api/runs/{run['id']}/cancel")
        send(request("tools/call", 3, name="list"))
        assert [json.loads(line)["id"] for line in server.communicate()[0].splitlines()] == [3]
    assert server.returncode == 0
