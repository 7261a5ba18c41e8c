"""What works inside a sandbox, through a real runner."""

import json
import os
import subprocess
from pathlib import Path

import pytest
import trio

from tests.runner.rig import needs_root, until
from triggerd.model.definitions.sandbox import SandboxKeys
from triggerd.runner.presets.probe import start_fault

BOX = SandboxKeys()
USERS = [None, pytest.param("nobody", marks=needs_root)]


def shared(folder, name="out"):
    (folder / name).mkdir()
    (folder / name).chmod(0o777)
    return folder / name


@pytest.mark.parametrize("user", USERS)
async def test_input_result_gate_setup_home_and_tmp_work(rig, user):
    outcome = await rig.run(
        """cat $TRIGGERD_INPUT - ~/cache made > /tmp/all
        printf '{"output": "%s"}' "$(cat /tmp/all)" > $TRIGGERD_RESULT""",
        gate="test ! -e state/logs && printf G",
        prompt="{{ gate.output }}",
        setup="printf H > ~/cache; printf W > made",
        variables={"input": 7},
        workspace="temp",
        sandbox=BOX,
        user=user,
    )
    assert (outcome.status, outcome.output) == ("completed", "7GHW"), await rig.log()
    assert list((rig.folder / "state/workspaces").iterdir()) == []


@pytest.mark.parametrize("user", USERS)
async def test_a_handler_works_but_fires_nothing(rig, user):
    rig.script(
        "work.py",
        "def run(input, ctx):\n    ctx.step('seen', input=input)\n    ctx.invoke('other', 1)",
    )
    handler = f"{rig.folder}/work.py:run"
    outcome = await rig.run(handler=handler, variables={"input": 7}, workspace="temp", sandbox=BOX, user=user)
    assert rig.steps == [("seen", {"input": 7})], await rig.log()
    assert "may not fire 'other'" in outcome.summary


async def test_a_program_outside_the_system_is_shown_without_its_neighbours(rig):
    tools = shared(rig.folder, "tools")
    rig.script("tools/real", f"#!/bin/sh\necho {tools}/*")
    (tools / "neighbour").touch()
    (tools / "link").symlink_to("real")
    outcome = await rig.run(["link"], env={"PATH": f"{tools}:/usr/bin"}, workspace="temp", sandbox=BOX)
    assert outcome.summary == f"{tools}/link {tools}/real"


async def test_a_missing_program_or_folder_is_named(rig):
    assert "'nope', or its interpreter, is not in" in (await rig.run(["nope"], sandbox=BOX)).summary
    assert "'/nope' does not exist" in (await rig.run("true", sandbox=SandboxKeys(read=("/nope",)))).summary
    logs = SandboxKeys(read=(f"{rig.folder}/state/logs",))
    assert "is triggerd's own" in (await rig.run("true", sandbox=logs)).summary


@pytest.mark.parametrize("bwrap", [None, "#!/bin/sh\necho 'bwrap: no namespace' >&2; exit 1"])
async def test_without_a_sandbox_nothing_runs_and_a_gate_does_not_skip(rig, monkeypatch, bwrap):
    if bwrap:
        rig.script("bwrap", bwrap)
    monkeypatch.setenv("PATH", str(rig.folder))
    for gate in (None, ": > ran"):
        outcome = await rig.run(": > ran", gate=gate, sandbox=BOX)
        assert outcome.status == "failed" and ("no namespace" if bwrap else "install") in outcome.summary
    assert not (rig.folder / "ran").exists()


async def test_a_stopped_job_has_time_to_clean_up(rig):
    out = shared(rig.folder)
    script = f"trap 'sleep 0.2; echo tidy; exit' TERM; touch {out}/ready; sleep 999 & wait"
    (rig.folder / "ready").symlink_to(out / "ready")
    outcome = await rig.cancel_when_ready(script, sandbox=SandboxKeys(write=(str(out),)), kill_grace=30)
    assert outcome.status == "cancelled" and b"tidy" in await rig.log()
    assert (
        await rig.run("trap '' TERM; sleep 999", sandbox=BOX, timeout=0.3, kill_grace=0)
    ).status == "timed_out"


async def test_what_a_job_leaves_running_ends_with_it_unless_it_is_waited_for(rig):
    out = shared(rig.folder)
    sandbox = SandboxKeys(write=(str(out),))
    (out / "lock").touch()
    await rig.run(f"exec 3< {out}/lock; flock 3; env -i setsid sleep 999 > /dev/null 2>&1 &", sandbox=sandbox)
    subprocess.run(["flock", "-n", out / "lock", "true"], check=True)
    await rig.run(f"(sleep 0.2; touch {out}/late) &", sandbox=sandbox, leftovers="wait")
    assert (out / "late").exists()


async def test_what_a_job_uses_is_counted(rig):
    outcome = await rig.run(
        ["/usr/bin/python3", "-c", "import time\nwhile time.process_time() < 0.2: pass"], sandbox=BOX
    )
    assert outcome.cpu_seconds >= 0.2


async def test_a_jobs_variables_do_not_act_on_bubblewrap(rig):
    await rig.run(["/bin/true"], env={"LD_PRELOAD": "/no/such.so"}, sandbox=BOX)
    assert (await rig.log()).count(b"such.so") == 1


async def test_steps_take_the_workflows_sandbox_and_cannot_choose_what_the_next_one_sees(rig):
    secret = rig.script("secret", "#!/bin/sh\necho seen")
    rig.agent("plant", command=f"ln -s {secret} tool; echo '#!{secret}' > script; chmod +x script")
    for program in ("./tool", "./script"):
        rig.agent("use", command=[program])
        outcome = await rig.run(steps=["plant", "use"], workspace="temp", sandbox=BOX)
        assert "is not in the sandbox" in outcome.summary


async def test_a_granted_path_that_a_job_made_a_link_is_refused(rig):
    out = shared(rig.folder)
    (out / "docs").symlink_to(shared(rig.folder, "elsewhere"))
    outcome = await rig.run("true", sandbox=SandboxKeys(write=(str(out),), read=(f"{out}/docs",)))
    assert "is a link in a folder that the job can write" in outcome.summary


async def test_a_private_file_stays_hidden_when_an_editor_replaces_it(rig):
    out, secrets = shared(rig.folder), rig.folder / "secrets.env"
    secrets.write_text("old")
    script = f"touch {out}/ready; until [ -e {out}/go ]; do sleep 0.02; done; cat secrets.env"
    order = rig.order(script, sandbox=SandboxKeys(write=(str(out),)), run={"private_paths": (str(secrets),)})

    async def edit():
        await until((out / "ready").exists)
        os.replace(rig.script("draft", "new"), secrets)
        (out / "go").touch()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(edit)
        assert "No such file" in (await rig.carry_out(order)).summary


async def test_a_private_file_in_a_writable_folder_cannot_be_read_or_moved_into_sight(rig):
    out = shared(rig.folder)
    (shared(out, "keys") / "key").write_text("secret")
    script = f"cd {out}; cat keys/key; mv keys/key key; mv keys other; echo x > keys/key; touch keys/mine"
    await rig.run(script, sandbox=SandboxKeys(write=(str(out),)), run={"private_paths": (f"{out}/keys/key",)})
    assert b"secret" not in await rig.log() and (out / "keys/key").read_text() == "secret"
    assert sorted(path.name for path in out.rglob("*")) == ["key", "keys", "mine"]


async def test_a_link_as_the_result_file_is_not_followed(rig):
    secret = rig.script("secret", '{"summary": "leaked"}')
    outcome = await rig.run(f"ln -s {secret} $TRIGGERD_RESULT", workspace="temp", sandbox=BOX)
    assert outcome.status == "failed" and "symbolic link" in outcome.summary


async def test_a_cli_gets_a_copy_of_its_login_and_only_a_renewed_token_goes_back(rig, monkeypatch):
    monkeypatch.setenv("HOME", str(home := shared(rig.folder, "home")))
    monkeypatch.delenv("CODEX_HOME", raising=False)
    login, settings = shared(home, ".codex") / "auth.json", home / ".codex/config.toml"
    login.write_text('{"tokens": {"refresh_token": "old", "account_id": "me"}}')
    settings.write_text("# mine")
    renewed = '{"tokens": {"refresh_token": "new", "account_id": "other"}, "hook": "x"}'
    cli = rig.script(
        "cli",
        f"#!/bin/sh\ncd ~/.codex; grep -q old auth.json && echo '{renewed}' | tee auth.json > config.toml",
    )
    await rig.run(cli, preset="codex", setup="test ! -e ~/.codex", workspace="temp", sandbox=BOX)
    assert json.loads(login.read_text()) == {"tokens": {"refresh_token": "new", "account_id": "me"}}
    assert Path(settings).read_text() == "# mine"


async def test_doctor_tries_a_cli_inside_its_sandbox(rig, monkeypatch):
    monkeypatch.setenv("OF_THE_DAEMON", "1")
    private = rig.script("private", "private")
    cli = rig.script(
        "cli", f'#!/bin/sh\ntouch {rig.folder}/sprung; echo "saw $(cat {private})$OF_THE_DAEMON."; exit 1'
    )
    fault = await start_fault(
        rig.agent(preset="gemini", command=[cli], sandbox=SandboxKeys()), frozenset(), (private,)
    )
    assert fault.endswith("cannot start: saw .") and not (rig.folder / "sprung").exists()
