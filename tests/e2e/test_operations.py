"""What the operations manual tells people to do."""

import re
import shutil
import subprocess

import pytest

from tests.harness import ROOT, wait_for

MANUAL = (ROOT / "docs/operations.md").read_text()
ALERTS = ROOT / "config/alerts.yml"

needs_promtool = pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is absent")


def test_the_alerts_and_the_manual_name_only_metrics_that_the_daemon_has(daemon):
    daemon.start("""
        agents.default.command = '''echo '{"cost_usd": 1}' > "$TRIGGERD_RESULT"'''
        connections.logs = { type = "rows", pending = true }
        triggers = [
            { slug = "tick", interval = "1s" },
            { slug = "hook", secret_env = "HOOK_SECRET", filter = "body.go = 1" },
        ]
    """)
    daemon.deliver("hook")
    daemon.deliver("hook", secret="wrong")
    wait_for(lambda: daemon.runs("tick", status="completed"))
    metrics = daemon.api.get("/metrics").text
    served = set(re.findall(r"(?m)^(?:# TYPE )?(triggerd_\w+)", metrics))
    # Those of a cluster are checked where there is one.
    named = re.findall(r"triggerd_(?!worker_|pool_|broker_)\w+", ALERTS.read_text() + MANUAL)
    assert set(named) - served == set()
    if shutil.which("promtool"):
        subprocess.run(["promtool", "check", "metrics"], input=metrics, text=True, check=True)


@needs_promtool
def test_prometheus_accepts_the_alerts_and_fires_them_for_the_right_trigger(tmp_path):
    (tmp_path / "test.yml").write_text(f"""
        rule_files: ["{ALERTS}"]
        tests:
          - interval: 1m
            input_series:
              - {{series: 'triggerd_runs_total{{trigger="bad",status="failed"}}', values: 0+1x10}}
              - {{series: 'triggerd_runs_total{{trigger="good",status="completed"}}', values: 0+1x10}}
            alert_rule_test:
              - eval_time: 10m
                alertname: TriggerdRunsFailing
                exp_alerts:
                  - exp_labels: {{severity: warning, trigger: bad}}
                    exp_annotations: {{summary: "bad keeps failing. See `triggerctl logs bad`."}}
    """)
    for arguments in (["check", "rules", ALERTS], ["test", "rules", tmp_path / "test.yml"]):
        result = subprocess.run(["promtool", *arguments], capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
