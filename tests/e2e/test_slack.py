import itertools
import json
import time
from contextlib import closing

import pytest
from slack_sdk.signature import SignatureVerifier

from tests.fake_slack import TOKEN, FakeSlack
from tests.harness import SECRET, wait_for

TRIGGERS = """
[[triggers]]
slug = "posted"
type = "slack_message_posted"
channels = ["#ops"]
command = "cat"

[[triggers]]
slug = "app"
type = "slack_agent_mentioned"
command = "cat"
prompt = "{{ slack.text }}"
reply = true

[[triggers]]
slug = "oncall"
type = "slack_agent_mentioned"
slack_handle = "oncall"
command = "cat"
"""
_numbers = itertools.count(100)


def config(
    slack, triggers=TRIGGERS, keys='bot_token_env = "BOT_TOKEN"\nallowed_channels = ["general", "ops"]'
):
    connection = '[connections.team]\ntype = "slack"\nsecret_env = "HOOK_SECRET"'
    return f'{connection}\napi_url = "{slack.url}"\n{keys}\n{triggers}'


@pytest.fixture(scope="module")
def shared_slack():
    with closing(FakeSlack()) as slack:
        yield slack


@pytest.fixture
def slack(shared_slack):
    yield shared_slack
    shared_slack.faults.clear()
    shared_slack.answering.set()


@pytest.fixture(scope="module")
def served(shared_daemon, shared_slack):
    shared_daemon.env["BOT_TOKEN"] = TOKEN
    shared_daemon.start(config(shared_slack))
    wait_for(lambda: shared_slack.times_of("usergroups.list"), "the names to be checked")
    return shared_daemon


def send(daemon, envelope, secret=SECRET):
    body, at = json.dumps(envelope), str(int(time.time()))
    signed = SignatureVerifier(secret).generate_signature(timestamp=at, body=body)
    headers = {
        "Content-Type": "application/json",
        "X-Slack-Request-Timestamp": at,
        "X-Slack-Signature": signed,
    }
    return daemon.public.post("/connections/team", content=body, headers=headers)


def say(daemon, text, channel="C1", **fields):
    """Deliver a message, and give its `ts`."""
    event = {"type": "message", "channel": channel, "user": "U1", "text": text}
    event |= {"ts": f"1700000000.{next(_numbers)}000"} | fields
    envelope = {"type": "event_callback", "team_id": "T1", "event_id": f"Ev{next(_numbers)}", "event": event}
    assert (
        send(daemon, envelope | {"authorizations": [{"user_id": "UAPP", "is_bot": True}]}).status_code == 200
    )
    return event["ts"]


def runs_of(daemon, ts):
    runs = [daemon.run(run["id"]) for run in daemon.runs()]
    return [run for run in runs if run["input"]["event_ts"] == ts]


def fired_by(daemon, ts):
    """The triggers that a message fired. Events are admitted in order, so a later one shows when it is done."""
    marker = say(daemon, "marker", "C3")
    wait_for(lambda: runs_of(daemon, marker), "the marker's run")
    return sorted(run["trigger"] for run in runs_of(daemon, ts))


def health(daemon):
    return daemon.get("/api/status")["connections"][0]


def replies_in(slack, thread_ts):
    return [post["text"] for post in slack.posted if post["thread_ts"] == thread_ts]


def test_the_request_url_is_verified_only_with_the_signing_secret(served):
    challenge = {"type": "url_verification", "challenge": "c"}
    assert send(served, challenge).json() == {"challenge": "c"}
    assert send(served, challenge, "wrong").status_code == 401


@pytest.mark.parametrize(
    "envelope", [{"type": "app_rate_limited"}, {"type": "event_callback", "event": 7}, []]
)
def test_an_unknown_event_is_acknowledged_and_ignored(served, envelope):
    assert send(served, envelope).json() == {"status": "ignored"}


def test_a_message_in_a_channel_from_the_listings_last_page_fires_with_its_context(served, slack):
    ts = say(served, "the disk is full", "C3")
    [run] = wait_for(lambda: runs_of(served, ts))
    assert (run["trigger"], run["source"]) == ("posted", "slack")
    assert run["input"] == {
        "team_id": "T1",
        "enterprise_id": None,
        "channel_name": "ops",
        "channel_id": "C3",
        "user_id": "U1",
        "text": "the disk is full",
        "thread_ts": ts,
        "event_ts": ts,
        "permalink": f"https://team.example/link/{ts}",
    }
    assert not [call for call in slack.calls if call[:2] == ("conversations.info", {"channel": "C3"})]


def test_one_mention_in_both_forms_and_resent_fires_each_trigger_once(served):
    ts = say(served, "<@UAPP> hello", "C3", type="app_mention")
    for _ in range(2):
        say(served, "<@UAPP> hello", "C3", ts=ts)
    assert fired_by(served, ts) == ["app", "posted"]


def test_a_handle_wins_over_the_app(served):
    assert fired_by(served, say(served, "<@UAPP> <!subteam^S1> help", type="app_mention")) == ["oncall"]


def test_a_mention_outside_the_allowed_channels_fires_nothing_whatever_it_claims(served):
    assert fired_by(served, say(served, "<@UAPP> hi", "C2", type="app_mention", channel_name="ops")) == []


def test_a_reply_goes_to_the_thread_escaped_and_after_slacks_retry_after(served, slack):
    slack.faults["chat.postMessage"] = [429]
    say(served, "<@UAPP> <!channel> done", thread_ts="1.5")
    assert wait_for(lambda: replies_in(slack, "1.5")) == ["&lt;!channel&gt; done"]
    limited, posted = [when for _, arguments, when in slack.calls if arguments.get("thread_ts") == "1.5"]
    assert posted - limited >= 1


def test_a_reply_that_fails_is_reported_and_neither_reruns_the_agent_nor_blocks_the_next(served, slack):
    slack.faults["chat.postMessage"] = [503, "not_in_channel"]
    first = say(served, "<@UAPP> one")
    wait_for(lambda: "not_in_channel" in (health(served)["last_error"] or ""), "the failure to be shown")
    second = say(served, "<@UAPP> two")
    assert wait_for(lambda: replies_in(slack, second)) == ["two"]
    assert [(run["status"], run["attempt"]) for run in runs_of(served, first)] == [("completed", 1)]
    assert (replies_in(slack, first), health(served)["degraded"]) == ([], False)


def test_a_permalink_that_cannot_be_fetched_is_put_together(served, slack):
    slack.faults["chat.getPermalink"] = [500]
    ts = say(served, "hi", "C3")
    [run] = wait_for(lambda: runs_of(served, ts))
    assert run["input"]["permalink"] == f"https://team.example/archives/C3/p{ts.replace('.', '')}"


def test_events_that_cannot_be_looked_up_do_not_block_the_rest(served, slack):
    slack.channels["C8"] = "ops"
    slack.broken_channels.add("C8")
    stubborn, unknown = say(served, "first", "C8"), say(served, "<@UAPP> second", "C9")
    assert fired_by(served, unknown) == runs_of(served, stubborn) == []
    slack.broken_channels.clear()
    assert [run["trigger"] for run in wait_for(lambda: runs_of(served, stubborn))] == ["posted"]


def test_an_event_is_acknowledged_while_slack_hangs_and_outlives_a_crash(daemon, slack):
    slack.answering.clear()
    daemon.env["BOT_TOKEN"] = TOKEN
    daemon.start(config(slack))
    ts = say(daemon, "<@UAPP> are you there")
    assert daemon.runs() == []
    daemon.kill()
    slack.answering.set()
    daemon.start()
    assert wait_for(lambda: replies_in(slack, ts)) == ["are you there"]


def test_a_run_that_ends_under_a_separate_runner_while_the_daemon_is_dead_gets_its_reply(daemon, slack):
    daemon.env["BOT_TOKEN"] = TOKEN
    held = "touch started; until [ -e go ]; do sleep 0.05; done; cat"
    daemon.configure(config(slack, TRIGGERS.replace('"cat"\nprompt', f'"{held}"\nprompt')))
    daemon.start_runner()
    ts = say(daemon.start(), "<@UAPP> take your time")
    wait_for((daemon.folder / "started").exists)
    daemon.kill()
    (daemon.folder / "go").touch()
    wait_for(
        lambda: any(b"Ended" in path.read_bytes() for path in daemon.state_dir.glob("runners/*/*.reports"))
    )
    daemon.start()
    assert wait_for(lambda: replies_in(slack, ts)) == ["take your time"]


def test_a_wrong_token_degrades_only_its_connection_and_events_wait_for_the_right_one(daemon, slack):
    env_file = daemon.folder / "secrets.env"
    env_file.write_text("BOT_TOKEN=xoxb-wrong\n")
    by_hand = '[[triggers]]\nslug = "by-hand"\ncommand = "true"\ninput = { event_ts = "" }\n'
    daemon.start(config(slack, TRIGGERS + by_hand), env_file=str(env_file))
    wait_for(lambda: health(daemon)["degraded"], "the connection to be degraded")
    assert "invalid_auth" in health(daemon)["last_error"]
    ts = say(daemon, "hello", "C3")
    assert daemon.ended(daemon.fire("by-hand")["id"])["status"] == "completed"
    assert runs_of(daemon, ts) == []

    env_file.write_text(f"BOT_TOKEN={TOKEN}\n")
    daemon.post("/api/reload")
    assert fired_by(daemon, ts) == ["posted"]
    wait_for(lambda: not health(daemon)["degraded"], "the connection to recover")
    assert "xoxb" not in daemon.log


def test_without_a_bot_token_ids_and_app_mentions_still_work(daemon, slack):
    triggers = (
        TRIGGERS.replace("#ops", "C3")
        .replace('handle = "oncall"', 'handle = "S1"')
        .replace("reply = true", "")
    )
    daemon.start(config(slack, triggers, keys=""))
    assert fired_by(daemon, say(daemon, "<!subteam^S1> hi")) == ["oncall"]
    ts = say(daemon, "<@UAPP> hi", "C3")
    assert [(run["trigger"], run["input"]["text"]) for run in runs_of(daemon, ts)] == [
        ("posted", "hi"),
        ("app", "hi"),
    ]
    assert (health(daemon)["seen"], health(daemon)["matched"], health(daemon)["degraded"]) == (3, 3, False)


def test_a_mistyped_channel_is_reported_before_any_event(daemon, slack):
    daemon.env["BOT_TOKEN"] = TOKEN
    slack.faults["conversations.list"] = ["missing_scope"]  # for private channels
    daemon.start(config(slack, TRIGGERS.replace("#ops", "#opps"), keys='bot_token_env = "BOT_TOKEN"'))
    assert "#opps" in wait_for(lambda: health(daemon)["last_error"])


def test_replies_continue_the_conversation_that_a_mention_began(daemon, slack):
    talk = """
    [[triggers]]
    slug = "talk"
    type = "slack_agent_mentioned"
    conversation = "{{ slack.thread_ts }}"
    prompt = "{{ slack.text }} "
    command = 'cat >> said; echo "**$(xargs < said)** <!here>"'
    reply = true
    """
    daemon.env["BOT_TOKEN"] = TOKEN
    daemon.start(config(slack, talk))
    slack.answering.clear()  # so the reply comes before the mention is admitted
    slack.faults["reactions.add"] = [503]
    thread = say(daemon, "<@UAPP> one")
    two = say(daemon, "two", thread_ts=thread)
    say(daemon, "in another thread", thread_ts="1.0")
    say(daemon, "in another channel", "C3", thread_ts=thread)
    say(daemon, "a bot's", thread_ts=thread, bot_id="BAPP")
    slack.answering.set()
    wait_for(lambda: len(replies_in(slack, thread)) == len(slack.marked) == 2)
    assert daemon.post("/api/runs/1/continue", {"message": "aside ", "wait": True})["run"]["id"] == 3
    daemon.stop()
    daemon.start()
    three = say(daemon, "<@UAPP> three", thread_ts=thread)
    say(daemon, "<@UAPP> three", thread_ts=thread, ts=three, type="app_mention")
    wait_for(lambda: slack.marked[2:])
    slack.faults["reactions.add"] = ["missing_scope"]
    say(daemon, "four", thread_ts=thread)
    wait_for(
        lambda: len(replies_in(slack, thread)) == 4 and "not marked" in (health(daemon)["last_error"] or "")
    )
    said = ["one", "one two", "one two aside three", "one two aside three four"]
    assert replies_in(slack, thread) == [f"*{words}* &lt;!here&gt;" for words in said]
    assert slack.marked == [(ts, "eyes") for ts in (thread, two, three)]

    assert 'triggerd_conversations{trigger="talk"} 1' in daemon.api.get("/metrics").text
    daemon.reload(config(slack, talk + 'conversation_idle = "1s"'))
    wait_for(lambda: "triggerd_conversations{" not in daemon.api.get("/metrics").text)
    say(daemon, "too late", thread_ts=thread)
    again = say(daemon, "<@UAPP> again", thread_ts=thread)
    assert daemon.ended(wait_for(lambda: runs_of(daemon, again))[0]["id"])["summary"] == "**again** <!here>"
