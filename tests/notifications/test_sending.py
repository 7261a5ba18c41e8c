"""Apprise against real servers, and a real daemon from its config to a mailbox."""

import json
import re

import apprise
import pytest

from tests.harness import wait_for
from tests.notifications.services import TOKEN
from triggerd.model.errors import SendLater
from triggerd.outbound.apprise_child import body_for
from triggerd.outbound.notifier import Notification, PartlySent, send_message

HOSTILE = "@everyone <!channel> <@U123> <b>bold</b> [here](http://x.example) ``` *b* mail@example.com"
MESSAGE = Notification(
    level="failure", title="t on h: failed", text="Run 1 failed.", quote=HOSTILE, hint="See more"
)
CHATS = [
    "slack://T1JJ3T3L2/A1BRTD4JD/TIiajkdnlazkcOXrIdevi7FQ",
    f"discord://{'1' * 24}/{'t' * 64}",
    "mmost://localhost/3ccdd113474722377935511fc85d3dd4",
    "tgram://123456789:abcdefg_hijklmnop/100",
    "rocket://user:pass@localhost/#room",
    "ntfy://localhost/topic",
]


@pytest.mark.parametrize("url", CHATS, ids=lambda url: url.partition(":")[0])
def test_a_jobs_text_pings_nobody_and_is_cut_to_fit(url):
    service = apprise.Apprise.instantiate(url)  # which sends nothing
    quote = f"{'é&' * 30_000}\n{HOSTILE}"
    body = body_for(service, {"title": "t", "text": "Failed.", "quote": quote, "keep": "end", "hint": "More"})
    assert not re.search(r"@\w|<[!@\w/]|\]\(", body) and HOSTILE in body.replace("\u200b", "")
    assert body.count("```") == (2 if url.startswith(("slack", "discord", "mmost")) else 0)
    assert len(body.encode()) <= service.body_maxlen and body.startswith("Failed.") and body.endswith("More")


async def test_mail_is_plain_text_and_says_when_only_some_got_it(smtp):
    smtp.unknown.add("gone@example.com")
    with pytest.raises(PartlySent, match="the mail server answered 550"):
        await send_message(smtp.url("ops@example.com,gone@example.com"), MESSAGE, ())
    [mail] = smtp.mails
    assert (mail["Subject"], mail.get_content_type()) == ("t on h: failed", "text/plain")
    assert HOSTILE in mail.get_content()


async def test_a_service_that_asks_for_a_pause_gets_it(web):
    web.status = 429
    with pytest.raises(SendLater, match="answered 429") as caught:
        await send_message(f"json://{web.place}", MESSAGE, ())
    assert caught.value.after == 120


async def test_a_message_that_is_refused_for_its_text_goes_without(web):
    web.status = lambda body: 400 if b"everyone" in body else 200
    await send_message(f"json://{web.place}", MESSAGE, ())
    assert "refused this message with its details" in web.posts[0]["message"]


@pytest.mark.parametrize(
    ("url", "cause"),
    [(f"nope://{TOKEN}", "cannot use its URL"), ("json://127.0.0.1/a json://127.0.0.1/b", "several")],
)
async def test_a_bad_url_is_explained_but_not_cited(url, cause):
    with pytest.raises(SendLater, match=cause) as refusal:
        await send_message(url, None, ())
    assert TOKEN not in str(refusal.value)


def test_from_the_config_to_the_mailbox_through_an_outage_and_a_crash(daemon, smtp, web):
    daemon.env |= {
        "MAIL_URL": smtp.url(),
        "CHAT_URL": f" json://{web.place}\n",
        "PING": f"http://{web.place}",
    }
    web.status = 503
    daemon.start(
        """
        [notifiers.mail]
        url_env = "MAIL_URL"
        [notifiers.chat]
        url_env = "CHAT_URL"
        [[triggers]]
        slug = "backup"
        command = 'echo "sees [$MAIL_URL$CHAT_URL$PING]"; exit 2'
        notify = ["mail", "chat"]
        ping_url_env = "PING"
        [[triggers]]
        slug = "quiet"
        command = "true"
        expect_every = "1s"
        """,
        notify=["mail"],
    )
    daemon.fire("backup")
    assert "sees []" in wait_for(lambda: smtp.about("backup on"))[0].get_content()
    wait_for(lambda: smtp.about("overdue"))
    wait_for(lambda: [bool(each["error"]) for each in daemon.get("/api/status")["outbox"]] == [True, True])
    test = daemon.ctl("notify", "chat")
    assert test.returncode == 1 and "the service answered 503" in test.stderr
    assert "overdue" in daemon.ctl("list").stdout
    shown = [daemon.api.get(path).text for path in ("/api/doctor", "/metrics", "/api/export", "/api/status")]
    assert "It is overdue" in shown[0] and "the monitor answered 503" in shown[0]
    assert 'triggerd_overdue{trigger="quiet"} 1' in shown[1]
    assert 'triggerd_notifier_failing{notifier="chat"} 1' in shown[1]
    assert "[notifiers.chat]" in shown[2]
    daemon.kill()
    web.status = 200
    daemon.start()
    wait_for(lambda: not daemon.get("/api/status")["outbox"])
    assert {post["type"] for post in web.posts} == {"failure"}  # twice, if the crash met a try under way
    assert len(smtp.mails) == 2
    assert TOKEN not in json.dumps([*shown, daemon.log, test.stderr])
    assert not any(TOKEN.encode() in path.read_bytes() for path in daemon.state_dir.glob("triggerd.db*"))
    assert daemon.api.post("/api/notifiers/chap/test").json()["error"]["message"].endswith("mean 'chat'?")
