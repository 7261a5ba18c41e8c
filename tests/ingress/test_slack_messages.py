import pytest

from triggerd.ingress.slack.messages import LookedUp, concerned, read_message, slack_fire
from triggerd.ingress.slack.replies import MAX_TEXT, post_reply, reply_text
from triggerd.ingress.slack.web_api import Unreachable
from triggerd.model.definitions.trigger import Trigger

FACTS = LookedUp(channel_name="ops", app_user_id="UAPP", handles={"S1": "oncall", "S2": "design"})
POSTED, MENTIONED = "slack_message_posted", "slack_agent_mentioned"
TRIGGERS = [
    Trigger(slug="all", type=POSTED, channels=("#Ops",)),
    Trigger(slug="top", type=POSTED, channels=("C1",), include_thread_replies=False),
    Trigger(slug="elsewhere", type=POSTED, channels=("sales",)),
    Trigger(slug="app", type=MENTIONED),
    Trigger(slug="oncall", type=MENTIONED, slack_handle="@OnCall"),
    Trigger(slug="design", type=MENTIONED, slack_handle="design", channels=("sales",)),
    Trigger(slug="by-id", type=MENTIONED, slack_handle="S3"),
]


def message(**fields):
    event = {"type": "message", "channel": "C1", "user": "U1", "ts": "1.000100", "text": "hi"} | fields
    return read_message({"type": "event_callback", "team_id": "T1", "event": event})


@pytest.mark.parametrize(
    ("fields", "slugs"),
    [
        ({}, "all top"),
        ({"thread_ts": "0.5"}, "all"),
        ({"thread_ts": "0.5", "subtype": "thread_broadcast"}, "all"),
        ({"subtype": "file_share"}, "all top"),
        ({"subtype": "me_message"}, "all top"),
        ({"text": "<@UAPP> hi"}, "all top app"),
        ({"text": "<@UAPP2> @oncall &lt;@UAPP&gt;"}, "all top"),
        ({"text": "<@UAPP> <!subteam^S1|@anything>"}, "all top oncall"),
        ({"text": "<@UAPP> <!subteam^S1>", "type": "app_mention"}, "all top oncall"),
        ({"text": "<!subteam^S9|@oncall>"}, "all top"),
        ({"text": "<@UAPP> <!subteam^S2>"}, "all top app"),
        ({"text": "<!subteam^S3>"}, "all top by-id"),
        ({"user": "UAPP"}, ""),
    ],
)
def test_a_message_concerns_the_triggers_that_its_place_and_mentions_name(fields, slugs):
    assert [trigger.slug for trigger in concerned(message(**fields), FACTS, TRIGGERS, ())] == slugs.split()


def test_nothing_fires_outside_the_allowed_channels_or_where_the_name_is_unknown():
    mention = message(type="app_mention")
    assert concerned(mention, FACTS, TRIGGERS, ("sales", "C2")) == []
    assert concerned(mention, LookedUp(), TRIGGERS, ("ops",)) == []
    assert len(concerned(mention, FACTS, TRIGGERS, ("#ops",))) == 3


def test_a_name_may_be_in_capitals_but_a_channel_named_like_an_id_gains_nothing():
    mention = message(type="app_mention", channel="C9")
    assert concerned(mention, LookedUp(channel_name="general"), TRIGGERS, ("GENERAL",))
    assert not concerned(mention, LookedUp(channel_name="c1"), TRIGGERS, ("C1",))


@pytest.mark.parametrize(
    "fields",
    [
        {"bot_id": "B1"},
        {"subtype": "message_changed"},
        {"subtype": "message_deleted"},
        {"subtype": "channel_join"},
        {"subtype": []},
        {"type": "app_mention", "edited": {"ts": "2.0"}},
        {"type": "reaction_added"},
        {"channel": {"id": "C1"}},
    ],
)
def test_only_a_persons_new_message_is_read(fields):
    assert message(**fields) is None


def test_the_text_loses_the_apps_and_groups_mentions_and_slacks_escapes():
    text = "<@UAPP> <!subteam^S1|@oncall> ask <@U2>: a &amp;&amp; b &amp;lt; c\n    indented"
    fire = slack_fire(message(text=text), FACTS, None)
    assert fire.payload.input["text"] == "ask <@U2>: a && b &lt; c\n    indented"


@pytest.mark.parametrize(
    ("status", "summary", "text"),
    [
        ("completed", "<!channel> a & b", "&lt;!channel&gt; a &amp; b"),
        ("completed", None, "Run 7 completed."),
        ("timed_out", "after 5m", "Run 7 timed out: after 5m"),
        pytest.param("completed", "&" * MAX_TEXT, "&amp;" * (MAX_TEXT // 5 - 1) + "…", id="long"),
    ],
)
def test_a_reply_is_escaped_cut_and_never_empty(status, summary, text):
    assert reply_text({"id": 7, "status": status, "summary": summary}) == text


async def test_a_reply_is_given_up_after_six_tries(autojump_clock):
    class Down:
        tries = 0

        async def post(self, method, **arguments):
            self.tries += 1
            raise Unreachable

        async def get(self, method):
            return {"ok": True}

    api = Down()
    slack = {"channel_id": "C1", "thread_ts": "1.0"}
    assert isinstance(await post_reply(api, {"status": "completed", "summary": "s"}, slack), Unreachable)
    assert api.tries == 6
