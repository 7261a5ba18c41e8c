"""A preset that prints 200 MB, beside a command that prints the same."""

import json

from tests.bench.report import Row, times
from tests.bench.rig import milliseconds

SIZE = 200_000_000
RESULT = {"type": "result", "result": "Done.", "total_cost_usd": 1}


def _event(kind, block):
    return json.dumps({"type": kind, "message": {"content": [block]}}, separators=(",", ":"))


LINES = {
    "plain lines": "compiling " * 8,
    "short messages": _event("assistant", {"type": "text", "text": "word " * 20}),
    "1 MB tool results": _event("user", {"type": "tool_result", "content": "a line\n" * 125_000}),
}


def measure(bench):
    daemon, rows = bench.daemon(), []
    program, output = daemon.folder / "cli", daemon.folder / "output"
    program.write_text(f"#!/bin/sh\nexec cat {output}\n")
    program.chmod(0o755)
    daemon.start(f"""
        agents.default = {{ preset = "claude", access = "read", command = "{program}" }}
        triggers = [{{ slug = "preset" }}, {{ slug = "command", command = ["{program}"] }}]
    """)

    def run(slug):
        assert daemon.fire(slug, wait=True)["status"] == "completed"

    for name, line in LINES.items():
        output.write_text(f"{line}\n" * (SIZE // (len(line) + 1)) + json.dumps(RESULT) + "\n")
        took = bench.in_turn(
            lambda slug: milliseconds(run, slug), {"preset": "preset", "command": "command"}, 5
        )
        rows.append(Row(f"200 MB of {name}", "ms", took["preset"], "a command", took["command"], times(2)))
    return rows
