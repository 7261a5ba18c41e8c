import json
import shutil
import subprocess

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

TROUBLE = """
[api]
listen = "127.0.0.1:0"

[agents.default]
command = '''echo '{"cost_usd": 0.25}' > "$TRIGGERD_RESULT"'''

[connections.logs]
type = "rows"
secret_env = "UNSET_ROWS_TOKEN"

[[triggers]]
slug = "fine"
secret_env = "HOOK_SECRET"
filter = "body.wanted"

[[triggers]]
slug = "failing"
command = ["no-such-program"]

[[triggers]]
slug = "unset"
secret_env = "UNSET_SECRET"

[[triggers]]
slug = "loose"
secret_file = "secret"
enabled = false

[[triggers]]
slug = "thrifty"
secret_env = "HOOK_SECRET"
max_cost_per_day = 0.1

[[triggers]]
slug = "broken"
cron = "never"
"""


@pytest.fixture(scope="module")
def troubled(shared_daemon):
    daemon = shared_daemon
    (daemon.folder / "secret").write_text("s")
    (daemon.folder / "secret").chmod(0o644)
    daemon.start(TROUBLE)
    for slug in ("fine", "thrifty", "failing", "failing", "failing"):
        daemon.fire(slug, wait=True)
    for slug in ("fine", "thrifty") * 3:
        daemon.deliver(slug)
    daemon.deliver("fine", secret="wrong")
    daemon.post("/api/triggers/unset/pause")
    return daemon


def test_health_counts_triggers_and_runs(troubled):
    health = troubled.get("/api/triggers/health")
    assert [error["slug"] for error in health.pop("errors")] == ["broken"]
    assert health == {
        "triggers_enabled": True,
        "active_triggers": 3,
        "paused_triggers": 1,
        "disabled_triggers": 1,
        "total_executions": 5,
        "total_failures": 3,
        "total_skipped": 6,
        "queued": 0,
        "running": 0,
    }
    status = troubled.get("/api/status")
    assert (status["cost_usd"], status["connections"][0]["degraded"]) == (0.5, True)


def test_metrics_agree_with_what_happened(troubled):
    text = troubled.api.get("/metrics").text
    values = {
        (sample.name.removeprefix("triggerd_"), *filter(None, sample.labels.values())): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
    assert values["runs_total", "failed", "failing"] == values["skips_total", "budget", "thrifty"] == 3
    assert (
        values["run_duration_seconds_count", "failing"] == values["queue_wait_seconds_count", "failing"] == 3
    )
    assert (values["cost_usd_total", "fine"], values["queued_runs", "fine"]) == (0.25, 0)
    assert values["paused", "unset"] == values["config_errors",] == values["connection_degraded", "logs"] == 1
    assert values["last_success_timestamp_seconds", "fine"] > 1.7e9
    assert [value for key, value in values.items() if key[0] == "rejections_total" and "fine" in key] == [1]


@pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")
def test_prometheus_itself_has_no_complaint_about_the_metrics(troubled):
    check = subprocess.run(
        ["promtool", "check", "metrics"], input=troubled.api.get("/metrics").content, capture_output=True
    )
    assert (check.returncode, check.stdout + check.stderr) == (0, b"")


def test_doctor_finds_each_trouble_with_a_remedy_and_nothing_else(troubled):
    findings = [each for each in troubled.get("/api/doctor")["findings"] if "is free" not in each["message"]]
    expected = [
        ("broken", "cron", "reload"),
        ("unset", "UNSET_SECRET", "env_file"),
        ("failing", "not on PATH", "Install"),
        ("logs", "UNSET_ROWS_TOKEN", "secret"),
        ("failing", "last 3 runs failed", "triggerctl logs failing"),
        (str(troubled.folder / "secret"), "0644", "chmod o-rwx"),
        ("thrifty", "last 3 fires were skipped", "max_cost_per_day"),
    ]
    for finding, (subject, message, remedy) in zip(findings, expected, strict=True):
        assert finding["subject"] == subject and message in finding["message"] and remedy in finding["remedy"]


def status_over_tcp(daemon, authorization=None, path="/api/status"):
    headers = {"Authorization": authorization} if authorization else {}
    return daemon.public.get(daemon.api_url + path, headers=headers).status_code


def test_over_tcp_every_route_needs_the_token(troubled):
    token = troubled.state_dir / "api-token"
    assert token.stat().st_mode & 0o777 == 0o600
    assert status_over_tcp(troubled, f"Bearer {token.read_text().strip()}") == 200
    for wrong in (
        None,
        "Bearer",
        "Bearer wrong",
        "Basic dTpw",
        b"Bearer caf\xc3\xa9",
        "Bearer session.9999999999.00",
    ):
        assert status_over_tcp(troubled, wrong) == 401
    for path, methods in troubled.get("/api/openapi.json")["paths"].items():
        for method in methods:
            url = troubled.api_url + path.format(slug="fine", run_id=1, name="logs")
            assert troubled.public.request(method, url).json()["error"]["code"] == "UNAUTHORIZED"


def test_the_public_listener_serves_no_part_of_the_api(troubled):
    codes = [troubled.public.get(path).status_code for path in ("/healthz", "/api/status", "/metrics", "/")]
    assert codes == [200, 404, 404, 404]


def test_a_dashboard_link_holds_a_token_of_its_own_that_ends_with_the_main_one(daemon):
    (daemon.folder / "env").write_text("API_TOKEN=first\n")
    daemon.start('[api]\nlisten = "127.0.0.1:0"\ntoken_env = "API_TOKEN"', env_file="env")
    session = httpx.URL(daemon.get("/api/dashboard")["url"]).fragment.removeprefix("token=")
    prolonged = session.replace("session.1", "session.9")
    assert "first" not in session
    assert [status_over_tcp(daemon, f"Bearer {token}") for token in ("first", session, prolonged)] == [
        200,
        200,
        401,
    ]
    assert status_over_tcp(daemon, f"Bearer {session}", "/api/dashboard") == 403
    (daemon.folder / "env").write_text("API_TOKEN=second\n")
    daemon.post("/api/reload")
    assert [status_over_tcp(daemon, f"Bearer {token}") for token in ("first", session, "second")] == [
        401,
        401,
        200,
    ]
    daemon.reload('[api]\nlisten = "127.0.0.1:0"')
    assert status_over_tcp(daemon, "Bearer second") == 401
    assert status_over_tcp(daemon, f"Bearer {(daemon.state_dir / 'api-token').read_text().strip()}") == 200


def test_a_daemon_that_is_switched_off_says_so_but_still_reports_and_reloads(daemon):
    config = '[[triggers]]\nslug = "t"\nsecret_env = "HOOK_SECRET"\ncommand = "true"'
    daemon.start(config, enabled=False, log_format="json")
    for method, path in [("GET", ""), ("POST", ""), ("POST", "/t/execute")]:
        answer = daemon.api.request(method, f"/api/triggers{path}")
        assert (answer.status_code, answer.json()["error"]["code"]) == (500, "TRIGGER_DISABLED")
    assert (daemon.deliver("t").status_code, daemon.get("/api/triggers/health")["triggers_enabled"]) == (
        503,
        False,
    )
    daemon.reload(config, enabled=True)
    daemon.fire("t", wait=True)
    last = json.loads(daemon.log.splitlines()[-1])
    assert (last["level"], last["trigger"], last["run_id"], last["status"]) == ("info", "t", 1, "completed")
