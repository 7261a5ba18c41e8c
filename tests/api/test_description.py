import os
import subprocess
import sys

CONFIG = """
[api]
listen = "127.0.0.1:0"
token_env = "HOOK_SECRET"

[agents.default]
command = ["true"]

[connections.deploys]
type = "deploys"
pending = true

[connections.rows]
type = "rows"
pending = true

[[triggers]]
slug = "hook"
pending = true
filter = "body.a = 1"

[[triggers]]
slug = "failing"
command = ["false"]
retries = 1
retry_delay = 0
"""

# Half of the requests name something that exists; the others test the refusals.
SETTINGS = """
[dictionaries.slugs]
values = ["hook", "failing", "mine", "yearly"]
[dictionaries.runs]
values = [1, 2]
[dictionaries.connections]
values = ["rows"]

[parameters]
"path.slug" = { dictionary = "slugs", probability = 0.7 }
"path.run_id" = { dictionary = "runs", probability = 0.7 }
"path.name" = { dictionary = "connections", probability = 0.5 }
"""

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


def test_no_generated_request_breaks_the_daemon_or_its_description(daemon):
    daemon.start(CONFIG)
    daemon.fire("failing", wait=True)
    daemon.post("/api/triggers/hook/secret")
    daemon.post("/api/triggers", {"slug": "mine", "type": "webhook"})
    daemon.post("/api/triggers", {"slug": "yearly", "cron": "@yearly"})
    daemon.fire("mine", wait=True, input={"a": [1]})
    (daemon.folder / "schemathesis.toml").write_text(SETTINGS)
    full = os.environ.get("SOAK") == "full"
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{daemon.api_url}/api/openapi.json"]
    command += ["--header", f"Authorization: Bearer {daemon.env['HOOK_SECRET']}", "--checks", CHECKS]
    command += ["--exclude-path", "/api/events", "--seed", "1", "--generation-database", "none"]
    command += [
        "--phases",
        "coverage,fuzzing" if full else "fuzzing",
        "--max-examples",
        "200" if full else "12",
    ]
    command += ["--suppress-health-check", "all", "--no-shrink", "--no-color"]
    result = subprocess.run(command, cwd=daemon.folder, env=daemon.env, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-8000:] + result.stderr
    assert len(daemon.runs()) > 2, "no generated request got as far as firing a trigger"
