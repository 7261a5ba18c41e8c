"""Crashes, reloads, a bad token, and fetching back what was missed."""

import sys
import threading
import time
from types import SimpleNamespace

import pytest
import trio

from tests.github.stand_in import TOKEN, all_sent, comment, connected, head_and_base, health, pull_request
from tests.harness import embedded_only, wait_for
from triggerd.outbound.github import api

ECHO = 'command = ["echo", "{{ github.text }} {{ github.sha }}"]'
RECOVER = ', recover = ["acme/shop"]'
OLD, NEW = "a" * 40, "b" * 40


def test_a_crash_does_not_post_twice(daemon, github):
    daemon.start(
        connected(github, f'triggers = [{{ slug = "ask", events = "issue_comment", reply = true, {ECHO} }}]')
    )
    github.comments += [{"id": number, "issue_url": "1", "body": "Earlier."} for number in range(3)]
    github.swallow["issues/create-comment"] = answered = threading.Event()
    github.send("issue_comment", comment(1, "Hi"))
    wait_for(lambda: len(github.comments) == 4)
    daemon.kill()
    answered.set()
    all_sent(daemon.start())
    assert len(github.comments) == 4


@embedded_only
def test_a_status_ends_after_a_crash_and_when_its_trigger_goes(daemon, github):
    slow = 'slug = "t", events = "pull_request", command = "sleep 60", commit_status = true, concurrency_limit = 1'
    daemon.start(connected(github, f"triggers = [{{ {slow} }}]"))
    for sha in (OLD, NEW):
        github.send("pull_request", pull_request(1, sha))
    all_sent(daemon)
    daemon.kill()
    daemon.start(connected(github, ""))
    wait_for(lambda: github.states(OLD)[-1] == github.states(NEW)[-1] == "error")
    endings = sorted(status["description"] for status in github.statuses[-2:])
    assert endings == ["Run 1 was interrupted", "Run 2 was cancelled"]


def test_events_run_with_a_bad_token_and_their_answers_wait_for_a_good_one(daemon, github):
    (secrets := daemon.folder / "secrets.env").write_text("GITHUB_TOKEN=expired\n")
    triggers = f'triggers = [{{ slug = "t", events = "pull_request", reply = true, {ECHO} }}]'
    daemon.start(connected(github, triggers), env_file=str(secrets))
    wait_for(lambda: health(daemon)["degraded"])
    assert "GitHub refuses the token in GITHUB_TOKEN" in daemon.ctl("doctor").stdout
    github.send("pull_request", pull_request(1, OLD))
    assert daemon.wait_runs("t")[0]["status"] == "completed"
    secrets.write_text(f"GITHUB_TOKEN={TOKEN}\n")
    daemon.post("/api/reload")
    all_sent(daemon)
    assert (len(github.comments), health(daemon)["degraded"]) == (1, False)


def test_what_was_missed_comes_in_oldest_first_and_once(daemon, github):
    trigger = f'slug = "t", events = "issue_comment", dedupe_key = "", {ECHO}'
    github.miss("issue_comment", comment(1, "before the connection"), at=time.time() - 60)
    daemon.start(connected(github, f"triggers = [{{ {trigger} }}]", RECOVER))
    wait_for(lambda: github.times_of("repos/list-webhook-deliveries"))
    github.send("issue_comment", comment(1, "unanswered"), guid="taken")
    daemon.wait_runs("t")
    daemon.stop()
    github.miss("issue_comment", comment(1, "unanswered"), guid="taken")
    for text in ("one", "two", "three"):
        github.miss("issue_comment", comment(1, text))
    github.miss("star", comment(1, "nobody listens"))
    github.pulls[2] = head_and_base(NEW)
    github.pulls[2]["head"]["repo"] = {"full_name": "eve/shop", "pushed_at": "2999-01-01T00:00:00Z"}
    github.miss("issue_comment", comment(2, "a fork has moved on", on_pull_request=True))
    daemon.start()
    wait_for(lambda: health(daemon)["recovered"] == 4)
    assert [run["summary"].split()[0] for run in daemon.wait_runs("t", 4)] == [
        "unanswered",
        "one",
        "two",
        "three",
    ]
    assert daemon.runs("t")[-1]["waiting_for"] == "approval"
    assert len(github.times_of("repos/redeliver-webhook-delivery")) == 4
    assert "gh recovered 4 " in daemon.ctl("status").stdout
    assert 'triggerd_recovered_deliveries_total{connection="gh"} 4' in daemon.api.get("/metrics").text


def test_an_old_event_displaces_no_newer_one_and_a_refused_one_is_given_up(daemon, github):
    triggers = f"""triggers = [
        {{ slug = "calm", events = "pull_request", debounce = "1h", debounce_key = "{{{{ github.number }}}}", {ECHO} }},
        {{ slug = "each", events = "pull_request", reply = true, {ECHO} }},
    ]"""
    daemon.start(connected(github, triggers, ', recover = ["acme"]'))
    wait_for(lambda: github.times_of("orgs/list-webhook-deliveries"))
    for number in (1, 2):
        github.miss("pull_request", pull_request(number, OLD))
    refused = github.miss("pull_request", pull_request(3, OLD), secret="another")
    github.send("pull_request", pull_request(1, NEW))
    daemon.wait_runs("each")

    def given_up():
        tries = len(github.deliveries)
        daemon.post("/api/reload")
        return (
            wait_for(lambda: "gave up" in daemon.log or len(github.deliveries) > tries)
            and "gave up" in daemon.log
        )

    wait_for(given_up)
    assert f"gave up on the pull_request delivery {refused} after 5 tries; it was answered 401" in daemon.log
    assert [run["reason"] or run["status"] for run in daemon.runs("calm")] == [
        "queued",
        "superseded",
        "queued",
    ]
    daemon.wait_runs("each", 3)
    all_sent(daemon)
    assert [each["body"][-40:] for each in github.comments] == [NEW, OLD]


def test_the_timer_brings_in_what_is_missed_later_and_outlasts_a_failure(daemon, github):
    hurried = (
        "import runpy, sys, triggerd.ingress.github.recovery as it; it.EVERY = 0.2; "
        "sys.argv = sys.argv[3:]; runpy.run_module('triggerd', run_name='__main__')"
    )
    triggers = f'triggers = [{{ slug = "t", events = "issue_comment", {ECHO} }}]'
    daemon.start(connected(github, triggers, RECOVER), prefix=[sys.executable, "-c", hurried])
    wait_for(lambda: github.times_of("repos/list-webhook-deliveries"))
    for count, fault in enumerate([(502, "Bad Gateway"), (429, "Slow down", {"Retry-After": 1})], 1):
        github.faults["repos/redeliver-webhook-delivery"] = [fault]
        github.miss("issue_comment", comment(1, "late"))
        wait_for(lambda count=count: health(daemon)["recovered"] == count)
    listed = len(github.times_of("repos/list-webhook-deliveries"))
    wait_for(lambda: len(github.times_of("repos/list-webhook-deliveries")) > listed + 6)
    assert (len(daemon.runs("t")), len(github.times_of("repos/redeliver-webhook-delivery"))) == (2, 4)


async def test_a_secondary_limit_with_no_time_stops_all_calls_for_longer_each_time(github, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(api, "trio", SimpleNamespace(**vars(trio) | {"current_time": lambda: now[0]}))
    rest, limit = (
        api.RestApi(github.url, TOKEN, "T", lambda *_: None),
        (403, "You have exceeded a secondary rate limit."),
    )

    async def wait_asked():
        with pytest.raises(api.RateLimitReached) as caught:
            await rest.get("/repos/acme/shop", "Metadata: read")
        return caught.value.after

    github.faults["repos/get"] = [limit, limit]
    assert await wait_asked() == 60
    now[0] += 59
    assert (await wait_asked(), len(github.calls)) == (1, 1)
    now[0] += 1
    assert await wait_asked() == 120
    now[0] += 120
    await rest.get("/repos/acme/shop", "Metadata: read")
    github.faults["repos/get"] = [limit]
    assert await wait_asked() == 60


def test_a_webhook_that_cannot_be_told_apart_is_named(daemon, github):
    github.hooks.append("https://staging.example.com/connections/gh")
    daemon.start(connected(github, "", RECOVER))
    assert "set public_url" in wait_for(lambda: health(daemon)["last_error"])
    daemon.reload(connected(github, "", RECOVER), public_url="https://example.com")
    wait_for(lambda: not health(daemon)["degraded"])
