"""A preset that prints 200 MB, beside a command that prints the same, and how late it makes a schedule."""

import json
import time
from functools import partial

from tests.bench.batch import worst_lateness
from tests.bench.report import Goal, Row, times
from tests.bench.rig import RUNNERS, milliseconds, sized
from tests.bench.starts import Starts

SIZE = sized(200_000_000)
CONFIG = """
[agents.default]
preset = "claude"
access = "read"
command = "{program}"

[[triggers]]
slug = "preset"

[[triggers]]
slug = "command"
command = ["{program}"]
"""
RESULT = {"type": "result", "result": "Done.", "total_cost_usd": 1}


def _event(kind, block):
    return json.dumps({"type": kind, "message": {"content": [block]}}, separators=(",", ":"))


LINES = {
    "plain lines": "compiling " * 8,
    "short messages": _event("assistant", {"type": "text", "text": "word " * 20}),
    "1 MB tool results": _event("user", {"type": "tool_result", "content": "a line\n" * 125_000}),
}


def measure(bench):
    folder, starts, rows = bench.folder(), Starts(bench), []
    program, output = folder / "cli", folder / "output"
    program.write_text(f"#!/bin/sh\nexec cat {output}\n")
    program.chmod(0o755)
    config = CONFIG.format(program=program)
    daemons = {runner: bench.daemon(runner).start(config) for runner in RUNNERS}

    def run(daemon, slug):
        assert daemon.fire(slug, wait=True)["status"] == "completed"

    def print_until(daemon, end):
        while time.time() < end:
            run(daemon, "preset")

    for name, line in LINES.items():
        output.write_text(f"{line}\n" * (SIZE // (len(line) + 1)) + json.dumps(RESULT) + "\n")
        for runner, daemon in daemons.items():
            slugs, work = {"preset": "preset", "command": "command"}, f"200 MB of {name}, {runner}"
            took = bench.in_turn(partial(milliseconds, run, daemon), slugs, rounds=5)
            late = worst_lateness(daemon, config, starts, partial(print_until, daemon), slots=20)
            rows.append(Row(work, "ms", took["preset"], "a command", took["command"], times(2)))
            rows.append(Row(f"{work}: worst lateness", "ms", late, target=Goal(100)))
    return rows
