"""Slack's Web API on loopback. It pages, rate-limits and fails on request."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

TOKEN = "xoxb-not-a-real-token"
CHANNELS = {"C1": "general", "C2": "sales", "C3": "ops"}


class FakeSlack(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/api"
        self.channels = dict(CHANNELS)
        self.calls = []  # (method, arguments, when)
        self.posted = []
        self.marked = []
        self.faults = {}  # by method, what its next calls get: an HTTP status, or one of Slack's errors
        self.broken_channels = set()
        self.retry_after = 1
        self.org_wide = False
        self.answering = threading.Event()
        self.answering.set()
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def close(self):
        self.answering.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, request, client_address):
        """A daemon that is killed in mid-call is no fault."""

    def times_of(self, method):
        return [when for name, _, when in self.calls if name == method]

    def answer(self, method, arguments, authorization):
        self.calls.append((method, arguments, time.monotonic()))
        self.answering.wait()
        if authorization != f"Bearer {TOKEN}":
            return "invalid_auth"
        if self.faults.get(method):
            return self.faults[method].pop(0)
        channel = arguments.get("channel")
        if channel in self.broken_channels:
            return 500
        if channel and channel not in self.channels:
            return "channel_not_found"
        if (
            self.org_wide
            and method in ("usergroups.list", "conversations.list")
            and "team_id" not in arguments
        ):
            return "missing_argument"
        match method:
            case "auth.test":
                app = {"user_id": "UAPP", "bot_id": "BAPP", "url": "https://team.example/"}
                return app | {"is_enterprise_install": self.org_wide}
            case "auth.teams.list":
                return {"teams": [{"id": "T1", "name": "Team"}]}
            case "usergroups.list":
                return {"usergroups": [{"id": "S1", "handle": "oncall"}]}
            case "conversations.info":
                return {"channel": {"id": channel, "name": self.channels[channel]}}
            case "conversations.list":
                at = int(arguments.get("cursor", 0))
                channel_id, name = list(CHANNELS.items())[at]
                cursor = str(at + 1) if at + 1 < len(CHANNELS) else ""
                return {
                    "channels": [{"id": channel_id, "name": name}],
                    "response_metadata": {"next_cursor": cursor},
                }
            case "chat.getPermalink":
                return {"permalink": f"https://team.example/link/{arguments['message_ts']}"}
            case "chat.postMessage":
                self.posted.append(arguments)
                return {}
            case "reactions.add":
                self.marked.append((arguments["timestamp"], arguments["name"]))
                return {}
        return "unknown_method"


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self._respond(dict(parse_qsl(urlsplit(self.path).query)))

    def do_POST(self):
        self._respond(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))

    def _respond(self, arguments):
        method = urlsplit(self.path).path.removeprefix("/api/")
        answer = self.server.answer(method, arguments, self.headers["Authorization"])
        self.send_response(answer if isinstance(answer, int) else 200)
        if answer == 429:
            self.send_header("Retry-After", str(self.server.retry_after))
        self.end_headers()
        if not isinstance(answer, int):
            body = {"ok": False, "error": answer} if isinstance(answer, str) else {"ok": True, **answer}
            self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass
