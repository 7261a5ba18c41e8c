import textwrap

import pytest
import trio

from tests.runner.rig import needs_root
from triggerd.model.errors import NotFound


async def call(rig, source, handler="job.py:run", **keys):
    (rig.folder / "job.py").write_text(textwrap.dedent(source))
    return await rig.run(handler=handler, **keys)


@pytest.mark.parametrize("handler", ["job.py:run", "job:run"])
async def test_a_handler_gets_its_input_and_context_and_gives_a_result(rig, handler):
    source = """
        def run(input, ctx):
            print("working")
            ctx.step("counted", name="apples", n=input["n"])
            return {"summary": f"{ctx.trigger} {ctx.run_id} {ctx.prompt}", "output": input["n"] + 1}
    """
    outcome = await call(rig, source, handler, prompt="go", variables={"input": {"n": 1}}, workspace="temp")
    assert (outcome.status, outcome.summary, outcome.output) == ("completed", "job 1 go", 2)
    assert rig.steps == [("counted", {"name": "apples", "n": 1})]
    assert await rig.log() == b"working\n"


@pytest.mark.parametrize("imports", ["from asyncio import sleep", "from trio import sleep"])
async def test_an_async_handler_runs_under_the_library_that_it_uses(rig, imports):
    outcome = await call(rig, f"{imports}\nasync def run(input, ctx):\n await sleep(0.001)\n return 'slept'")
    assert (outcome.status, outcome.summary) == ("completed", "slept")


@pytest.mark.parametrize(
    ("source", "summary"),
    [
        ("def run(input, ctx): raise ValueError('no apples')", "ValueError: no apples"),
        ("def other(): pass", "AttributeError: module 'job' has no attribute 'run'"),
        ("def run(", "SyntaxError: '(' was never closed (job.py, line 1)"),
        (
            "def run(input, ctx): return {'output': {1}}",
            "TypeError: Object of type set is not JSON serializable",
        ),
    ],
)
async def test_a_handler_that_raises_fails_with_the_error_as_its_summary(rig, source, summary):
    outcome = await call(rig, source)
    assert (outcome.status, outcome.summary) == ("failed", summary)
    assert b"Traceback" in await rig.log()


async def test_invoke_gives_the_childs_output_and_raises_unless_it_completed(rig):
    async def invoke(slug, given):
        if slug == "unknown":
            raise NotFound("there is no trigger 'unknown'")
        return {"id": 9, "trigger": "job", "status": slug, "summary": "why", "output": given * 2}

    rig.invoke = invoke
    source = """
        def run(input, ctx):
            said = [len(ctx.invoke("completed", "x" * 300_000))]
            for slug, given in [("failed", 1), ("unknown", 1), ("completed", "x" * 30_000_000)]:
                try:
                    ctx.invoke(slug, given)
                except ctx.InvokeError as error:
                    said.append(str(error))
            return {"output": said}
    """
    assert (await call(rig, source)).output == [
        600_000,
        "run 9 of failed ended failed: why",
        "there is no trigger 'unknown'",
        "that is more than max_body (25MiB); pass a file's path",
    ]


async def test_a_handler_that_waits_for_a_child_can_be_cancelled(rig):
    async def invoke(slug, given):
        (rig.folder / "ready").touch()
        await trio.sleep_forever()

    rig.invoke = invoke
    (rig.folder / "job.py").write_text("def run(input, ctx): ctx.invoke('slow')")
    assert (await rig.cancel_when_ready(handler="job.py:run")).status == "cancelled"


async def test_a_large_step_is_cut_short(rig):
    await call(rig, "def run(input, ctx): ctx.step('big', text='x' * 10**6)")
    assert rig.steps == [("big", {"truncated": '{"text":"' + "x" * 991 + "…"})]


async def test_a_file_in_the_working_folder_does_not_replace_the_standard_library(rig):
    (rig.folder / "work").mkdir()
    (rig.folder / "work/json.py").write_text("raise SystemExit(9)")
    outcome = await call(rig, "def run(input, ctx): return 'fine'", cwd=str(rig.folder / "work"))
    assert outcome.summary == "fine"


async def test_a_handler_with_a_missing_folder_names_it(rig):
    assert "'/nowhere'" in (await call(rig, "", cwd="/nowhere")).summary


@needs_root
async def test_a_handler_runs_as_another_user(rig):
    source = "import os\ndef run(input, ctx):\n ctx.step('here')\n return {'output': os.getuid()}"
    assert (await call(rig, source, user="nobody")).output == 65534
    assert rig.steps == [("here", {})]
