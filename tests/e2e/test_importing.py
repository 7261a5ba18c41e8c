"""Imported triggers do what the originals did."""

import hmac
import json
import shutil
import socket
import subprocess
from itertools import product

import httpx
import pytest

from tests.ctl.importers.hook_rules import equals, like, parameter, signed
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
    (SECRET, "push", "", {"n": 1.5}),
    (SECRET, "create", "", {"n": 7}),
    ("wrong", "push", "it's", {"ref": "refs/heads/main", "n": 7}),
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


def calls_made_by(client, folder):
    for slug, (case, (secret, event, force, payload)) in product(RULES, enumerate(REQUESTS)):
        body = json.dumps(payload).encode()
        headers = {
            "Content-Type": "application/json",
            "Authorization": f"Bearer {secret}",
            "X-Gitlab-Token": secret,
            "X-GitHub-Event": event,
            "X-GitHub-Delivery": "the same each time",
            "X-Hub-Signature": "sha1=" + hmac.new(secret.encode(), body, "sha1").hexdigest(),
            "X-Hub-Signature-256": signature(body, secret),
        }
        client.post(f"/hooks/{slug}", content=body, headers=headers, params={"case": case, "force": force})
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
    command = ["webhook", "-hooks", "hooks.json", "-ip", "127.0.0.1", "-port", str(port)]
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


def test_an_imported_crontab_job_gets_its_variables_folder_and_input_and_may_go_to_the_background(daemon):
    home = daemon.folder / "home"
    home.mkdir()
    crontab = f"""
        HOME={home}
        WHO = "the world"
        * * * * * echo "$WHO at 100\\% in $(pwd)"; cat%one%two
        @daily (sleep 0.2; echo outlived) & exit 3
    """
    daemon.start(daemon.ctl("import", "crontab", "-", stdin=crontab).stdout)

    run = daemon.fire("echo", wait=True)
    assert daemon.output(run["id"]) == f"the world at 100% in {home}\none\ntwo\n"
    assert daemon.trigger("echo")["next_run_at"].endswith((":00Z", ":00.000Z"))

    run = daemon.fire("echo-2", wait=True)
    assert (run["exit_code"], daemon.output(run["id"])) == (3, "outlived\n")
