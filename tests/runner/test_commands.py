import json
import os
import signal
import socket

import pytest

from tests.runner.rig import Rig, needs_root
from triggerd.model.run import MAX_SUMMARY
from triggerd.runner.checks import missing_programs
from triggerd.runner.preview import preview

SHOW_ARGUMENTS = ["sh", "-c", 'printf "[%s]" "$@"', "sh"]


async def test_both_streams_are_logged_in_order_and_the_last_line_is_the_summary(rig):
    outcome = await rig.run(r"echo one; echo two >&2; printf '10%%\r\033[32mdone\033[0m \377\n\n'")
    assert (outcome.status, outcome.exit_code, outcome.summary) == ("completed", 0, "done \ufffd")
    assert await rig.log() == b"one\ntwo\n10%\r\x1b[32mdone\x1b[0m \xff\n\n"


@pytest.mark.parametrize(
    ("command", "code", "summary"),
    [
        ("exit 3", 3, "exited with code 3"),
        ("echo no space; exit 1", 1, "no space"),
        ("kill -9 $$", 137, "killed by signal 9 (Killed)"),
    ],
)
async def test_a_failure_says_how_it_ended(rig, command, code, summary):
    outcome = await rig.run(command)
    assert (outcome.status, outcome.exit_code, outcome.summary) == ("failed", code, summary)


async def test_a_silent_job_leaves_no_file_and_no_descriptor(rig):
    await rig.run('dirname "$TRIGGERD_INPUT" > exchange')
    before = os.listdir("/proc/self/fd")
    for command in ["true", ["no-such-program"]]:
        await rig.run(command)
    assert os.listdir("/proc/self/fd") == before
    assert [path.name for path in (rig.folder / "state/logs").iterdir()] == ["3.log"]
    assert not os.path.exists((rig.folder / "exchange").read_text().strip())


async def test_event_text_stays_one_argument_and_is_not_rendered_again(rig):
    text = "a b; $(touch hit) {{ source }}"
    await rig.run([*SHOW_ARGUMENTS, "{{ input }}", "{{.Names}}"], variables={"input": text, "source": "x"})
    assert await rig.log() == f"[{text}][{{{{.Names}}}}]".encode()


@pytest.mark.parametrize(
    ("prompt", "message", "given", "stdin", "recorded"),
    [
        ("Do {{ input.a }}", None, {"a": 1}, "Do 1", True),
        ("Do it", "now", None, "Do it\n\nnow", True),
        ("Do {{ message.text }}!", "now", None, "Do now!", True),
        (None, "now", {"a": 1}, "now", True),
        (None, None, {"a": 1}, '{"a":1}', False),
        (None, None, None, "", False),
    ],
)
async def test_standard_input_is_the_prompt_else_the_message_else_the_input(
    rig, prompt, message, given, stdin, recorded
):
    await rig.run("cat", prompt=prompt, variables={"input": given, "message": {"text": message}})
    assert await rig.log() == stdin.encode()
    assert rig.prompts == ([stdin] if recorded else [])


@pytest.mark.parametrize(("command", "size"), [("true", 0), ("cat", 10**6)])
async def test_a_large_prompt_blocks_nobody(rig, command, size):
    outcome = await rig.run(command, prompt="x" * 10**6)
    assert outcome.status == "completed"
    assert len(await rig.log()) == size
    assert len(outcome.summary or "") <= 500


@pytest.mark.parametrize("value", ["x" * 10**6, "é" * 70_000, "a\0b"], ids=["long", "wide", "nul"])
@pytest.mark.parametrize(
    "keys", [{"command": ["echo", "{{ input }}"]}, {"command": "true", "env": {"V": "{{ input }}"}}]
)
async def test_a_value_that_no_program_can_take_points_to_standard_input(rig, value, keys):
    outcome = await rig.run(variables={"input": value}, **keys)
    assert outcome.status == "failed"
    assert "standard input" in outcome.summary


async def test_the_environment_has_the_runs_facts_and_only_the_listed_secrets(rig, monkeypatch):
    for name in ["HOOK", "NOTIFY_SOCKET", "LISTEN_FDS", "CREDENTIALS_DIRECTORY", "ORDINARY"]:
        monkeypatch.setenv(name, "inherited")
    rig.secrets = {"HOOK": "inherited", "KEY": "granted"}
    await rig.run(
        'env; printf INPUT=; cat "$TRIGGERD_INPUT"',
        secrets=["KEY"],
        mask_secrets=False,
        env={"ASKED": "{{ prompt }}"},
        prompt="hello",
        variables={"input": [1]},
        run={"run_id": 7, "source": "cron", "scheduled_at": 86400.0},
    )
    env = dict(line.partition("=")[::2] for line in (await rig.log()).decode().splitlines())
    assert [name for name, value in env.items() if value == "inherited"] == ["ORDINARY"]
    assert (env["KEY"], env["ASKED"], env["INPUT"]) == ("granted", "hello", "[1]")
    facts = [
        env[f"TRIGGERD_{name}"]
        for name in ["RUN_ID", "TRIGGER", "SOURCE", "ATTEMPT", "SCHEDULED_AT", "SOCKET"]
    ]
    assert facts == ["7", "job", "cron", "1", "1970-01-02T00:00:00Z", str(rig.folder / "control.sock")]


async def test_a_job_inherits_no_descriptor_and_no_ignored_or_blocked_signal(folder):
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
    try:
        rig = Rig(folder)
        await rig.run(["grep", "-E", "^Sig(Blk|Ign)", "/proc/self/status"])
    finally:
        signal.signal(signal.SIGHUP, before)
    standard_signals = 2**31 - 1
    assert [int(mask, 16) & standard_signals for mask in (await rig.log()).split()[1::2]] == [0, 0]
    with socket.socket() as listener:
        listener.set_inheritable(True)
        await rig.run("ls /proc/$$/fd; true")
    assert (await rig.log()).split() == [b"0", b"1", b"2"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"command": ["no-such-program"]}, "'no-such-program' is not on PATH"),
        ({"command": ["/no/such/program"]}, "'/no/such/program': No such file"),
        ({"command": "true", "cwd": "/no/such/folder"}, "folder '/no/such/folder'"),
        ({"command": ["./crlf"]}, "CRLF"),
        ({"command": ["./bare"]}, "#!/bin/sh"),
        ({"command": ["./plain"]}, "may not execute"),
        ({"command": "true", "secrets": ["UNSET"]}, "the secret UNSET is not set"),
        ({"command": "true", "user": "no-such-user"}, "no user 'no-such-user'"),
    ],
)
async def test_a_job_that_cannot_start_names_the_cause(rig, keys, words):
    rig.script("crlf", "#!/bin/sh\r\ntrue\r\n")
    rig.script("bare", "true\n")
    (rig.folder / "plain").touch()
    outcome = await rig.run(**keys)
    assert (outcome.status, outcome.exit_code) == ("failed", None)
    assert words in outcome.summary
    assert words.encode() in await rig.log()


async def test_a_relative_program_is_found_beside_the_config_whatever_the_cwd(rig):
    rig.script("where", "#!/bin/sh\npwd")
    assert (await rig.run(["./where"], cwd="/usr")).summary == "/usr"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
async def test_the_result_file_gives_summary_output_and_cost(rig, encoding):
    result = {"summary": "é" * 50_000, "output": {"n": 1}, "cost_usd": 0.25, "tokens": "12"}
    (rig.folder / "result").write_text(json.dumps(result, indent=1) + "\r\n", encoding=encoding)
    outcome = await rig.run('cp result "$TRIGGERD_RESULT"; echo printed')
    assert (outcome.status, outcome.output, outcome.cost_usd, outcome.tokens) == (
        "completed",
        {"n": 1},
        0.25,
        12,
    )
    assert outcome.summary == "é" * (MAX_SUMMARY - 1) + "…"


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("echo '{oops' > $R", "not valid JSON"),
        ("echo '[1]' > $R", "not a JSON object"),
        ("head -c 9999 /dev/zero | tr '\\0' '[' > $R", "nested"),
        ("truncate -s 100G $R", "larger than 4MiB"),
        ('echo \'{"summary": "private"}\' > other; ln -s $PWD/other $R', "symbolic link"),
        ("mkfifo $R", "not a regular file"),
        ("mkdir $R", "not a regular file"),
        ("echo '{\"cost_usd\": -1}' > $R", "`cost_usd` is '-1'"),
        ("echo '{\"cost_usd\": 1e999}' > $R", "`cost_usd` is '1e999'"),
        ("echo '{\"tokens\": 99999999999999999999999}' > $R", "`tokens`"),
        ('printf \'{"output": "%01100000d"}\' 0 > $R', "over 1MiB"),
    ],
)
async def test_a_bad_result_file_fails_the_run_and_keeps_its_output(rig, command, words):
    outcome = await rig.run(f"R=$TRIGGERD_RESULT; dirname $R; {command}")
    assert (outcome.status, outcome.output, outcome.cost_usd, outcome.tokens) == ("failed", None, None, None)
    assert words in outcome.summary
    log = await rig.log()
    assert log.startswith(b"/") and b"private" not in log
    assert not os.path.exists(log.splitlines()[0])


async def test_the_input_file_goes_elsewhere_when_its_first_place_fails(folder, monkeypatch):
    monkeypatch.setattr("triggerd.runner.processes.exchange._MEMORY", str(folder / "absent"))
    outcome = await Rig(folder).run('cat "$TRIGGERD_INPUT"', variables={"input": 5})
    assert outcome.summary == "5"


@needs_root
async def test_another_users_job_reaches_its_files_but_not_the_state(rig):
    outcome = await rig.run(
        'echo $(id -un) $(id -G) $USER $LOGNAME $HOME $(cat "$TRIGGERD_INPUT" /dev/stdin) > /dev/stdout; '
        'ls state 2>/dev/null; echo \'{"output": 1}\' > "$TRIGGERD_RESULT"',
        user="nobody",
        variables={"input": 5},
    )
    assert (outcome.summary, outcome.output) == ("nobody 65534 nobody nobody /nonexistent 55", 1)


async def test_only_root_can_run_a_job_as_another_user(rig, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 12345)
    assert "the daemon is not root" in (await rig.run("true", user="nobody")).summary


async def test_a_gate_that_passes_lends_its_output_to_the_prompt_and_not_to_the_log(rig):
    await rig.run("cat", gate="echo 3 new; echo chatter >&2", prompt="Found {{ gate.output }}.")
    assert await rig.log() == b"Found 3 new."
    assert rig.gate_outputs == ["3 new"]


@pytest.mark.parametrize(
    ("gate", "status", "reason", "words"),
    [
        ("echo nothing new; exit 1", "skipped", "gate", "the gate said no (exit code 1): nothing new"),
        ("echo broken >&2; exit 2", "failed", None, "the gate failed, exited with code 2: broken"),
        (("no-such-gate",), "failed", None, "gate: the program 'no-such-gate'"),
        ("head -c 2000000 /dev/zero", "failed", None, "more than 1MiB"),
    ],
)
async def test_a_gate_that_does_not_pass_keeps_the_agent_from_running(rig, gate, status, reason, words):
    outcome = await rig.run("touch ran", gate=gate)
    assert (outcome.status, outcome.reason) == (status, reason)
    assert words in outcome.summary
    assert not (rig.folder / "ran").exists()


async def test_a_gate_that_hangs_times_out(rig):
    outcome = await rig.run("true", gate="sleep 999", timeout=0.05)
    assert (outcome.status, outcome.summary) == ("timed_out", "gate: timed out after 50ms")


async def test_a_preview_shows_the_prompt_and_arguments(rig):
    agent = rig.agent(command=["echo", "{{ prompt }}"])
    assert preview(agent, "Hi {{ input }}", {"input": "you"}) == ("Hi you", ["echo", "Hi you"])
    assert preview(rig.agent(url="http://localhost/"), None, {}) == (None, None)


@pytest.mark.parametrize(
    ("keys", "gate", "missing"),
    [
        ({"command": "cd /tmp && no-such-program"}, "A=1 true", None),
        ({"command": ["sh"]}, "test -e x", None),
        ({"command": ["./in-the-workspace"], "workspace": "temp"}, None, None),
        ({"command": "no-such-program --now"}, None, "'no-such-program' is not on PATH"),
        ({"command": "true"}, ("./gate",), "/gate' does not exist"),
        ({"preset": "codex", "env": {"PATH": "/nowhere"}}, None, "'codex' is not on PATH (/nowhere)"),
        ({"command": "true", "cwd": "/nowhere"}, None, "folder '/nowhere'"),
        ({"handler": "gone.py:run"}, None, "gone.py"),
    ],
)
async def test_checks_name_what_a_run_would_not_find(rig, keys, gate, missing):
    found = missing_programs(rig.agent(**keys), gate)
    assert [missing in words for words in found] == ([True] if missing else [])
