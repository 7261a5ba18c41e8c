"""How late a schedule's job starts at worst, and the daemon's peak memory, while 20 MB webhooks are run."""

import json
from random import Random
from urllib.parse import urlencode

from tests.bench import load, usage
from tests.bench.batch import sending, worst_lateness
from tests.bench.report import Goal, Row
from tests.bench.rig import RUNNERS, sized
from tests.bench.starts import Starts
from tests.harness import signature
from triggerd.model.bodies.forms import FORM

SIZE = sized(20 * 10**6)
PAUSE = 0.3
CONFIG = """
[[triggers]]
slug = "push"
secret_env = "HOOK_SECRET"
filter = "body.ref = 'main' OR body.repository.name IS NULL"
command = ["echo", "got", "{{ body.ref }}{{ body.push.ref }}", "{{ body.repository.name }}"]
"""


def _push(size):
    commit = {
        "id": "a" * 40,
        "message": "Mend the café",
        "author": {"name": "a"},
        "added": ["a", "b"],
        "n": 1,
    }
    commits = [commit] * (size // len(json.dumps(commit)))
    return json.dumps({"commits": commits, "ref": "main", "repository": {"name": "shop"}})


def _xml():
    commit = f'<commit id="{"a" * 40}"><message>{"Mend the café. " * 50}</message></commit>'
    return f"<push>{commit * (SIZE // len(commit))}<ref>main</ref></push>".encode()


def _upload():
    field = b'--x\r\nContent-Disposition: form-data; name="%b"\r\n\r\n%b\r\n'
    return field % (b"ref", b"main") + field % (b"file", Random(0).randbytes(SIZE)) + b"--x--\r\n"


BODIES = {
    "JSON": ("application/json", lambda: _push(SIZE).encode()),
    "JSON in a form": (FORM, lambda: urlencode({"payload": _push(SIZE * 62 // 100)}).encode()),
    "XML": ("text/xml", _xml),
    "an uploaded file": ("multipart/form-data; boundary=x", _upload),
    "text": ("text/plain", lambda: "Mend the café 🙂\n".encode() * (SIZE // 20)),
}


def measure(bench):
    starts, rows = Starts(bench), []
    for kind, (content_type, build) in BODIES.items():
        body = build()
        headers = {"Content-Type": content_type, "X-Hub-Signature-256": signature(body)}
        request = load.request("POST", "/hooks/push", body, headers)
        for runner in RUNNERS if kind == "JSON" else RUNNERS[:1]:
            daemon = bench.daemon(runner).start(CONFIG)
            rows += _rows(bench, daemon, starts, request, f"20 MB of {kind}, {runner}")
            assert daemon.wait_runs("push")[0]["summary"].startswith("got" if kind == "text" else "got main")
            daemon.close()
    return rows


def _rows(bench, daemon, starts, request, work):
    def under(request):
        return worst_lateness(daemon, CONFIG, starts, sending(daemon, request, PAUSE))

    processes = {"the daemon": daemon.pid} | ({"the runner": daemon.runner.pid} if daemon.runner else {})
    before = {name: usage.peak_mib(pid) for name, pid in processes.items()}
    late = bench.in_turn(under, {"body": request, "none": None}, rounds=3)
    yield Row(f"{work}: worst lateness", "ms", late["body"], "none", late["none"], Goal(100))
    for name, pid in processes.items():
        yield Row(
            f"{work}: peak memory of {name}", "MiB", usage.peak_mib(pid), "before", before[name], Goal(200)
        )
