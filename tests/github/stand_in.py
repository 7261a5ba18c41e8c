"""GitHub on loopback: its API, held to the published description; its webhook; and git over HTTP."""

import base64
import itertools
import json
import os
import subprocess
import threading
import time
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlencode, urlsplit

import httpx

from tests.github.description import answer_for, check_request
from tests.harness import SECRET, signature, wait_for
from tests.runner.repositories import NO_GIT_CONFIG
from triggerd.model.times import iso_slot

TOKEN = "github_pat_not_a_real_token"
PAGE = 2


class FakeGitHub(ThreadingHTTPServer):
    def __init__(self, daemon):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.daemon = daemon
        self.origin = f"http://127.0.0.1:{self.server_port}"
        self.url, self.remote = f"{self.origin}/api/v3", f"{self.origin}/acme/shop.git"
        self.token = TOKEN
        self.calls = []  # (operation, when)
        self.faults = {}  # by operation, what its next calls get: (status, message, headers)
        self.denied = set()  # operations
        self.swallow = {}  # by operation, an event that its answer waits for, though the call is carried out
        self.violations = []
        self.comments, self.reactions, self.statuses, self.opened, self.deliveries = [], [], [], [], []
        self.pulls, self.roles, self.branches = {}, {}, {"main": "d" * 40}
        self.hooks = [f"https://example.com/{path}" for path in ("ci", "chat", "connections/gh")]
        self._ids = itertools.count(3_850_000_000_000_000_001)  # past what a float holds
        self.large_files = {}  # by their digests
        self._sent = {}
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def close(self):
        for waiting in self.swallow.values():
            waiting.set()
        self.shutdown()
        self.server_close()
        assert self.violations == []

    def handle_error(self, request, client_address):
        """A daemon that is killed in mid-call is no fault."""

    def times_of(self, operation):
        return [when for name, when in self.calls if name == operation]

    def states(self, sha):
        return [status["state"] for status in self.statuses if status["sha"] == sha]

    def send(self, event, body, *, guid=None, secret=SECRET):
        guid, raw = guid or str(uuid.uuid4()), body if isinstance(body, bytes) else json.dumps(body).encode()
        headers = {"X-GitHub-Event": event, "X-GitHub-Delivery": guid, "Content-Type": "application/json"}
        headers["X-Hub-Signature-256"] = signature(raw, secret)
        return self.daemon.public.post("/connections/gh", content=raw, headers=headers)

    def miss(self, event, body, *, at=None, secret=SECRET, guid=None):
        """A delivery that did not get through."""
        guid = guid or str(uuid.uuid4())
        self._sent[guid] = event, body, secret
        self._record(guid, 502, False, at)
        return guid

    def _record(self, guid, status, redelivery, at=None):
        event, body, _ = self._sent[guid]
        row = {"id": next(self._ids), "guid": guid, "event": event, "action": body.get("action")}
        row |= {
            "delivered_at": iso_slot(int(at or time.time())),
            "status_code": status,
            "redelivery": redelivery,
        }
        self.deliveries.append(row)

    def _redeliver(self, guid):
        event, body, secret = self._sent[guid]
        while str(self.daemon.public.base_url) != f"http://{self._listen()}":  # it has only just started
            time.sleep(0.02)
        try:
            self._record(guid, self.send(event, body, guid=guid, secret=secret).status_code, True)
        except httpx.TransportError:
            self._record(guid, 0, True)

    def _listen(self):
        return self.daemon.get("/api/status")["listen"]

    def answer(self, name, at, query, body):
        self.calls.append((name, time.monotonic()))
        if self.faults.get(name):
            status, message, *headers = self.faults[name].pop(0)
            return status, {"message": message}, *headers
        if name in self.denied:
            return 403, {"message": "Resource not accessible by personal access token"}
        missing = 404, {"message": "Not Found"}
        match name.replace("orgs/", "repos/"):
            case "rate-limit/get":
                return 200, {}
            case "repos/get":
                return 200, {"default_branch": "main"}
            case "git/get-ref":
                return 200, {"object": {"sha": self.branches[at["ref"].removeprefix("heads/")]}}
            case "repos/get-collaborator-permission-level":
                role = self.roles.get(at["username"], "read")
                return 200, {"permission": "read" if role == "triage" else role, "role_name": role}
            case "repos/create-commit-status":
                assert len(body["description"]) <= 140
                self.statuses.append(body | {"sha": at["sha"]})
                return 201, {}
            case "pulls/get":
                return (200, pull) if (pull := self.pulls.get(int(at["pull_number"]))) else missing
            case "pulls/list":
                return self._page(
                    [p for p in self.pulls.values() if f"acme:{p['head']['ref']}" == query["head"]], query
                )
            case "pulls/create":
                if body["base"] not in self.branches:
                    return 422, {
                        "message": "Validation Failed",
                        "errors": [{"field": "base", "code": "invalid"}],
                    }
                self.opened.append(body | {"repository": f"{at['owner']}/{at['repo']}"})
                number = 100 + len(self.opened)
                self.pulls[number] = {
                    "number": number,
                    "state": "open",
                    "html_url": f"{self.origin}/acme/shop/pull/{number}",
                    "head": {"ref": body["head"], "sha": "e" * 40, "repo": {"full_name": "acme/shop"}},
                    "base": {"ref": body["base"]},
                }
                return 201, self.pulls[number]
            case "issues/create-comment":
                assert len(body["body"]) <= 65536
                self.comments.append(body | {"id": next(self._ids), "issue_url": at["issue_number"]})
                return 201, self.comments[-1]
            case "issues/update-comment":
                for comment in self.comments:
                    if comment["id"] == int(at["comment_id"]):
                        comment |= body
                        return 200, comment
                return missing
            case "issues/list-comments":
                return self._page([c for c in self.comments if c["issue_url"] == at["issue_number"]], query)
            case "reactions/create-for-issue-comment" | "reactions/create-for-pull-request-review-comment":
                self.reactions.append(int(at["comment_id"]))
                return 201, body
            case "repos/list-webhooks":
                return self._page(
                    [{"id": i, "config": {"url": url}} for i, url in enumerate(self.hooks)], query
                )
            case "repos/list-webhook-deliveries":
                assert self.hooks[int(at["hook_id"])].endswith("/gh")
                rows = sorted(self.deliveries, key=lambda row: (row["delivered_at"], row["id"]), reverse=True)
                return self._page(rows, query, "cursor")
            case "repos/redeliver-webhook-delivery":
                [guid] = [row["guid"] for row in self.deliveries if row["id"] == int(at["delivery_id"])]
                threading.Thread(target=self._redeliver, args=[guid], daemon=True).start()
                return 202, {}

    def _page(self, items, query, key="page"):
        page = int(query.get(key, 1))
        more = {"Link": f'<{self.url}/repositories/1?{urlencode(query | {key: page + 1})}>; rel="next"'}
        return 200, items[(page - 1) * PAGE : page * PAGE], more if page * PAGE < len(items) else {}


class _Handler(BaseHTTPRequestHandler):
    def _respond(self):
        github, url = self.server, urlsplit(self.path)
        data = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if not url.path.startswith("/api/v3/"):
            return self._git(url, data)
        try:
            assert (
                self.headers["Accept"] == "application/vnd.github+json"
                and self.headers["X-GitHub-Api-Version"]
            )
            query, body = dict(parse_qsl(url.query)), json.loads(data or "null")
            name, at = check_request(self.command, url.path.removeprefix("/api/v3"), query, body)
            if self.headers["Authorization"] == f"Bearer {github.token}":
                status, given, *headers = github.answer(name, at, query, body)
            else:
                status, given, headers = 401, {"message": "Bad credentials"}, []
            answer = json.dumps(answer_for(name, status, given)).encode()
        except Exception as error:
            github.violations.append(f"{self.command} {self.path}: {error!r}")
            return self._send(500, {}, b"")
        if name in github.swallow:
            github.swallow[name].wait()
        return self._send(status, dict(*headers), answer)

    do_GET = do_POST = do_PATCH = do_PUT = _respond

    def _git(self, url, data):
        login = base64.b64encode(f"x-access-token:{self.server.token}".encode()).decode()
        if self.headers["Authorization"] != f"Basic {login}":
            return self._send(401, {"WWW-Authenticate": 'Basic realm="GitHub"'}, b"")
        if "/info/lfs/" in url.path:
            return self._large_files(url.path, data)
        env = NO_GIT_CONFIG | {
            "PATH": os.environ["PATH"],
            "GIT_PROJECT_ROOT": str(self.server.daemon.folder),
            "GIT_HTTP_EXPORT_ALL": "1",
            "GIT_PROTOCOL": self.headers.get("Git-Protocol", ""),
            "REMOTE_USER": "triggerd",
            "REQUEST_METHOD": self.command,
            "PATH_INFO": url.path.replace("/acme/shop.git", "/remote.git"),
            "QUERY_STRING": url.query,
            "CONTENT_TYPE": self.headers.get("Content-Type", ""),
            "HTTP_CONTENT_ENCODING": self.headers.get("Content-Encoding", ""),
        }
        printed = subprocess.run(["git", "http-backend"], input=data, env=env, capture_output=True).stdout
        head, _, body = printed.partition(b"\r\n\r\n")
        return self._send(200, dict(line.split(": ", 1) for line in head.decode().splitlines()), body)

    def _large_files(self, path, data):
        stored, (folder, _, name) = self.server.large_files, path.rpartition("/")
        if name == "batch":
            asked = json.loads(data)
            for each in asked["objects"]:
                if (each["oid"] in stored) == (asked["operation"] == "download"):
                    each["actions"] = {
                        asked["operation"]: {"href": f"{self.server.origin}{folder}/{each['oid']}"}
                    }
            answer = json.dumps({"objects": asked["objects"]}).encode()
            return self._send(200, {"Content-Type": "application/vnd.git-lfs+json"}, answer)
        if self.command == "PUT":
            stored[name] = data
        return self._send(200 if name in stored else 404, {}, stored.get(name, b"") * (self.command == "GET"))

    def _send(self, status, headers, body):
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def payload(action, sender="ada", **parts):
    repository = {"full_name": "acme/shop", "default_branch": "main", "owner": {"login": "acme"}}
    return {"action": action, "repository": repository, "sender": {"login": sender, "type": "User"}, **parts}


def written_by(login, **fields):
    """Of the tests' people, only ada is a member."""
    return {"user": {"login": login}, "author_association": "MEMBER" if login == "ada" else "NONE", **fields}


def head_and_base(sha):
    return {"head": {"ref": "topic", "sha": sha}, "base": {"ref": "main"}}


def pull_request(number, sha, action="opened", by="ada", sender=None):
    pull = written_by(by, number=number, title="Add a till", body="It adds.", **head_and_base(sha))
    return payload(action, sender or by, number=number, pull_request=pull)


def comment(number, text, by="ada", on_pull_request=False, id=1):
    issue = written_by("eve", number=number, title="The till is stuck", body="It does not open.")
    issue |= {"pull_request": {"url": "https://example.com"}} if on_pull_request else {}
    return payload("created", by, issue=issue, comment=written_by(by, id=id, body=text))


def attached(daemon):
    """For a fixture."""
    github = FakeGitHub(daemon)
    daemon.env |= NO_GIT_CONFIG | {"GITHUB_TOKEN": TOKEN, "GITHUB_HOOK_SECRET": SECRET}
    yield github
    daemon.close()
    github.close()
    assert TOKEN not in daemon.log


def connected(github, toml, more=""):
    keys = (
        f'type = "github", secret_env = "HOOK_SECRET", token_env = "GITHUB_TOKEN", api_url = "{github.url}"'
    )
    return f"connections.gh = {{ {keys}{more} }}\n{toml}"


def health(daemon):
    return daemon.get("/api/status")["connections"][0]


def all_sent(daemon):
    wait_for(lambda: not daemon.get("/api/status")["outbox"], "the outbox to empty")
