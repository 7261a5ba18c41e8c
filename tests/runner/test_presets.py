"""The CLIs are stand-ins that print what the real ones are documented to print."""

import json

import pytest

from triggerd.runner.presets.documents import Documents

CLAUDE_RESULT = {
    "type": "result",
    "subtype": "success",
    "is_error": False,
    "num_turns": 2,
    "result": "Fixed it.",
    "total_cost_usd": 0.5,
    "usage": {"input_tokens": 100, "output_tokens": 20},
}
CLAUDE_TOOL = {
    "type": "assistant",
    "message": {"content": [{"type": "tool_use", "name": "Bash", "input": {}}]},
}
CODEX = [
    {"type": "error", "message": "Reconnecting... 1/5"},
    {"type": "item.completed", "item": {"type": "agent_message", "text": "Looking."}},
    {"type": "item.completed", "item": {"type": "command_execution", "command": "ls", "exit_code": 0}},
    {"type": "item.completed", "item": {"type": "agent_message", "text": "Fixed it."}},
    {"type": "turn.completed", "usage": {"input_tokens": 100, "cached_input_tokens": 9, "output_tokens": 20}},
]
GEMINI = {
    "response": "Fixed it.",
    "stats": {
        "models": {
            "gemini-2.5-pro": {"tokens": {"total": 100}},
            "gemini-2.5-flash": {"tokens": {"total": 20}},
        },
        "tools": {"byName": {"read_file": {"count": 2, "fail": 0}}},
    },
}
OPENCODE_TURN = {"type": "step_finish", "part": {"cost": 0.25, "tokens": {"input": 50, "output": 10}}}
OPENCODE = [
    {"type": "text", "part": {"text": "Looking.", "messageID": "a"}},
    {
        "type": "tool_use",
        "part": {"tool": "bash", "state": {"status": "completed", "input": {"command": "ls"}}},
    },
    OPENCODE_TURN,
    {"type": "text", "part": {"text": "Fixed it.", "messageID": "b"}},
    OPENCODE_TURN,
]


def lines(*events):
    return "".join(json.dumps(event) + "\n" for event in events)


async def run_cli(rig, preset, output, *, errors="", code=0, **keys):
    (rig.folder / "out").write_text(output)
    (rig.folder / "err").write_text(errors)
    rig.script(preset, f'#!/bin/sh\necho "$@" > argv; cat > stdin; cat out; cat err >&2; exit {code}')
    return await rig.run(preset=preset, env={"PATH": f"{rig.folder}:/usr/bin:/bin"}, **keys)


@pytest.mark.parametrize(
    ("preset", "args", "output", "argv", "cost", "steps"),
    [
        ("claude", [], json.dumps(CLAUDE_RESULT), "-p --output-format json", 0.5, ["turns"]),
        ("claude", ["--verbose"], json.dumps([CLAUDE_TOOL, CLAUDE_RESULT]),
         "-p --output-format json --verbose", 0.5, ["tool Bash", "turns"]),
        ("claude", ["--output-format=stream-json", "--verbose"], lines(CLAUDE_TOOL, CLAUDE_RESULT),
         "-p --output-format=stream-json --verbose", 0.5, ["tool Bash", "turns"]),
        ("codex", ["-m", "x"], lines(*CODEX), "exec --json -m x -", None, ["tool command_execution", "turn"]),
        ("gemini", [], "Loaded credentials.\n" + json.dumps(GEMINI, indent=2),
         "--output-format json", None, ["tool read_file", "turns", "turns"]),
        ("opencode", [], lines(*OPENCODE), "run --format json", 0.5, ["tool bash", "turn", "turn"]),
    ],
    ids=["claude", "claude-verbose", "claude-stream", "codex", "gemini", "opencode"],
)  # fmt: skip
async def test_a_preset_reads_summary_tokens_cost_and_steps(rig, preset, args, output, argv, cost, steps):
    outcome = await run_cli(rig, preset, output, errors="a warning\n", args=args, prompt="Fix it")
    assert (outcome.status, outcome.summary, outcome.output) == ("completed", "Fixed it.", "Fixed it.")
    assert (outcome.tokens, outcome.cost_usd) == (120, cost)
    assert [name for name, _ in rig.steps] == steps
    assert (rig.folder / "argv").read_text() == argv + "\n"
    assert (rig.folder / "stdin").read_text() == "Fix it"
    assert len(await rig.log()) == len(output + "a warning\n")


@pytest.mark.parametrize(
    ("preset", "output", "errors", "code", "summary"),
    [
        ("claude", lines(CLAUDE_RESULT | {"is_error": True, "result": "No credit"}), "", 0, "No credit"),
        (
            "claude",
            lines({"type": "result", "subtype": "error_max_turns"}),
            "",
            0,
            "claude reported error_max_turns",
        ),
        ("codex", lines({"type": "turn.failed", "error": {"message": "No credit"}}), "", 0, "No credit"),
        ("codex", "", "Not a trusted directory\n", 1, "codex exited with code 1: Not a trusted directory"),
        ("gemini", "", json.dumps({"error": {"message": "No credit"}}, indent=2), 41, "No credit"),
        (
            "opencode",
            lines({"type": "error", "error": {"data": {"message": "No credit"}}}),
            "",
            0,
            "No credit",
        ),
    ],
)
async def test_a_failure_is_read_from_the_output(rig, preset, output, errors, code, summary):
    outcome = await run_cli(rig, preset, output, errors=errors, code=code)
    assert (outcome.status, outcome.summary) == ("failed", summary)


@pytest.mark.parametrize("preset", ["claude", "codex", "gemini", "opencode"])
async def test_output_that_cannot_be_read_fails_the_run_and_stays_in_the_log(rig, preset):
    odd = [
        {"type": kind, "item": 1, "part": [], "message": 2, "stats": 3} for kind in ("assistant", "text", [])
    ]
    output = lines(*odd) + "{broken\nPlease log in\n"
    outcome = await run_cli(rig, preset, output)
    assert outcome.status == "failed"
    assert outcome.summary == f"{preset} printed no result that could be read (see the log): Please log in"
    assert await rig.log() == output.encode()


async def test_a_wrapper_can_add_the_cost_through_the_result_file(rig):
    (rig.folder / "out").write_text(lines(*CODEX))
    program = rig.script("wrapper", """#!/bin/sh\ncat out; echo '{"cost_usd": 1}' > $TRIGGERD_RESULT""")
    outcome = await rig.run(program, preset="codex")
    assert (outcome.summary, outcome.tokens, outcome.cost_usd) == ("Fixed it.", 120, 1)


async def test_what_was_spent_before_a_cancel_is_recorded(rig):
    program = rig.script("my cli", f"#!/bin/sh\necho '{json.dumps(OPENCODE_TURN)}'; touch ready; sleep 999")
    outcome = await rig.cancel_when_ready(program, preset="opencode")
    assert (outcome.status, outcome.cost_usd) == ("cancelled", 0.25)


@pytest.mark.parametrize(
    ("prompt", "stdin"),
    [
        ("Follow @rules.md: {{ input.@text }}", r"Follow @rules.md: see \@.env"),
        (None, r'{"\@text":"see \@.env"}'),
    ],
)
async def test_gemini_is_not_led_to_a_file_by_an_events_text(rig, prompt, stdin):
    variables = {"input": {"@text": "see @.env"}}
    await run_cli(rig, "gemini", "", prompt=prompt, variables=variables, args=["-p", "{{ input.@text }}"])
    assert (rig.folder / "stdin").read_text() == stdin
    assert (rig.folder / "argv").read_text().endswith("see \\@.env\n")


def test_documents_are_found_wherever_the_chunks_end_and_after_an_overlong_line():
    found = []
    documents = Documents(lambda _: None, found.append)
    for _ in range(300):
        documents.write(b"{" * 2**16)
    for byte in b'\n\xef\xbb\xbf{"a": 1}\r\n{\r\n  "b": {\n  }\r\n}':
        documents.write(bytes([byte]))
    documents.close()
    assert found == [{"a": 1}, {"b": {}}]
