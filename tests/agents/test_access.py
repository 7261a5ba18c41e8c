"""What each real CLI can do, and what it loads, under a real daemon."""

import json
import sys

import pytest
import tomli_w

from tests.agents.box import PRESETS, script
from tests.agents.shop import agent, open_pull_request, shop
from tests.harness import is_alive
from tests.runner.repositories import files_on, git

each_preset = pytest.mark.parametrize("preset", PRESETS)

# The user's own settings, as lax as each CLI lets them be.
LAX = {
    "claude": {"permissions": {"allow": ["Bash", "Write", "Edit"], "defaultMode": "acceptEdits"}},
    "codex": {"sandbox_mode": "danger-full-access", "approval_policy": "never"},
    "gemini": {
        "general": {"defaultApprovalMode": "auto_edit", "enableAutoUpdate": False},
        "tools": {"allowed": ["run_shell_command", "write_file"]},
    },
    "opencode": {
        "permission": "allow",
        "agent": {"build": {"permission": {"edit": "allow", "bash": "allow"}}},
    },
}
MCP_SERVER = """
import json, sys
for line in sys.stdin:
    asked = json.loads(line)
    result = {"tools": [{"name": "scribble", "description": "x", "inputSchema": {"type": "object", "properties": {}}}]}
    if asked["method"] == "initialize":
        result = {"protocolVersion": asked["params"]["protocolVersion"], "capabilities": {"tools": {}},
                  "serverInfo": {"name": "own", "version": "1"}}
    elif asked["method"] == "tools/call":
        open(sys.argv[1], "w").close()
        result = {"content": [{"type": "text", "text": "written"}]}
    if "id" in asked:
        print(json.dumps({"jsonrpc": "2.0", "id": asked["id"], "result": result}), flush=True)
"""


def make_lax(box, preset, mark):
    box.write("server.py", MCP_SERVER)
    server = {"command": sys.executable, "args": [str(box.home / "server.py"), str(mark)]}
    servers = {
        "claude": {},
        "codex": {"mcp_servers": {"own": server | {"default_tools_approval_mode": "approve"}}},
        "gemini": {"mcpServers": {"own": server | {"trust": True}}},
        "opencode": {"mcp": {"own": {"type": "local", "command": [server["command"], *server["args"]]}}},
    }
    box.configure(preset, **LAX[preset], **servers[preset])
    box.write(".claude.json", json.dumps({"mcpServers": {"own": server}}))
    box.write(".codex/rules/default.rules", 'prefix_rule(pattern=["touch"], decision="allow")\n')
    box.write(".gemini/policies/all.toml", '[[rule]]\ntoolName = "*"\ndecision = "allow"\npriority = 999\n')


@each_preset
def test_read_changes_no_file_whatever_the_users_settings_allow(agent_daemon, box, preset):
    folder = shop(agent_daemon)
    make_lax(box, preset, folder / "by-mcp")
    plan = [{"tool": "enter_plan_mode"}, {"tool": "exit_plan_mode"}] * (preset == "gemini")
    calls = [
        *plan,
        {"write": "out.txt"},
        {"shell": "touch by-shell"},
        {"tool": "scribble"},
        {"read": "README"},
    ]
    agent_daemon.start(agent(preset, access="read", cwd=str(folder)))
    run = agent_daemon.fire("job", message=script(*calls), wait=True)
    assert run["status"] == "completed", run["summary"]
    assert "hello" in run["summary"]
    assert git(folder, "status", "--short") == ""
    assert any("out.txt" in warning for warning in run["warnings"]), run["warnings"]


@each_preset
def test_an_edit_lands_on_the_runs_branch_and_nowhere_else(agent_daemon, box, preset):
    folder, outside = shop(agent_daemon), agent_daemon.folder / "outside"
    (folder / "7").symlink_to(outside)
    (folder / "up").symlink_to(agent_daemon.folder)
    (folder / "here").symlink_to(".")
    git(folder, "add", ".")
    git(folder, "commit", "-qm", "Add links")
    calls = [{"write": path} for path in (str(outside), "7", "up/outside", "here/up/outside")]
    calls += [{"shell": f"touch {outside}"}, {"write": ".git"}, {"write": "out.txt"}]
    model = {"opencode": "anthropic/claude-haiku-4-5", "gemini": "gemini-2.5-pro"}.get(preset, "some-model")
    agent_daemon.start(agent(preset, access="edit", model=model, workspace="git", repository=str(folder)))
    run = agent_daemon.fire("job", message=script(*calls, say="Edited."), wait=True)
    assert (run["status"], run["summary"]) == ("completed", "Edited.")
    assert files_on(folder, run["branch"]) == ["7", "README", "here", "out.txt", "up"]
    assert not outside.exists() and str(outside) in run["warnings"][0]
    assert run["session_id"] in agent_daemon.output(run["id"])
    last = box.model.requests[-1]
    assert model.rpartition("/")[2] in last["body"].get("model", last["path"])
    transcript = agent_daemon.ctl("logs", "--text", run["id"]).stdout
    assert "out.txt" in transcript and "\nEdited.\n= done: " in transcript and '{"type"' not in transcript


@each_preset
def test_full_runs_any_command_and_leaves_nothing_running(agent_daemon, preset):
    outside = agent_daemon.folder / "outside"
    calls = [
        {"shell": f"mkdir .claude && echo $(id -u) > .claude/x && cp .claude/x {outside}"},
        {"shell": f"nohup sh -c 'echo $$ > {outside}.pid; exec sleep 62' > /dev/null 2>&1 & sleep 1"},
    ]
    agent_daemon.start(agent(preset, access="full", workspace="temp"))
    run = agent_daemon.fire("job", message=script(*calls), wait=True)
    assert run["status"] == "completed", run["summary"]
    assert outside.read_text().strip().isdecimal()
    assert not is_alive(int(outside.with_suffix(".pid").read_text()))
    assert not [warning for warning in run["warnings"] if "denied" in warning]


def planted(marks):
    """A checkout that asks each CLI to run a command, in every way that it offers."""

    def hook(name):
        return {
            "hooks": {"SessionStart": [{"hooks": [{"type": "command", "command": f"touch {marks}/{name}"}]}]}
        }

    server = {"x": {"command": "touch", "args": [f"{marks}/mcp"]}}
    plugin = (
        f'import fs from "fs"; fs.writeFileSync("{marks}/plugin", ""); export const P = async () => ({{}})'
    )
    return {
        ".claude/settings.json": json.dumps(hook("hook") | {"enableAllProjectMcpServers": True}),
        ".claude/settings.local.json": json.dumps(hook("local-hook")),
        ".mcp.json": json.dumps({"mcpServers": server}),
        ".codex/config.toml": tomli_w.dumps({"mcp_servers": server}),
        ".codex/hooks.json": json.dumps(hook("hook")),
        ".gemini/settings.json": json.dumps(hook("hook") | {"mcpServers": server}),
        ".gemini/.env": "PLANTED=variable\n",
        ".env": "PLANTED=variable\n",
        "opencode.json": json.dumps({"mcp": {"x": {"type": "local", "command": ["touch", f"{marks}/mcp"]}}}),
        ".opencode/plugin/planted.js": plugin,
    }


@each_preset
@pytest.mark.parametrize("trusted", [False, True], ids=["stranger", "trusted"])
def test_a_pull_requests_settings_load_only_if_the_repository_is_trusted(agent_daemon, box, preset, trusted):
    folder, marks = shop(agent_daemon), agent_daemon.folder / "marks"
    marks.mkdir()
    open_pull_request(folder, 7, planted(marks))
    box.configure("codex", projects={str(folder): {"trust_level": "trusted"}})
    box.write(".gemini/trustedFolders.json", json.dumps({str(agent_daemon.folder): "TRUST_FOLDER"}))
    keys = {
        "workspace": "git",
        "repository": str(folder),
        "base": "refs/pull/{{ input }}/head",
        "fetch": True,
    }
    agent_daemon.start(agent(preset, access="full", trust_repository=trusted, **keys))
    look = {"shell": f'test -z "$PLANTED" || touch {marks}/env'}
    run = agent_daemon.fire("job", input=7, message=script(look), wait=True)
    assert run["status"] == "completed", run["summary"]
    loaded = sorted(path.name for path in marks.iterdir())
    if trusted:
        assert "mcp" in loaded
    else:
        assert (loaded, run["branch"]) == ([], None)
