"""How long a Slack connection keeps trying, with the engine's clock in the test's hands."""

from contextlib import asynccontextmanager, closing

import pytest
import trio

from tests.fake_slack import TOKEN, FakeSlack
from tests.runner.rig import until
from triggerd.engine import outbox
from triggerd.engine.outbox import MAX_WAIT, to_connection
from triggerd.ingress.slack import directory, replies, workspace
from triggerd.ingress.slack.messages import read_message
from triggerd.ingress.slack.workspace import STUBBORN_FOR, Workspace
from triggerd.ingress.subscriptions import Subscriptions

OUTAGE = [503] * 1000


@pytest.fixture
def slack(monkeypatch):
    monkeypatch.setattr(workspace, "LOOK_UP_PAUSES", (0,))
    monkeypatch.setattr(outbox, "FIRST_PAUSE", 0.02)
    monkeypatch.setattr(replies, "PAUSES", (0,))
    with closing(FakeSlack()) as slack:
        yield slack


@asynccontextmanager
async def connected(rig, slack, token=TOKEN, **keys):
    """Gives a function that delivers a message."""
    table = '[connections.team]\ntype = "slack"\nsecret_env = "S"\n'
    table += 'bot_token_env = "T"\n' if token else ""
    trigger = {"type": "slack_agent_mentioned", "prompt": "{{ slack.text }}", **keys}
    async with rig.up(trigger, extra=f'{table}api_url = "{slack.url}"') as engine:
        team = Workspace(engine, Subscriptions(engine), engine.config.connections["team"], token)

        async def say(ts, channel="C1", **more):
            event = {"type": "app_mention", "channel": channel, "user": "U1", "text": "hello", "ts": ts}
            await team.take(read_message({"type": "event_callback", "team_id": "T1", "event": event | more}))

        async with trio.open_nursery() as nursery:
            nursery.start_soon(team.serve)
            yield say
            nursery.cancel_scope.cancel()


async def until_waiting(rig, kind, count):
    while await rig.engine.db.read(lambda tables: tables.outbox.count(to_connection("team", kind))) != count:
        await trio.sleep(0.01)


async def until_tried_again(slack, method):
    """Twice, so that one whole try lies after this call."""
    before = len(slack.times_of(method))
    await until(lambda: len(slack.times_of(method)) >= before + 2)


async def test_an_event_waits_three_days_for_a_token_and_is_then_counted_as_rejected(rig, slack):
    async with connected(rig, slack, token="xoxb-wrong") as say:
        await say("1.1")
        await rig.advance(1)
        await say("1.2")
        await rig.advance(MAX_WAIT - 1)
        await until(lambda: rig.engine.connections["team"].rejected)
        await until_tried_again(slack, "auth.test")
        await until_waiting(rig, "event", 1)
        assert (rig.engine.connections["team"].rejected, await rig.runs()) == (1, [])


@pytest.mark.parametrize(("channel", "runs", "rejected"), [("C3", 1, 0), ("ops", 0, 1)])
async def test_an_event_whose_look_up_fails_for_an_hour_is_matched_by_ids(
    rig, slack, channel, runs, rejected
):
    slack.broken_channels.add("C3")
    slack.faults["conversations.list"] = ["missing_scope"] * 2
    async with connected(rig, slack, channels=[channel]) as say:
        await say("1.1", "C3")
        await until_waiting(rig, "stubborn_event", 1)
        await rig.advance(STUBBORN_FOR)
        await until_waiting(rig, "stubborn_event", 0)
        await until(lambda: rig.engine.connections["team"].rejected == rejected)
        assert len(await rig.runs()) == runs


async def test_that_hour_does_not_end_in_an_outage(rig, slack):
    slack.broken_channels.add("C3")
    slack.faults["conversations.list"] = ["missing_scope"] * 2
    async with connected(rig, slack, channels=["ops"]) as say:
        await say("1.1", "C3")
        await until_waiting(rig, "stubborn_event", 1)
        slack.faults["auth.test"] = OUTAGE.copy()
        await rig.advance(STUBBORN_FOR)
        await until_tried_again(slack, "auth.test")
        slack.broken_channels.clear()
        slack.faults.clear()
        await until_waiting(rig, "stubborn_event", 0)
        assert len(await rig.runs()) == 1


async def test_a_reply_outlasts_an_outage(rig, slack):
    async with connected(rig, slack, reply=True, agent="held") as say:
        await say("1.1")
        await until_waiting(rig, "event", 0)
        slack.faults |= {"auth.test": OUTAGE.copy(), "chat.postMessage": OUTAGE.copy()}
        rig.release()
        await until(lambda: len(slack.times_of("chat.postMessage")) > 2)
        slack.faults.clear()
        await until_waiting(rig, "reply", 0)
        assert [post["thread_ts"] for post in slack.posted] == ["1.1"]


async def test_a_reply_that_fails_while_all_else_works_is_dropped_and_shown(rig, slack):
    slack.faults["chat.postMessage"] = OUTAGE.copy()
    async with connected(rig, slack, reply=True) as say:
        await say("1.1")
        assert "was not posted" in await until(lambda: rig.engine.connections["team"].last_error)
        await until_waiting(rig, "reply", 0)


async def test_a_rate_limit_on_permalinks_holds_no_event_back(rig, slack, monkeypatch):
    monkeypatch.setattr(directory, "PERMALINK_WAIT", 0.5)
    slack.faults["chat.getPermalink"], slack.retry_after = [429] * 3, 900
    async with connected(rig, slack) as say:
        for ts in ("1.1", "1.2", "1.3"):
            await say(ts)
        await until_waiting(rig, "event", 0)
        assert len(await rig.runs()) == 3


async def test_without_a_bot_token_a_reply_is_dropped_and_the_missing_key_is_named(rig, slack):
    async with connected(rig, slack, token=None, reply=True) as say:
        await say("1.1")
        assert "set bot_token_env" in await until(lambda: rig.engine.connections["team"].last_error)
        await until_waiting(rig, "reply", 0)


@pytest.mark.parametrize("error", ["team_added_to_org", "org_login_required", "service_unavailable"])
async def test_what_slack_calls_temporary_loses_neither_a_mention_nor_its_reply(rig, slack, error):
    slack.faults = {"conversations.list": ["missing_scope"] * 2, "conversations.info": [error] * 1000}
    slack.faults["chat.postMessage"] = [error] * 5
    async with connected(rig, slack, channels=["ops"], reply=True) as say:
        await say("1.1", "C3")
        await until_waiting(rig, "stubborn_event", 1)
        await rig.advance(STUBBORN_FOR)
        await until_tried_again(slack, "conversations.info")
        del slack.faults["conversations.info"]
        assert len(await until(lambda: slack.posted)) == 1


async def test_an_organisations_token_lists_within_a_workspace(rig, slack):
    slack.org_wide = True
    async with connected(rig, slack, channels=["general"], slack_handle="oncall") as say:
        await until(lambda: slack.times_of("usergroups.list"))
        await say("1.1", text="<!subteam^S1> <!subteam^S2>")
        await until_waiting(rig, "event", 0)
        assert (len(await rig.runs()), rig.engine.connections["team"].last_error) == (1, None)


async def test_slack_says_whether_a_word_in_capitals_is_an_id_or_a_name(rig, slack):
    slack.channels |= {"CABCDEFGH": "real", "C7": "cabcdefgh", "C8": "deployments"}
    async with connected(rig, slack, channels=["CABCDEFGH", "DEPLOYMENTS"]) as say:
        for channel, runs in [("CABCDEFGH", 1), ("C7", 1), ("C8", 2)]:
            await say("1.1", channel, text=channel)
            await until_waiting(rig, "event", 0)
            assert len(await rig.runs()) == runs
        assert "cabcdefgh" not in (rig.engine.connections["team"].last_error or "")


async def test_a_home_made_permalink_of_a_reply_names_its_thread(rig, slack):
    slack.faults["chat.getPermalink"] = ["missing_scope"]
    async with connected(rig, slack, filter="slack.permalink = ''") as say:
        await say("2.5", thread_ts="1.5")
        await until_waiting(rig, "event", 0)
        assert "https://team.example/archives/C1/p25?thread_ts=1.5&cid=C1" in (await rig.runs())[0].summary
