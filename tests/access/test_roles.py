"""Tokens with less than full control, and the record of who did what."""

import getpass
import hmac
import re
import time

import httpx
import pytest

from triggerd.api.app import ROUTES
from triggerd.config.errors import ConfigError
from triggerd.config.loader import load_config
from triggerd.model.vocabulary import ROLES

# A route that is not listed here must be for `admin` alone.
OPENED = {
    "metrics": ["GET /api/caller", "GET /metrics"],
    "read": [
        "GET /api/doctor",
        "GET /api/events",
        "GET /api/openapi.json",
        "GET /api/runs",
        "GET /api/approvals",
        "GET /api/runs/<run_id>",
        "GET /api/runs/<run_id>/log",
        "GET /api/runs/<run_id>/conversation",
        "GET /api/schema.json",
        "GET /api/status",
        "GET /api/timeline",
        "GET /api/triggers",
        "GET /api/triggers/<slug>",
        "GET /api/triggers/<slug>/changes",
        "GET /api/triggers/<slug>/next",
        "GET /api/triggers/<slug>/runs",
        "GET /api/triggers/health",
        "GET /api/workers",
    ],
    "operate": [
        "POST /api/deploys",
        "POST /api/rows",
        "POST /api/runs/<run_id>/cancel",
        "POST /api/runs/<run_id>/approve",
        "POST /api/runs/<run_id>/reject",
        "POST /api/notifiers/<name>/test",
        "POST /api/runs/<run_id>/replay",
        "POST /api/runs/<run_id>/continue",
        "POST /api/triggers/<slug>/execute",
        "POST /api/triggers/<slug>/pause",
        "POST /api/triggers/<slug>/preview",
        "POST /api/triggers/<slug>/resume",
        "POST /api/triggers/<slug>/send",
    ],
}
API = '[api]\nlisten = "127.0.0.1:0"\ntoken_env = "MAIN"\n'
TOKENS = {
    role: f'[api.tokens.{role}-bot]\nsecret_env = "{role.upper()}"\nrole = "{role}"\n' for role in ROLES
}
TRIGGERS = """
[agents.default]
command = "env"
[connections.ci]
type = "deploys"
pending = true
[[triggers]]
slug = "env"
secret_env = "HOOK_SECRET"
[[triggers]]
slug = "deployed"
type = "post_deploy"
repository = "a/b"
environment = "prod"
[[triggers]]
slug = "held"
command = "sleep 60"
"""


def start(daemon):
    daemon.env |= {name.upper(): f"{name}-secret" for name in (*ROLES, "main")}
    return daemon.start(API + "".join(TOKENS.values()) + TRIGGERS)


@pytest.fixture(scope="module")
def api(shared_daemon):
    return start(shared_daemon)


def ask(daemon, token, method, path, **options):
    headers = {"Authorization": f"Bearer {token}", "X-Triggerd-Actor": "root"}
    with daemon.public.stream(method, daemon.api_url + path, headers=headers, **options) as answer:
        if "event-stream" not in answer.headers["content-type"]:
            answer.read()
        return answer


def link(answer):
    return httpx.URL(answer["url"]).fragment.removeprefix("token=")


@pytest.mark.parametrize("role", ROLES)
def test_every_route_is_open_to_exactly_the_roles_that_it_was_given(api, role):
    tokens = [f"{role}-secret"]
    if role in ("read", "operate"):
        tokens.append(link(api.get("/api/dashboard", role=role)))
    routes = {f"{route.method} {route.path}" for route in ROUTES}
    allowed = {name for lower in ROLES[: ROLES.index(role) + 1] for name in OPENED.get(lower, routes)}
    for token in tokens:
        answers = {name: ask(api, token, *re.sub(r"<\w+>", "999", name).split()) for name in routes}
        assert {name for name, answer in answers.items() if answer.status_code not in (401, 403)} == allowed
        for name in routes - allowed:
            assert re.match(rf"role: this needs .* has '{role}'", answers[name].json()["error"]["message"])


def test_a_link_cannot_be_edited_into_a_higher_one(api):
    token = link(api.get("/api/dashboard", role="read"))
    _, expires, _, maker, signature = token.split(".")
    edited = [token.replace(".read.", ".admin."), f"session.{expires}.{signature}", token.replace(maker, "é")]
    edited += [token.replace(maker, "a"), "session....", "session.x.admin..", token + "."]
    for each in edited:
        headers = {"Authorization": f"Bearer {each}".encode()}
        assert api.public.get(f"{api.api_url}/api/status", headers=headers).status_code == 401
    status = ask(api, token, "GET", "/api/status").json()
    assert (status["caller"], status["role"]) == (f"link:user:{getpass.getuser()}", "read")


def test_a_link_from_before_there_were_roles_still_works_until_it_expires(api):
    for seconds, status in [(600, 200), (-600, 401)]:
        claims = f"session.{int(time.time()) + seconds}"
        token = f"{claims}.{hmac.new(b'main-secret', claims.encode(), 'sha256').hexdigest()}"
        assert ask(api, token, "GET", "/api/export").status_code == status


def test_no_job_is_given_a_token_that_an_operator_could_read_in_its_log(api):
    log = api.output(api.fire("env", wait=True)["id"])
    assert "TRIGGERD_RUN_ID" in log and not re.search(rf"({'|'.join(ROLES)}|main)-secret", log)


def test_runs_record_who_fired_and_who_cancelled_whatever_the_caller_claims(api):
    run = ask(api, "operate-secret", "POST", "/api/triggers/held/execute").json()["run"]
    assert (run["caller"], run["actor"], run["cancelled_by"]) == ("token:operate-bot", "operate-bot", None)
    run = ask(api, "admin-secret", "POST", f"/api/runs/{run['id']}/cancel").json()["run"]
    assert (run["cancelled_by"], run["summary"]) == ("token:admin-bot", "cancelled by admin-bot")

    first = api.fire("env")
    assert first["caller"] == f"user:{getpass.getuser()}"
    again = ask(api, "main-secret", "POST", f"/api/runs/{first['id']}/replay").json()["run"]
    assert (again["caller"], again["actor"]) == ("token", "root")

    sent = ask(api, "operate-secret", "POST", "/api/triggers/env/send").json()
    deploy = {"repository": "a/b", "environment": "prod", "sha": "abc1234"}
    [deployed] = ask(api, "operate-secret", "POST", "/api/deploys", json=deploy).json()["runs"]
    assert api.run(sent["run_id"])["caller"] == deployed["caller"] == "token:operate-bot"
    assert api.run(api.deliver("env", {"n": 1}).json()["run_id"])["caller"] is None


def test_changes_record_who_made_them(api):
    ask(api, "admin-secret", "POST", "/api/triggers", json={"slug": "mine", "cron": "@yearly"})
    ask(api, "operate-secret", "POST", "/api/triggers/mine/pause")
    api.call("DELETE", "/api/triggers/mine")
    assert [
        (each["change"], each["caller"]) for each in api.get("/api/triggers/mine/changes")["changes"]
    ] == [
        ("deleted", f"user:{getpass.getuser()}"),
        ("paused", "token:operate-bot"),
        ("created", "token:admin-bot"),
    ]
    assert "mine: paused by token:operate-bot" in api.log
    assert re.search(r"paused +by token:operate-bot", api.ctl("show", "mine").stdout)
    api.call("DELETE", "/api/triggers/mine", purge=True)
    api.post("/api/triggers", {"slug": "mine"})
    assert len(api.get("/api/triggers/mine/changes")["changes"]) == 1


def test_a_token_that_is_removed_or_lowered_loses_its_links_and_its_streams(daemon):
    start(daemon)
    made = link(ask(daemon, "admin-secret", "GET", "/api/dashboard").json())
    assert ask(daemon, made, "GET", "/api/status").json()["caller"] == "link:token:admin-bot"
    headers = {"Authorization": "Bearer read-secret"}
    with daemon.public.stream("GET", f"{daemon.api_url}/api/events", headers=headers) as events:
        daemon.reload(API + TOKENS["admin"].replace('role = "admin"', 'role = "operate"') + TRIGGERS)
        daemon.fire("env")
        assert b"trigger.fired" not in events.read()
    tokens = (made, "read-secret", "admin-secret")
    assert [ask(daemon, token, "GET", "/api/export").status_code for token in tokens] == [401, 401, 403]


def test_an_unset_secret_opens_nothing_and_a_shared_one_gives_the_lesser_role(daemon):
    daemon.env |= {"MAIN": "main-secret", "ADMIN": "same", "READ": "same\n", "OPERATE": ""}
    daemon.start(API + "".join(TOKENS.values()))
    assert ask(daemon, "same", "GET", "/api/status").json()["role"] == "read"
    assert ask(daemon, "None", "GET", "/metrics").status_code == 401
    subjects = {each["subject"] for each in daemon.get("/api/doctor")["findings"] if each["level"] == "error"}
    assert subjects == {"api.tokens.metrics-bot", "api.tokens.operate-bot", "token:admin-bot"}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('[api.tokens.a]\nsecret_env = "A"', "'a': role: every token needs one: metrics, read"),
        ('[api.tokens.a]\nrole = "read"', "'a': secret_env: every token needs one"),
        ('[api.tokens.a]\nsecret_env = "A"\nrole = "reader"', "Did you mean 'read'"),
        ('[api.tokens.a]\nsecret_env = "hunter2!"\nrole = "read"', "never the secret itself"),
        ('[api.tokens.a]\nsecret = "hunter2!"\nrole = "read"', "Keep secrets out of the config"),
        ('[api.tokens.a]\nsecret_env = "MAIN"\nrole = "read"', "token_env has that secret"),
        ('[api.tokens]\nsecret_env = "A"', "[api.tokens.NAME]"),
        ('[[api.tokens]]\nsecret_env = "A"', "[api.tokens.NAME]"),
    ],
)
def test_a_bad_token_table_is_named(tmp_path, table, message):
    (tmp_path / "a.toml").write_text(API + table)
    with pytest.raises(ConfigError) as caught:
        load_config(tmp_path / "a.toml")
    assert message in str(caught.value) and "hunter2" not in str(caught.value)
