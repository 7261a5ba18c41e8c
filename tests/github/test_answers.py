"""From a delivery to a comment and a status, through one daemon."""

import json
import time
from urllib.parse import urlencode

import pytest

from tests.github.stand_in import all_sent, comment, connected, head_and_base, health, payload, pull_request
from tests.harness import sample, signature, wait_for

TRIGGERS = """
agents.echo.command = ["echo", "{{ github.author }} at {{ github.sha }}: {{ github.text }}"]
agents.held.command = "while [ ! -e go ]; do sleep 0.05; done"
triggers = [
  { slug = "review", events = ["pull_request.opened", "pull_request.synchronize"], agent = "echo", reply = true, commit_status = true },
  { slug = "ask", events = "issue_comment", mention = "/ask", agent = "echo", reply = true, conversation = "{{ github.number }}" },
  { slug = "shy", events = "issue_comment", mention = "/shy", agent = "echo", strangers = "skip" },
  { slug = "open", events = "issue_comment", mention = "/open", agent = "echo", strangers = "allow" },
  { slug = "all", events = "issue_comment", repository = "acme/other", agent = "echo" },
  { slug = "calm", events = "pull_request.edited", agent = "echo", debounce = "1h", debounce_key = "{{ github.number }}", commit_status = true },
  { slug = "soon", events = "pull_request.unlocked", agent = "echo", debounce = "10ms", commit_status = true },
  { slug = "flaky", events = "pull_request.ready_for_review", command = "[ $TRIGGERD_ATTEMPT = 2 ] && echo Fine", retries = 1, retry_delay = "10ms", reply = true, commit_status = true },
  { slug = "last", events = "pull_request.labeled", agent = "echo", overlap = "latest", approval = true, dedupe_key = "{{ github.sha }}" },
  { slug = "slow", events = "pull_request.reopened", agent = "held", commit_status = true },
  { slug = "fail", events = "push", command = "env; exit 1", commit_status = true, reply = true },
  { slug = "deployed", type = "post_deploy", command = ["echo", "{{ deploy.sha }}"] },
]
"""  # noqa: E501


@pytest.fixture(scope="module")
def started(shared_github):
    shared_github.daemon.start(connected(shared_github, TRIGGERS))
    return shared_github


@pytest.fixture
def gh(started):
    all_sent(started.daemon)
    for seen in (started.comments, started.reactions, started.statuses, started.calls):
        seen.clear()
    return started


def sha(number):
    return f"{number:040x}"


def fire(gh, event, body):
    [run_id] = gh.send(event, body).json()["run_ids"]
    return run_id


def settled(gh, run_id):
    run = gh.daemon.ended(run_id)
    all_sent(gh.daemon)
    return run


def test_a_later_review_edits_the_comment_unless_that_is_gone(gh):
    for number in (1, 2):
        settled(gh, fire(gh, "pull_request", pull_request(1, sha(number), "synchronize")))
        [posted] = gh.comments
        assert posted["body"].endswith(f"ada at {sha(number)}: It adds.")
        assert gh.states(sha(number))[-1] == "success"
    gh.comments.clear()
    settled(gh, fire(gh, "pull_request", pull_request(1, sha(3), "synchronize")))
    assert len(gh.comments) == 1 and not health(gh.daemon)["degraded"]


def test_a_comment_has_its_pull_requests_head_and_gets_a_reaction_and_a_quiet_answer(gh):
    gh.pulls[2] = head_and_base(sha(20))
    run = settled(
        gh, fire(gh, "issue_comment", comment(2, "/ask @everyone", on_pull_request=True, id=2**62 + 1))
    )
    assert (run["source"], run["actor"], gh.reactions) == ("github", "ada", [2**62 + 1])
    assert gh.comments[0]["body"].endswith(f"ada at {sha(20)}: /ask @\u200beveryone")


def test_bots_and_our_own_comments_fire_nothing(gh):
    settled(gh, fire(gh, "issue_comment", comment(3, "/ask")))
    other = {"repository": {"full_name": "acme/other"}}
    bot = {"sender": {"login": "ci[bot]", "type": "Bot"}}
    bodies = [comment(3, gh.comments[0]["body"]), comment(3, "Hi") | bot, comment(3, "Hi")]
    assert [gh.send("issue_comment", body | other).json()["matched"] for body in bodies] == [0, 0, 1]


def test_a_repeat_a_ping_a_form_and_a_wrong_secret(gh):
    body = comment(4, "/open")
    assert [gh.send("issue_comment", body, guid="one").status_code for _ in range(2)] == [202, 200]
    assert gh.send("ping", {"zen": "Hi"}).json()["reason"] == "ping"
    assert gh.send("issue_comment", body, secret="wrong").status_code == 401
    form = urlencode({"payload": json.dumps(body)}).encode()
    headers = {"X-GitHub-Event": "issue_comment", "X-Hub-Signature-256": signature(form)}
    headers["Content-Type"] = "application/x-www-form-urlencoded"
    assert gh.daemon.public.post("/connections/gh", content=form, headers=headers).json()["matched"] == 1


def test_a_stranger_waits_and_holds_up_no_member(gh):
    stranger = fire(gh, "issue_comment", comment(5, "/ask first", "eve", id=51))
    member = settled(gh, fire(gh, "issue_comment", comment(5, "/ask second", id=52)))
    assert (gh.daemon.run(stranger)["waiting_for"], gh.reactions, len(gh.comments)) == ("approval", [52], 1)
    gh.daemon.post(f"/api/runs/{stranger}/approve", {})
    assert settled(gh, stranger)["conversation_id"] == member["conversation_id"]
    assert (gh.reactions, len(gh.comments)) == ([52, 51], 2)


def test_strangers_can_be_skipped_or_allowed_and_a_private_member_is_none(gh):
    gh.roles["bob"] = "write"
    asked = [("/shy", "eve"), ("/open", "eve"), ("/shy", "bob")]
    runs = [settled(gh, fire(gh, "issue_comment", comment(6, *each))) for each in asked]
    assert [run["status"] for run in runs] == ["skipped", "completed", "completed"]
    assert "'eve' is no owner, member or collaborator" in runs[0]["summary"]


def test_a_rejected_run_ends_its_status_and_posts_nothing(gh):
    run_id = fire(gh, "pull_request", pull_request(7, sha(70), by="eve"))
    wait_for(lambda: gh.statuses)
    assert gh.statuses[0]["description"].endswith("waits for approval")
    shown = gh.daemon.ctl("approvals").stdout
    assert "pull_request.opened by eve on acme/shop#7" in shown and f"The commit is {sha(70)}" in shown
    assert "as 'eve' is no owner" in shown
    gh.daemon.post(f"/api/runs/{run_id}/reject", {})
    settled(gh, run_id)
    assert (gh.states(sha(70)), gh.comments) == (["pending", "error"], [])


def test_the_status_says_when_a_debounced_run_comes_to_wait_for_approval(gh):
    fire(gh, "pull_request", pull_request(17, sha(170), "unlocked", by="eve"))
    wait_for(lambda: gh.statuses and gh.statuses[-1]["description"].endswith("waits for approval"))


def test_only_the_last_attempt_is_shown(gh):
    settled(gh, fire(gh, "pull_request", pull_request(18, sha(180), "ready_for_review")))
    assert [each["body"][-4:] for each in gh.comments] == ["Fine"]
    assert gh.states(sha(180))[-1] == "success" and "failure" not in gh.states(sha(180))


def test_a_pause_skips_new_events_in_silence_and_holds_an_approved_one(gh):
    held = fire(gh, "pull_request", pull_request(19, sha(190), by="eve"))
    gh.daemon.post("/api/triggers/review/pause")
    gh.daemon.post(f"/api/runs/{held}/approve", {})
    skipped = settled(gh, fire(gh, "pull_request", pull_request(20, sha(200))))
    assert (skipped["reason"], gh.states(sha(200)), gh.comments) == ("paused", [], [])
    assert (gh.daemon.run(held)["status"], gh.states(sha(190))[-1]) == ("queued", "pending")
    assert gh.statuses[-1]["description"].endswith("is waiting")
    gh.daemon.post("/api/triggers/review/resume")
    settled(gh, held)
    assert (gh.states(sha(190))[-1], len(gh.comments)) == ("success", 1)


def test_a_strangers_event_takes_neither_a_members_place_in_a_debounce_nor_their_status(gh):
    first = fire(gh, "pull_request", pull_request(8, sha(80), "edited"))
    stranger = fire(gh, "pull_request", pull_request(8, sha(80), "edited", sender="eve"))
    gh.daemon.post(f"/api/runs/{stranger}/cancel", {})
    settled(gh, stranger)
    assert (gh.daemon.run(first)["status"], gh.states(sha(80))) == ("queued", ["pending"])
    fire(gh, "pull_request", pull_request(8, sha(81), "edited"))
    assert settled(gh, first)["reason"] == "superseded"
    assert (gh.states(sha(80)), gh.states(sha(81))) == (["pending", "error"], ["pending"])


def test_a_strangers_event_takes_neither_a_members_dedupe_key_nor_their_wait_for_approval(gh):
    events = [(83, "eve"), (83, "ada"), (84, "eve")]
    runs = [fire(gh, "pull_request", pull_request(8, sha(at), "labeled", by)) for at, by in events]
    shown = [gh.daemon.run(run_id) for run_id in runs]
    assert [run["reason"] or run["waiting_for"] for run in shown] == ["superseded", "approval", "approval"]


def test_a_comment_that_github_fails_on_is_looked_for_and_posted_once(gh):
    gh.faults["issues/create-comment"] = [(502, "Bad Gateway")]
    settled(gh, fire(gh, "issue_comment", comment(16, "/ask")))
    assert len(gh.comments) == len(gh.times_of("issues/list-comments")) == 1


def test_a_cancelled_run_ends_its_status_and_a_replay_mends_it(gh):
    run_id = fire(gh, "pull_request", pull_request(9, sha(90), "reopened"))
    wait_for(lambda: gh.statuses)
    gh.daemon.post(f"/api/runs/{run_id}/cancel", {})
    settled(gh, run_id)
    assert gh.states(sha(90))[-1] == "error"
    (gh.daemon.folder / "go").touch()
    settled(gh, gh.daemon.post(f"/api/runs/{run_id}/replay", {})["run"]["id"])
    assert gh.states(sha(90))[-1] == "success"


def test_a_push_gets_a_status_and_its_job_no_token(gh):
    run = settled(gh, fire(gh, "push", payload(None, ref="refs/heads/main", after=sha(100))))
    assert (gh.states(sha(100))[-1], gh.comments) == ("failure", [])
    assert "TRIGGERD_RUN_ID" in (log := gh.daemon.output(run["id"])) and "GITHUB_TOKEN" not in log


def test_a_missing_permission_is_named_holds_up_nothing_else_and_is_made_good(gh):
    gh.denied.add("repos/create-commit-status")
    gh.daemon.ended(fire(gh, "pull_request", pull_request(11, sha(110))))
    wait_for(lambda: gh.comments and health(gh.daemon)["degraded"])
    assert '"Commit statuses: write" on acme/shop' in health(gh.daemon)["last_error"]
    gh.denied.clear()
    all_sent(gh.daemon)
    assert (gh.states(sha(110)), health(gh.daemon)["degraded"]) == (["success"], False)


def test_without_a_head_a_member_runs_and_a_stranger_is_not_put_up_for_approval(gh):
    runs = [fire(gh, "issue_comment", comment(12, "/ask", by, on_pull_request=True)) for by in ("ada", "eve")]
    member, stranger = (settled(gh, run_id) for run_id in runs)
    assert (member["status"], stranger["status"]) == ("completed", "skipped")
    assert "Pull requests: read" in stranger["summary"]
    gh.pulls[12] = head_and_base(sha(120))
    settled(gh, fire(gh, "issue_comment", comment(12, "/ask", on_pull_request=True)))
    assert not health(gh.daemon)["degraded"]


def test_a_reload_clears_a_missing_permission_that_no_call_is_left_to_try(gh):
    settled(gh, fire(gh, "issue_comment", comment(21, "/ask", on_pull_request=True)))
    assert "Pull requests: read" in gh.daemon.ctl("doctor").stdout
    gh.daemon.post("/api/reload")
    wait_for(lambda: not health(gh.daemon)["degraded"])


@pytest.mark.parametrize("kind", ["primary", "secondary"])
def test_a_rate_limit_is_waited_out_and_the_event_kept(gh, kind):
    gh.pulls[13] = head_and_base(sha(130))
    spent = {"x-ratelimit-remaining": 0, "x-ratelimit-reset": int(time.time()) + 2}
    gh.faults["pulls/get"] = [(403, "rate limit", spent if kind == "primary" else {"Retry-After": 1})]
    answer = gh.send("issue_comment", comment(13, "/ask", on_pull_request=True))
    assert (answer.status_code, answer.json()["status"]) == (202, "accepted")
    assert sha(130) in wait_for(lambda: gh.comments)[0]["body"]
    first, second = gh.times_of("pulls/get")
    assert second - first >= 1


def test_a_refusal_for_good_is_a_warning_on_the_run(gh):
    gh.faults["issues/create-comment"] = [(403, "Unable to create comment because issue is locked.")]
    run = settled(gh, fire(gh, "issue_comment", comment(14, "/ask")))
    assert "issue is locked" in gh.daemon.run(run["id"])["warnings"][0]
    assert not health(gh.daemon)["degraded"]


def test_a_bots_deploy_fires_post_deploy(gh):
    body = payload("created", "ci[bot]", deployment={"sha": sha(150), "environment": "live"})
    run_id = fire(gh, "deployment_status", body | {"deployment_status": {"state": "success"}})
    assert gh.daemon.ended(run_id)["summary"] == sha(150)


def test_the_public_payloads_run(gh):
    raw = sample("github-pull-request.json")
    settled(gh, fire(gh, "pull_request", raw))
    assert gh.states(json.loads(raw)["pull_request"]["head"]["sha"])[-1] == "success"
    assert gh.send("ping", sample("github-ping.json")).status_code == 200
    assert gh.send("push", sample("github-push.json")).json()["matched"] == 1
    assert gh.send("deployment_status", sample("github-deployment-status.json")).json()["matched"] == 1
