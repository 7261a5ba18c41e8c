"""Imported triggers do what the originals did."""

import hmac
import json
import shutil
import socket
import subprocess
import sys
from itertools import product

import httpx
import pytest

from tests.ctl.importers.hook_rules import equals, like, parameter, signed, within
from tests.harness import SECRET, signature, wait_for

# Each call leaves one line: its arguments, two variables, its folder and its standard input.
RECORDER = """#!/bin/sh
line=$(printf '[%s]' "$@" "$EVENT" "$HOOK_ref" "$(pwd)" "$(cat)")
printf '%s\\n' "$line" >> calls
"""

MAIN, PUSH = equals("payload:ref", "refs/heads/main"), equals("header:X-GitHub-Event", "push")
RULES = {
    "signed": signed(),
    "sha1": signed(header="X-Hub-Signature", digest="sha1"),
    "gitlab": equals("header:X-Gitlab-Token", SECRET),
    "bearer": equals("header:Authorization", f"Bearer {SECRET}"),
    "sha512": signed(header="X-Mine", digest="sha512"),
    "header-token": equals("header:X-Deploy-Token", SECRET),
    "url-token": equals("url:token", SECRET),
    "near": {"and": [signed(), within("10.0.0.0/8 127.0.0.0/29")]},
    "far": {"and": [signed(), within("127.0.0.16/28")]},
    "grep": {"and": [signed(), like("payload:ref", r"(?i)^REFS/tags/v\d+(\.\d+)+$|^refs/.*/d.v")]},
    "both": {"and": [signed(), MAIN, PUSH]},
    "either": {"or": [{"and": [signed(), MAIN]}, {"and": [signed(), equals("url:force", "it's")]}]},
    "scalars": {"and": [signed(), {"or": [equals("payload:n", 7), equals("payload:draft", True)]}]},
    "regex": {"and": [signed(), like("payload:ref", r"^refs/(tags/v\d.*|heads/dev)$")]},
    # A missing value fails a `not` inside an `and`, but satisfies one inside an `or`.
    "not-in-and": {"and": [signed(), {"not": MAIN}]},
    "not-in-or": {"and": [signed(), {"or": [{"not": MAIN}]}]},
    "not-both": {"and": [signed(), {"not": {"and": [PUSH, MAIN]}}]},
}
ARGUMENTS = [
    "url:case",
    "payload:ref",
    "payload:commits.0.id",
    "payload:n",
    "payload:draft",
    "payload:commits",
]
REQUESTS = [
    (SECRET, "push", "", {"ref": "refs/heads/main", "commits": [{"id": "a b; $(id) {{ body }}"}], "n": 7}),
    (SECRET, "create", "", {"ref": "refs/tags/v1.2", "draft": True}),
    (SECRET, "push", "it's", {"ref": "refs/heads/d\u00e9v", "n": 8, "draft": False}),
    (SECRET, "push", "", {"n": 7.0}),
    (SECRET, "create", "", {"n": 7}),
    ("wrong", "push", "it's", {"ref": "refs/heads/main", "n": 7}),
]

# Prints its arguments, its input and its variables, with the bytes of the files that some of them name.
DUMP = """
import os, sys
env = {name: value for name, value in os.environ.items() if name.startswith(("HOOK_", "FILE_"))}
env.pop("HOOK_SECRET", None)
files = {name: open(env.pop(name), "rb").read() for name in sorted(env) if name.startswith("FILE_")}
print(ascii([sys.argv[1:], sorted(env.items()), files, sys.stdin.read()]))
"""
HOOKS = (
    f"""
- &hook
  id: values
  execute-command: PYTHON
  include-command-output-in-response: true
  trigger-rule: {{match: {{type: value, value: {SECRET}, parameter: {{source: url, name: token}}}}}}
  pass-arguments-to-command:
    - &dump {{source: string, name: FOLDER/dump.py}}
    - {{source: request, name: method}}
    - {{source: raw-request-body}}
    - {{source: payload, name: version}}
    - {{source: payload, name: site}}
    - {{source: payload, name: build.branch}}
    - {{source: payload, name: build.-id}}
    - {{source: payload, name: root.1.site}}
    - {{source: url, name: a.b}}
- <<: *hook
  id: forced
  incoming-payload-content-type: application/json
  http-methods: [put, POST]
- <<: *hook
  id: words
  pass-arguments-to-command:
    - *dump
"""
    + "".join(
        f"    - source: string\n      name: {word}\n"
        for word in ("1.0", "1.10", "12:30", "n", "on", "0755", "2027-01-01")
    )
    + """
- <<: *hook
  id: travis
  parse-parameters-as-json: [{source: payload, name: payload}]
  pass-arguments-to-command: [*dump, {source: payload, name: payload.version}, {source: payload, name: site}]
- <<: *hook
  id: files
  pass-arguments-to-command: [*dump, {source: payload, name: site}]
  pass-environment-to-command: [{source: payload, name: build.branch}, {source: header, name: Content-Type}]
  pass-file-to-command:
    - {source: raw-request-body, envname: FILE_RAW}
    - {source: payload, name: blob, envname: FILE_BLOB, base64decode: true}
    - {source: payload, name: site, envname: FILE_SITE}
"""
)
JSON, FORM = "application/json", "application/x-www-form-urlencoded"
BUILD = (
    rb'{ "version": 1.10, "site": "a b; $(id) \u00e9\n", "build": {"branch": "-x"}, "blob": "AP8K" }'
    b"\r\n"
)
MULTIPART = b'--x\r\nContent-Disposition: form-data; name="site"\r\n\r\nshop\r\n--x--\r\n'
EXCHANGES = [
    ("values", "GET", JSON, b""),
    ("values", "POST", JSON, BUILD),
    ("values", "PUT", JSON, b'[{}, {"site": 12345678901234567890}]'),
    ("values", "DELETE", FORM, b"site=a+b%26c&version=1.10"),
    ("values", "POST", "application/xml", b'<build id="7"><branch>main</branch></build>'),
    ("values", "POST", "text/plain", b"caf\xe9"),
    ("forced", "PUT", "text/plain", BUILD),
    ("words", "GET", JSON, b""),
    ("travis", "POST", FORM, b"site=shop&payload=%7B%22version%22%3A1.10%7D"),
    ("travis", "POST", "multipart/form-data; boundary=x", MULTIPART),
    ("files", "POST", JSON, BUILD),
]


def write_hooks(folder):
    recorder = folder / "work" / "record"
    recorder.parent.mkdir()
    recorder.write_text(RECORDER)
    recorder.chmod(0o755)
    hooks = [
        {
            "id": slug,
            "execute-command": "record",
            "command-working-directory": str(recorder.parent),
            "include-command-output-in-response": True,  # so that an answer means the command has ended
            "pass-arguments-to-command": [parameter(place) for place in [f"string:{slug}", *ARGUMENTS]],
            "pass-environment-to-command": [
                parameter("header:x-github-event", envname="EVENT"),
                parameter("payload:ref"),
            ],
            "trigger-rule": rule,
        }
        for slug, rule in RULES.items()
    ]
    (folder / "hooks.json").write_text(json.dumps(hooks))
    (folder / "dump.py").write_text(DUMP)
    (folder / "hooks.yaml").write_text(HOOKS.replace("PYTHON", sys.executable).replace("FOLDER", str(folder)))


def calls_made_by(client, folder):
    for slug, (case, (secret, event, force, payload)) in product(RULES, enumerate(REQUESTS)):
        body = json.dumps(payload).encode()
        headers = {
            "Content-Type": "application/json",
            "Authorization": f"Bearer {secret}",
            "X-Gitlab-Token": secret,
            "X-Deploy-Token": secret,
            "X-Mine": hmac.new(secret.encode(), body, "sha512").hexdigest(),
            "X-GitHub-Event": event,
            "X-GitHub-Delivery": "the same each time",
            "X-Hub-Signature": "sha1=" + hmac.new(secret.encode(), body, "sha1").hexdigest(),
            "X-Hub-Signature-256": signature(body, secret),
        }
        client.post(
            f"/hooks/{slug}",
            content=body,
            headers=headers,
            params={"case": case, "force": force, "token": secret},
        )
    calls = folder / "work" / "calls"
    made = calls.read_text().splitlines()
    calls.unlink()
    return made


@pytest.fixture
def original(folder):
    """A client of adnanh/webhook, which serves the hooks."""
    if not shutil.which("webhook"):
        pytest.skip("webhook is not installed")
    write_hooks(folder)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [
        "webhook",
        "-hooks",
        "hooks.json",
        "-hooks",
        "hooks.yaml",
        "-ip",
        "127.0.0.1",
        "-port",
        str(port),
    ]
    client = httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False)

    def is_up():
        assert process.poll() is None, "webhook exited"
        with socket.socket() as attempt:
            return attempt.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(command, cwd=folder) as process, client:
        try:
            wait_for(is_up, "webhook to listen")
            yield client
        finally:
            process.kill()


def test_the_same_requests_run_the_same_commands_as_under_webhook(original, daemon):
    expected = calls_made_by(original, daemon.folder)
    assert len(RULES) < len(expected) < len(RULES) * (len(REQUESTS) - 1)

    imported = daemon.ctl("import", "webhook", "hooks.json")
    assert "left out" not in imported.stderr
    daemon.env |= {f"{slug.upper().replace('-', '_')}_SECRET": SECRET for slug in RULES}
    daemon.start(imported.stdout)
    assert calls_made_by(daemon.public, daemon.folder) == expected


def test_any_method_and_body_give_the_same_arguments_variables_files_and_answer(original, daemon):
    imported = daemon.ctl("import", "webhook", "hooks.yaml")
    assert "left out" not in imported.stderr
    daemon.env |= {f"{slug.upper()}_SECRET": SECRET for slug, *_ in EXCHANGES}
    daemon.start(imported.stdout)
    for slug, method, kind, body in EXCHANGES:
        request = {
            "params": {"token": SECRET, "a.b": "é &"},
            "headers": {"Content-Type": kind},
            "content": body,
        }
        theirs, ours = (
            client.request(method, f"/hooks/{slug}", **request) for client in (original, daemon.public)
        )
        assert theirs.text.startswith("[[")
        assert (ours.status_code, ours.text) == (theirs.status_code, theirs.text)
    assert [client.get("/hooks/forced").status_code for client in (original, daemon.public)] == [405, 405]


def test_an_imported_crontab_job_gets_its_variables_folder_and_input_and_may_go_to_the_background(daemon):
    home = daemon.folder / "home"
    home.mkdir()
    crontab = f"""
        HOME={home}
        WHO = "the world"
        * * * * * echo "$WHO at 100\\% in $(pwd)"; cat%one%two
        @daily (until [ -e go ]; do sleep 0.05; done; touch outlived) & exit 3
    """
    daemon.start(daemon.ctl("import", "crontab", "-", stdin=crontab).stdout)

    run = daemon.fire("echo", wait=True)
    assert daemon.output(run["id"]) == f"the world at 100% in {home}\none\ntwo\n"
    assert daemon.trigger("echo")["next_run_at"].endswith((":00Z", ":00.000Z"))

    try:
        assert daemon.fire("until", wait=True)["exit_code"] == 3
    finally:
        (home / "go").touch()
    wait_for((home / "outlived").exists, "the background job")


def test_an_imported_reboot_job_runs_at_the_start_and_not_again_after_a_crash(daemon):
    daemon.start(
        daemon.ctl("import", "crontab", "-", stdin=f"HOME={daemon.folder}\n@reboot echo up\n").stdout
    )
    [run] = daemon.wait_runs("echo")
    assert (run["status"], run["source"], daemon.output(run["id"])) == ("completed", "cron", "up\n")
    daemon.kill()
    daemon.start().fire("echo", wait=True)
    assert [run["source"] for run in daemon.runs("echo")] == ["cron", "manual"]
