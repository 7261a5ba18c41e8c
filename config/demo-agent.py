#!/usr/bin/env python3
"""Stands in for Claude Code in the demo, so that it needs no account and no network.

There is no model. It looks up the triggers that the prompt names in the config beside it, and prints what it does
as `claude -p --output-format stream-json` would.
"""

import json
import os
import re
import sys
import time
import tomllib
import uuid
from pathlib import Path

if "--version" in sys.argv:  # `triggerctl doctor` asks
    print("the demo's stand-in")
    sys.exit()

session = sys.argv[sys.argv.index("--resume") + 1] if "--resume" in sys.argv else str(uuid.uuid4())


def emit(kind, **fields):
    print(json.dumps({"type": kind, "session_id": session, **fields}), flush=True)


def say(text):
    emit("assistant", message={"content": [{"type": "text", "text": text}]})


def use(tool, result, **given):
    call = str(uuid.uuid4())
    emit("assistant", message={"content": [{"type": "tool_use", "id": call, "name": tool, "input": given}]})
    time.sleep(0.7)  # so that --follow has something to follow
    emit("user", message={"content": [{"type": "tool_result", "tool_use_id": call, "content": result}]})


def earlier_prompt(prompt):
    """The conversation's last prompt, which this one replaces."""
    if not (folder := os.environ.get("TRIGGERD_CONVERSATION_DIR")):
        return None
    memory = Path(folder, session)
    earlier = memory.read_text() if memory.exists() else None
    memory.write_text(prompt)
    return earlier


prompt = sys.stdin.read().strip()
emit("system", subtype="init")
say("I am the demo's stand-in for an agent. Let me look at the config.")
here = Path(__file__).parent
config = next(path for path in (here / "triggerd.toml", here / "demo.toml") if path.exists())
text = config.read_text()
use("Read", text, file_path=config.name)
about = {trigger["slug"]: trigger.get("description", "") for trigger in tomllib.loads(text)["triggers"]}

answer = [f"You asked: {prompt}"]
if earlier := earlier_prompt(prompt):
    answer.append(f"Before that you asked: {earlier}")
named = [word for word in re.findall(r"[\w-]+", prompt) if word in about]
for slug in named:
    lines = enumerate(text.splitlines(), 1)
    use("Grep", "\n".join(f"{number}: {line}" for number, line in lines if slug in line), pattern=slug)
    answer.append(f"{slug}: {about[slug]}")
if not named:
    answer.append(f"I only know about these triggers: {', '.join(about)}.")
say("\n".join(answer))
emit("result", subtype="success", result="\n".join(answer))
