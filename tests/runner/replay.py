"""Stands in for a CLI with what the real one printed. `tests/agents/record.py` makes the recordings."""

import json
import time
from pathlib import Path

RECORDINGS = Path(__file__).parent / "recordings"


def recording(preset, scene):
    return json.loads((RECORDINGS / preset / f"{scene}.json").read_text())


def printed(preset, scene, stream="stdout"):
    return "".join(f"{line}\n" for line in recording(preset, scene)[stream])


def stand_in(folder, output, errors="", ending="exit 0", journal=""):
    """A program that notes its arguments and standard input, and prints this. Gives the agent's keys."""
    (folder / "out").write_text(output)
    (folder / "err").write_text(errors)
    (folder / "journal").write_text(journal)
    program = folder / "cli"
    program.write_text(f"""#!/bin/sh
cd {folder}; printf '%s\\n' "$@" > argv; cat > stdin
cat journal >> "${{GEMINI_TELEMETRY_OUTFILE:-/dev/null}}"; cat out; cat err >&2; touch ready; {ending}
""")
    program.chmod(0o755)
    return {"command": str(program), "env": {"HOME": str(folder), "CODEX_HOME": str(folder)}}


def replay(folder, preset, scene, *, lines=None):
    """With `lines`, it prints only so many and then hangs."""
    recorded = recording(preset, scene)
    code, output = recorded["exit_code"], printed(preset, scene).splitlines(keepends=True)[:lines]
    journal = "".join(
        json.dumps(each, indent=2 if preset == "gemini" else None) + "\n" for each in recorded["journal"]
    )
    if preset == "codex" and output:
        day = folder / "sessions" / time.strftime("%Y/%m/%d")
        day.mkdir(parents=True, exist_ok=True)
        (day / f"rollout-0-{json.loads(output[0])['thread_id']}.jsonl").write_text(journal)
    ending = "exec sleep 999" if code is None or lines else f"exit {code}"
    return stand_in(folder, "".join(output), printed(preset, scene, "stderr"), ending, journal)
