"""Approvals, as a person meets them."""

import json
import sys

CONFIG = f"""
[[triggers]]
slug = "deploy"
secret_env = "HOOK_SECRET"
approval = true
gate = ["test", "-n", "{{{{ body.ref }}}}"]
command = ["echo", "deploying", "{{{{ body.ref }}}}"]
prompt = "Ship {{{{ body.ref }}}}"

[[triggers]]
slug = "sly"
command = "{sys.executable} -m ctl approve 1; {sys.executable} -m ctl replay 1"
"""


def test_triggerctl_shows_what_would_run_and_decides_but_not_from_inside_a_job(daemon):
    daemon.start(CONFIG)
    for ref in ("v1 \x1b[31m", "v2"):
        assert daemon.deliver("deploy", {"ref": ref}).json()["reason"] == "approval"
    listed = daemon.ctl("approvals").stdout
    assert (
        "echo deploying v2" in listed
        and "test -n v2" in listed
        and "Ship v2" in listed
        and "\x1b" not in listed
    )
    assert 'triggerd_awaiting_approval{trigger="deploy"} 2' in daemon.api.get("/metrics").text

    assert "only a person decides" in daemon.output(daemon.fire("sly", wait=True)["id"])
    first = daemon.get("/api/approvals", page_size=2)
    rest = daemon.get("/api/approvals", page_token=first["next_page_token"])
    assert [run["id"] for run in first["runs"] + rest["runs"]] == [1, 2, 4]

    approved = daemon.ctl("approve", 2, "--wait")
    assert (approved.returncode, approved.stdout.count("deploying v2")) == (0, 2)
    rejected = json.loads(daemon.ctl("reject", 1, "-m", "no", "--json").stdout)["run"]
    assert (rejected["reason"], rejected["summary"]) == (
        "rejected",
        f"rejected by {rejected['decided_by']}: no",
    )
    assert rejected["decided_by"] in daemon.ctl("inspect", 2).stdout
    again = daemon.ctl("approve", 1)
    assert again.returncode == 1 and "already ended" in again.stderr
