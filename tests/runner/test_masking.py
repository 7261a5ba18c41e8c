import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from triggerd.logs.masking import Masker

TOKEN = 'tok-"0123456789'
TEXTS = st.text("abc", min_size=1, max_size=5)


@given(st.lists(TEXTS, min_size=1, max_size=3), st.lists(TEXTS, max_size=10))
def test_it_makes_no_difference_where_writes_are_split(secrets, pieces):
    def masked(chunks):
        stream = Masker(secrets).stream((out := bytearray()).extend)
        for chunk in chunks:
            stream.write(chunk.encode())
        stream.flush()
        return out.decode()

    assert masked(pieces) == masked(["".join(pieces)])
    assert not any(secret in masked(pieces) for secret in secrets)


def test_only_what_could_begin_a_secret_is_held_back():
    stream = Masker([TOKEN]).stream((out := bytearray()).extend)
    stream.write(b"waiting to")
    assert out == b"waiting "


@pytest.mark.parametrize(
    ("secret", "script", "summary"),
    [
        (TOKEN, 'printf "a ${KEY%????}"; sleep 0.05; echo 6789 b', "a *** b"),
        ("hunter2", "echo is $KEY", "is ***"),
        ("first line of a key\nsecond line of it\n", 'echo "$KEY" | sed "s/^/> /" | head -2', "> ***"),
        (TOKEN, "printf %0490d; echo $KEY", "0" * 490 + "***"),
    ],
    ids=["split", "short", "lines", "cut"],
)
async def test_the_log_and_the_summary_are_masked(rig, secret, script, summary):
    rig.secrets["KEY"] = secret
    assert (await rig.run(script, secrets=["KEY"])).summary == summary
    assert (await rig.log()).decode().splitlines()[-1] == summary


async def test_steps_output_gates_and_json_are_masked_but_the_next_step_gets_the_value(rig):
    rig.secrets["KEY"] = TOKEN
    source = (
        "import json, os\ndef run(input, ctx):\n    key = os.environ['KEY']\n    print(json.dumps(key))\n"
    )
    source += (
        "    ctx.step(key, seen=[key])\n    return {'summary': key, 'output': {key: [key, input == key]}}"
    )
    rig.agent("first", command=f"echo '{json.dumps({'output': TOKEN})}' > $TRIGGERD_RESULT")
    rig.agent("second", handler=f"{rig.script('work.py', source)}:run")
    outcome = await rig.run(steps=["first", "second"], gate="echo $KEY", secrets=["KEY"])
    assert (outcome.summary, outcome.output) == ("***", {"***": ["***", True]})
    assert ("***", {"seen": ["***"]}) in rig.steps and "0123" not in f"{rig.reports} {await rig.log()}"


async def test_masking_can_be_turned_off(rig):
    rig.secrets["KEY"] = TOKEN
    assert (await rig.run("echo $KEY", secrets=["KEY"], mask_secrets=False)).summary == TOKEN


def test_json_within_json_is_masked():
    twice = json.dumps(json.dumps({"key": TOKEN}))
    assert json.loads(json.loads(Masker([TOKEN]).applied(twice))) == {"key": "***"}


async def test_a_childs_input_and_a_step_that_is_cut_short_are_masked(rig):
    async def invoke(slug, given):
        fired.append(given)
        return {}

    fired, rig.invoke, rig.secrets["KEY"] = [], invoke, TOKEN
    source = "import os\ndef run(input, ctx):\n    key = os.environ['KEY']\n"
    source += "    ctx.step('x' * 190 + key)\n    ctx.invoke('child', [key])"
    await rig.run(handler=f"{rig.script('work.py', source)}:run", secrets=["KEY"])
    assert fired == [["***"]] and ("x" * 190 + "***", {}) in rig.steps
