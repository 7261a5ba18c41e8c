"""Presets, on output that was recorded from the real CLIs. `tests/agents` runs the CLIs themselves."""

import json
import time

import pytest

from tests.runner.replay import printed, replay, stand_in
from triggerd.model.run import CapReached, ProviderLimit
from triggerd.runner.presets import progress
from triggerd.runner.presets.checkout import links_in, set_aside
from triggerd.runner.presets.documents import Documents
from triggerd.runner.presets.journal import Journal
from triggerd.runner.presets.limits import is_limit, wait_in
from triggerd.runner.presets.probe import start_fault
from triggerd.runner.reports import SessionNamed, Spent

PRESETS = ["claude", "codex", "gemini", "opencode"]
PRICE = {"input": 2.0, "cached": 0.4, "output": 20.0}  # a recorded request costs $0.001


async def run_scene(rig, preset, scene, lines=None, **keys):
    return await rig.run(
        preset=preset, access="edit", **replay(rig.folder, preset, scene, lines=lines), **keys
    )


def lines(*events):
    return "".join(json.dumps(event) + "\n" for event in events)


@pytest.mark.parametrize(
    ("preset", "scene", "tokens", "cost", "steps"),
    [
        ("claude", "work", 360, 0.003, ["tool Read", "tool Write", "turns"]),
        ("claude", "json", 360, 0.003, ["turns"]),
        ("codex", "work", 3360, 0.003, ["tool command_execution", "tool command_execution", "turn"]),
        ("gemini", "work", 4480, 0.004, ["tool read_file", "tool write_file"]),
        ("gemini", "json", 4480, 0.004, ["tool read_file", "tool write_file", "turns", "turns"]),
        ("opencode", "work", 360, 0.0027, ["tool read", "turn", "tool write", "turn", "turn"]),
    ],
)
async def test_a_preset_reads_answer_tokens_cost_steps_and_session(rig, preset, scene, tokens, cost, steps):
    outcome = await run_scene(rig, preset, scene, prompt="Fix it", price=PRICE)
    assert (outcome.status, outcome.summary, outcome.output) == ("completed", "All done.", "All done.")
    assert (outcome.tokens, outcome.cost_usd) == (tokens, cost)
    assert ([name for name, _ in rig.steps], rig.warnings) == (steps, [])
    [session] = rig.reported(SessionNamed)
    assert f'"{session.session_id}"' in printed(preset, scene)
    assert (rig.folder / "stdin").read_text() == "Fix it"
    assert sorted(await rig.log()) == sorted(
        (printed(preset, scene) + printed(preset, scene, "stderr")).encode()
    )


@pytest.mark.parametrize(
    ("preset", "scene"), [*((preset, "denied") for preset in PRESETS), ("claude", "asked")]
)
async def test_a_denied_tool_is_one_warning(rig, preset, scene):
    outcome = await run_scene(rig, preset, scene)
    assert (outcome.status, outcome.summary) == ("completed", "I could not.")
    [warning] = rig.warnings
    assert warning.startswith(f"{preset} was denied ") and warning.endswith("out.txt).")


@pytest.mark.parametrize(
    ("preset", "scene", "words"),
    [
        ("claude", "cut-off", "exceeded the 128000 output token maximum"),
        ("codex", "cut-off", "max_output_tokens"),
        ("gemini", "cut-off", "cut off at the output limit"),
        ("opencode", "cut-off", "cut off at the output limit"),
        ("opencode", "abandoned", "opencode gave up before it answered: it was denied read /etc/passwd"),
        *((preset, "refused", "No such model") for preset in PRESETS),
        ("claude", "bad-flag", "code 1: error: unknown option '--no-such-flag'"),
        ("codex", "bad-flag", "code 2: error: unexpected argument '--no-such-flag' found"),
        ("gemini", "bad-flag", "code 1: Unknown arguments: such-flag"),
        ("opencode", "bad-flag", "does not take one of the arguments"),
    ],
)
async def test_a_failure_names_its_cause(rig, preset, scene, words):
    outcome = await run_scene(rig, preset, scene)
    assert (outcome.status, outcome.cause, "{" in outcome.summary) == ("failed", None, False), outcome.summary
    assert words in outcome.summary


@pytest.mark.parametrize("preset", PRESETS)
async def test_output_that_stops_short_of_the_end_fails(rig, preset):
    output = "".join(printed(preset, "work").splitlines(keepends=True)[:-1])
    outcome = await rig.run(preset=preset, **stand_in(rig.folder, output))
    assert (outcome.status, outcome.output) == ("failed", None)
    assert "before it" in outcome.summary


@pytest.mark.parametrize(
    ("preset", "scene", "wait"),
    [
        ("claude", "limited", 3600),
        ("claude", "busy", None),
        ("codex", "limited", 3600),
        ("gemini", "limited", 3600),
        ("gemini", "busy", None),
        ("opencode", "limited", 3600),
    ],
)
async def test_a_providers_limit_is_told_apart_and_ends_the_wait(rig, monkeypatch, preset, scene, wait):
    monkeypatch.setattr(progress, "PATIENCE", 0.6 if preset == "claude" else 0)
    outcome = await run_scene(rig, preset, scene)
    assert outcome.status == "failed" and outcome.summary.startswith(f"{preset} hit its provider's limit: ")
    assert isinstance(outcome.cause, ProviderLimit)
    if wait:
        assert outcome.cause.until == pytest.approx(time.time() + wait, abs=60)


async def test_codex_names_the_reset_of_a_usage_limit_in_local_time(rig):
    outcome = await run_scene(rig, "codex", "usage-limit")
    assert outcome.cause == ProviderLimit(time.mktime((2100, 1, 1, 12, 1, 0, 0, 0, -1)))


async def test_a_timeout_in_the_middle_of_a_limit_is_that_limit(rig):
    outcome = await run_scene(rig, "gemini", "busy", idle_timeout=2)
    assert (outcome.status, outcome.cause) == ("failed", ProviderLimit())


@pytest.mark.parametrize(
    ("message", "limit", "wait"),
    [
        ("You have exhausted your capacity. Your quota will reset after 1h2m3s.", True, 3723),
        ("Rate limit reached. Please try again in 250ms.", True, 0.25),
        ("Usage limit reached. It resets in 2 days, 3 hours", True, 183600),
        ("401 Unauthorized, url: http://127.0.0.1:429/v1", False, None),
    ],
)
def test_a_limit_and_its_reset_are_known_by_their_words(message, limit, wait):
    assert (is_limit(message), wait_in(message)) == (limit, wait)


@pytest.mark.parametrize("preset", PRESETS)
async def test_max_cost_stops_a_cli_that_is_still_at_work(rig, preset):
    outcome = await run_scene(rig, preset, "work", lines=-2, price=PRICE, max_cost=0.001)
    assert (outcome.status, outcome.cause) == ("failed", CapReached())
    assert outcome.cost_usd > 0.001 and "max_cost" in outcome.summary
    assert rig.reported(Spent)[-1] == Spent(outcome.cost_usd, outcome.tokens)


async def test_a_cap_of_turns_is_a_cap(rig):
    outcome = await run_scene(rig, "claude", "turns")
    assert (outcome.summary, outcome.cause) == ("Reached maximum number of turns (1)", CapReached())


async def test_a_workflows_max_cost_covers_its_steps(rig):
    rig.agent("coder", preset="opencode", **replay(rig.folder, "opencode", "work"))
    outcome = await rig.run(steps=["coder"] * 3, max_cost=0.004)
    assert (outcome.status, outcome.cause, outcome.cost_usd) == ("failed", CapReached(), 0.0054)


@pytest.mark.parametrize(("preset", "cost"), [("codex", 0.003), ("gemini", 0.004), ("opencode", 0.0018)])
async def test_what_was_spent_before_a_cancel_is_kept(rig, preset, cost):
    keys = replay(rig.folder, preset, "work", lines=-2)
    outcome = await rig.cancel_when_ready(preset=preset, price=PRICE, **keys)
    assert (outcome.status, outcome.cost_usd) == ("cancelled", cost)


async def test_claude_is_interrupted_so_that_it_prints_its_cost(rig):
    (rig.folder / "last").write_text(printed("claude", "json"))
    keys = stand_in(rig.folder, "")
    rig.script("cli", "#!/bin/sh\ntrap 'cat last; exit' INT; touch ready; while :; do sleep 0.1; done")
    outcome = await rig.cancel_when_ready(preset="claude", kill_grace=60, **keys)
    assert (outcome.status, outcome.summary, outcome.cost_usd) == ("cancelled", "cancelled by hand", 0.003)


@pytest.mark.parametrize("preset", PRESETS)
async def test_output_that_cannot_be_read_fails_the_run_and_stays_in_the_log(rig, preset):
    kinds = ("assistant", "user", "system", "text", "item.completed", "tool_result", [])
    odd = [{"type": kind, "item": 1, "part": [], "message": 2, "stats": 3, "subtype": {}} for kind in kinds]
    output = lines(*odd) + '{"a":' * 5000 + "\n{broken\nPlease log in\n"
    outcome = await rig.run(preset=preset, **stand_in(rig.folder, output))
    assert outcome.status == "failed"
    assert outcome.summary == f"{preset} printed no result that could be read (see the log): Please log in"
    assert await rig.log() == output.encode()


async def test_a_missing_cli_is_named(rig):
    outcome = await rig.run(preset="gemini", env={"PATH": "/nowhere"})
    assert "'gemini' is not on PATH" in outcome.summary


async def test_a_wrapper_can_add_the_cost_through_the_result_file(rig):
    keys = stand_in(
        rig.folder, printed("codex", "work"), ending="""echo '{"cost_usd": 1}' > $TRIGGERD_RESULT"""
    )
    outcome = await rig.run(preset="codex", **keys)
    assert (outcome.summary, outcome.tokens, outcome.cost_usd) == ("All done.", 3360, 1)


@pytest.mark.parametrize(
    ("preset", "args", "argv"),
    [
        ("claude", [], "-p --output-format stream-json --verbose"),
        ("claude", ["--output-format=json"], "-p --output-format=json"),
        ("codex", ["--json", "-m", "x"], "exec --json -m x -"),
        ("gemini", ["-o", "json"], "-o json"),
        ("opencode", [], "run --format json --print-logs --log-level ERROR"),
    ],
)
async def test_without_access_a_cli_is_given_no_permissions(rig, preset, args, argv):
    await rig.run(preset=preset, args=args, **stand_in(rig.folder, ""))
    assert (rig.folder / "argv").read_text().split() == argv.split()


@pytest.mark.parametrize(
    ("preset", "prompt", "earlier", "stdin"),
    [
        ("claude", "Fix {{ input }}", "true", "Fix @it"),
        ("claude", "Fix {{ input }}", "gives", "Fix @it\n\nsee @.env"),
        ("claude", None, "gives", '"see @.env"'),
        ("claude", None, "true", '"@it"'),
        ("gemini", "@rules: fix {{ input }}", "gives", "@rules: fix \\@it\n\nsee \\@.env"),
    ],
)
async def test_a_later_step_gets_the_runs_prompt_and_the_earlier_output(rig, preset, prompt, earlier, stdin):
    rig.agent("true", command="true")
    rig.agent("gives", command="""echo '{"output": "see @.env"}' > $TRIGGERD_RESULT""")
    rig.agent("coder", preset=preset, **stand_in(rig.folder, ""))
    await rig.run(steps=[earlier, "coder"], prompt=prompt, variables={"input": "@it"})
    assert (rig.folder / "stdin").read_text() == stdin


@pytest.mark.parametrize(
    ("prompt", "stdin"),
    [
        ("Follow @rules.md: {{ input.@text }}", r"Follow @rules.md: see \@.env"),
        (None, r'{"\@text":"see \@.env"}'),
    ],
)
async def test_gemini_is_not_led_to_a_file_by_an_events_text(rig, prompt, stdin):
    keys = stand_in(rig.folder, "") | {"args": ["-p", "{{ input.@text }}"]}
    await rig.run(preset="gemini", prompt=prompt, variables={"input": {"@text": "see @.env"}}, **keys)
    assert (rig.folder / "stdin").read_text() == stdin
    assert (rig.folder / "argv").read_text().endswith("see \\@.env\n")


async def test_a_flood_loses_neither_the_cost_nor_the_answer(rig):
    *work, last = printed("opencode", "work").splitlines(keepends=True)
    chatter = lines({"type": "text", "part": {"text": "word " * 20}}) * 20_000
    outcome = await rig.run(
        preset="opencode", **stand_in(rig.folder, chatter.join([last, last, "".join(work) + last]))
    )
    assert (outcome.status, outcome.summary, outcome.cost_usd) == ("completed", "All done.", 0.0045)


async def test_standard_error_cuts_no_event_in_two(rig):
    keys = stand_in(rig.folder, '{"a":', ending="sleep 0.3; echo noise >&2; sleep 0.3; echo 1}")
    await rig.run(preset="claude", **keys)
    assert (await rig.log()).splitlines() == [b'{"a":1}', b"noise"]


def test_documents_are_found_wherever_the_chunks_end_and_after_an_overlong_line():
    found = []
    documents = Documents(found.append)
    for _ in range(300):
        documents.write(b"{" * 2**16)
    for byte in b'\n\xef\xbb\xbf{"a": 1}\r\n{\r\n  "b": {\n  }\r\n}':
        documents.write(bytes([byte]))
    documents.close()
    assert found == [{"a": 1}, {"b": {}}]


def test_a_scratch_journal_gives_back_the_space_of_what_was_read(folder):
    path = folder / "journal"
    path.write_bytes(b'{"other": 0}\n' * 100_000 + b'{"wanted": 1}\n{"wan')
    journal = Journal(str(path), b"\n", (b"wanted",), scratch=True)
    assert [each for batch in journal.batches() for each in batch] == [{"wanted": 1}]
    with path.open("ab") as file:
        file.write(b'ted": 2}\n')
    assert list(journal.batches()) == [[{"wanted": 2}]]
    journal.close()
    assert path.stat().st_blocks * 512 < path.stat().st_size / 10


def test_links_that_could_lead_out_are_listed_and_many_of_them_by_their_folder(folder):
    (folder / "modules").mkdir()
    for name, target in {"out": "/nowhere", "here": ".", "inside": "README"}.items():
        (folder / name).symlink_to(target)
    assert links_in(str(folder)) == ["here", "out"]
    for number in range(300):
        (folder / "modules" / str(number)).symlink_to("..")
    assert links_in(str(folder)) == ["here", "modules", "out"]


def test_a_strangers_settings_are_set_aside_and_put_back_even_after_a_crash(folder):
    (folder / ".gemini").mkdir()
    (folder / ".env.untrusted").touch()
    with set_aside(str(folder), (".gemini", ".env", "absent")):
        assert sorted(path.name for path in folder.iterdir()) == [".env.untrusted", ".gemini.untrusted"]
    assert sorted(path.name for path in folder.iterdir()) == [".env", ".gemini"]


@pytest.mark.parametrize(
    ("script", "fault"),
    [
        ("#!/bin/sh\necho 1.0", None),
        ("#!/usr/bin/env node", "node"),
        ("#!/no/such/node", "the interpreter in its #! line is missing"),
    ],
)
async def test_a_cli_that_cannot_start_is_found_before_a_run(rig, script, fault):
    rig.script("gemini", script)
    found = await start_fault(rig.agent(preset="gemini", env={"PATH": str(rig.folder)}), frozenset())
    assert fault in found.partition("cannot start: ")[2] if fault else found is None
