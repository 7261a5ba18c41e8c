"""Records what the real CLIs print, for the ordinary tests to replay. Run it under boxed.sh."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

from tests.agents.box import PRESETS, Box, script
from tests.runner.repositories import make_repository
from triggerd.model.definitions.agent import Agent
from triggerd.runner.presets.cli import Invocation
from triggerd.runner.presets.clis import CLIS
from triggerd.runner.presets.documents import objects_in

RECORDINGS = Path(__file__).parent.parent / "runner" / "recordings"
PATIENCE = 16  # after which a CLI counts as waiting, and is recorded so far

WORK = script({"read": "README"}, {"write": "out.txt"}, say="All done.")
HOUR = {
    "status": 429,
    "message": "Rate limit reached. Please retry in 3600s.",
    "headers": {"retry-after": 3600},
}
SCENES = {
    "work": (PRESETS, {"access": "edit"}, WORK),
    "denied": (PRESETS, {"access": "read"}, script({"write": "out.txt"}, say="I could not.")),
    "cut-off": (PRESETS, {"access": "read"}, script(say="Half an ans", stop="length")),
    "refused": (PRESETS, {"access": "read"}, script(status=400, message="No such model")),
    "limited": (PRESETS, {"access": "read"}, script(**HOUR)),
    "bad-flag": (PRESETS, {"args": ("--no-such-flag",)}, "Hello"),
    "asked": (["claude"], {}, script({"write": "out.txt"}, say="I could not.")),
    "busy": (["claude", "gemini"], {"access": "read"}, script(status=429)),
    "turns": (["claude"], {"access": "edit", "args": ("--max-turns", "1")}, WORK),
    "json": (["claude", "gemini"], {"access": "edit", "args": ("--output-format", "json")}, WORK),
    "abandoned": (["opencode"], {}, script({"read": "/etc/passwd"})),
    "usage-limit": (
        ["codex"],
        {},
        script(status=429, code="usage_limit_reached", error={"resets_at": 4102488000}),
    ),
}


def record(folder, box, preset, keys, prompt):
    cli, agent, cwd = CLIS[preset], Agent(preset=preset, **keys), make_repository(folder)
    for name, content in cli.files(agent).items():
        (folder / name).write_bytes(content)
    call = Invocation(agent=agent, args=list(agent.args), cwd=str(cwd), env=box.env, folder=str(folder))
    (folder / "in").write_text(prompt)
    with (
        (folder / "in").open() as given,
        (folder / "out").open("w") as out,
        (folder / "err").open("w") as err,
    ):
        process = subprocess.Popen(
            [preset, *cli.arguments(call)],
            env=box.env | cli.environment(call) | {"PWD": str(cwd)},
            cwd=cwd,
            stdin=given,
            stdout=out,
            stderr=err,
            start_new_session=True,
        )
    deadline = time.monotonic() + PATIENCE
    while (code := process.poll()) is None and time.monotonic() < deadline:
        time.sleep(0.1)
    if code is None:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    stdout, stderr = (folder / "out").read_text(), (folder / "err").read_text()
    first = objects_in(stdout.partition("\n")[0].encode())
    journal = cli.journal(call, cli.decoder.session_of(first[0]) if first else None)
    records = [record for batch in journal.batches() for record in batch] if journal else []
    kept = [
        {key: record[key] for key in record.keys() & {"type", "payload", "attributes"}} for record in records
    ]
    errors = [line for line in stderr.splitlines() if not line.startswith("    at ")]
    return {"exit_code": code, "stdout": stdout.splitlines(), "stderr": errors, "journal": kept}


def main():
    RECORDINGS.mkdir(exist_ok=True)
    for scene, (presets, keys, prompt) in SCENES.items():
        for preset in presets:
            if sys.argv[1:] and not {scene, preset} & set(sys.argv[1:]):
                continue
            with tempfile.TemporaryDirectory() as folder, closing(Box(Path(folder))) as box:
                text = json.dumps(record(Path(folder), box, preset, keys, prompt), indent=1)
            text = text.replace(folder, "/box").replace(os.environ["AGENT_CLIS"], "/clis")
            (RECORDINGS / preset).mkdir(exist_ok=True)
            (RECORDINGS / preset / f"{scene}.json").write_text(text + "\n")
            print(preset, scene, flush=True)


if __name__ == "__main__":
    main()
