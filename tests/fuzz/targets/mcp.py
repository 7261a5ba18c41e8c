"""Lines for `triggerctl mcp`: each request is answered once, and each call to the daemon is one plain request.

The daemon is an object in memory, which gives the same answer to everything.
"""

import io
import json
from urllib.parse import unquote

import h11

from ctl.mcp.protocol import CURRENT, McpServer
from ctl.mcp.tools import Toolbox
from tests.fuzz.inputs import JSON_WORDS
from triggerd.client import Client

RUN, TRIGGER = {"id": 1, "status": "completed"}, {"slug": "a"}
ANSWER = {"run": RUN, "runs": [RUN], "trigger": TRIGGER, "triggers": [TRIGGER], "duplicate": False}
ANSWER |= {"next_page_token": None, "role": "admin", "timezone": "Europe/Berlin"}


def request(method, **params):
    return {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}


def call(name, **arguments):
    return request("tools/call", name=name, arguments=arguments)


MESSAGES = [
    [request("initialize", protocolVersion="2025-03-26"), {"method": "notifications/initialized"}],
    [request("tools/list", _meta={"io.modelcontextprotocol/protocolVersion": CURRENT[0]})],
    [[request("ping"), request("server/discover"), call("pause", slug="a"), call("delete", slug="a")]],
    [call("list", filter="type = 'cron'", limit="5")],
    [call("show", run_id=1.0, wait=True), {"method": "notifications/cancelled", "params": {"requestId": 1}}],
    [call("fire", slug="a", message="m", input={"a": [1]}, key="k", wait=True)],
    [call("runs", slug="a", status="failed", since="2h")],
    [call("log", run_id=1, offset=3)],
    [call("schedule", prompt="p", at="in 1h")],
    [call("schedule", prompt="p", at="friday 5pm", timezone="Asia/Tokyo")],
]
SEEDS = ["\n".join(map(json.dumps, lines)).encode() for lines in MESSAGES]
WORDS = [
    *JSON_WORDS,
    "..",
    "%2F",
    r"\r\n",
    "9" * 20,
    "in 9999999w",
    "tomorrow ",
    "noon",
    '"resume"',
    '"error"',
]


class DaemonInMemory:
    host, prefix, address = "triggerd", "", "memory"

    def connect(self, timeout):
        return self

    def makefile(self, mode):
        return io.BytesIO(b"HTTP/1.1 200 OK\r\n\r\n" + json.dumps(ANSWER).encode())

    def sendall(self, data):
        parser = h11.Connection(h11.SERVER, max_incomplete_event_size=len(data))
        parser.receive_data(data)
        path = unquote(parser.next_event().target.partition(b"?")[0])
        assert path.startswith("/api/") and path.count("/") <= 4
        while not isinstance(event := parser.next_event(), h11.EndOfMessage):
            assert isinstance(event, h11.Data)
        assert not parser.trailing_data[0]

    def ignore(self, *_):
        pass

    settimeout = close = ignore


def check(data):
    client, output = Client("/nonexistent/triggerd.sock"), io.BytesIO()
    client._transport.endpoint = DaemonInMemory()
    McpServer(Toolbox(client), output).serve(io.BytesIO(data + b'\n{"id": "last", "method": "ping"}'))
    answers = [each for line in output.getvalue().splitlines() for each in batch(json.loads(line))]
    for answer in answers:
        assert ("result" in answer) != ("error" in answer)
        assert answer.get("error", {}).get("code") != -32603, (
            answer
        )  # a fault, or a failure in the daemon above
        assert answer["id"] is None or type(answer["id"]) in (str, int)
    assert "last" in [answer["id"] for answer in answers]

    if b"\n" not in data.strip() and data.count(b"[") + data.count(b"{") < 500:
        try:
            asked = [each.get("id") for each in batch(json.loads(data)) if isinstance(each["method"], str)]
            json.dumps(json.loads(data), allow_nan=False)
        except (ValueError, RecursionError, LookupError, TypeError):
            return False
        owed = [each for each in asked if type(each) in (str, int)] + ["last"]
        given = [answer["id"] for answer in answers if answer["id"] is not None]
        assert sorted(map(repr, given)) == sorted(map(repr, owed)) or b"notifications/cancelled" in data
    return sum("result" in answer and not answer["result"].get("isError") for answer in answers) > 1


def batch(message):
    return message if isinstance(message, list) else [message]
