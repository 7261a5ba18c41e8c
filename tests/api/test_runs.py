import json

import pytest

from tests.harness import wait_for


def test_execute_can_wait_and_answers_with_the_run_and_the_trigger(api):
    body = {"input": {"n": 1}, "message": "please", "wait": True}
    answer = api.api.post(
        "/api/triggers/in-file/execute", json=body, headers={"X-Triggerd-Actor": "ci"}
    ).json()
    run = answer["run"]
    assert (answer["ok"], answer["trigger"]["last_status"]) == (True, "completed")
    assert [run[key] for key in ("source", "actor", "input", "prompt")] == [
        "manual",
        "ci",
        {"n": 1},
        "got 1\n\nplease",
    ]


def test_an_idempotency_key_gives_back_the_first_run_even_once_that_is_pruned(api):
    api.post("/api/triggers", {"slug": "forgetful", "keep": "errors"})
    first = api.fire("forgetful", idempotency_key="k", wait=True)
    assert api.fire("forgetful", idempotencyKey="k")["id"] == first["id"]
    wait_for(lambda: not api.runs("forgetful"))
    again = api.post("/api/triggers/forgetful/execute", {"idempotency_key": "k", "wait": True})
    assert (again["duplicate"], again["run"]["id"], again["run"]["status"]) == (
        True,
        first["id"],
        "completed",
    )


def test_a_paused_webhook_keeps_its_payload_for_a_replay_with_todays_definition(api):
    secret = api.post("/api/triggers", {"slug": "paused", "type": "webhook"})["secret"]
    api.post("/api/triggers/paused/pause")
    answer = api.deliver("paused", {"n": 7}, {"X-Kind": "push"}, secret).json()
    assert (answer["status"], answer["reason"]) == ("skipped", "paused")
    api.call("PATCH", "/api/triggers/paused", {"prompt": "{{ source }} {{ body.n }} {{ headers.x_kind }}"})
    replay = api.post(f"/api/runs/{answer['run_id']}/replay")["run"]
    assert api.ended(replay["id"])["summary"] == "replay 7 push"


def test_a_log_can_be_followed_from_before_the_run_starts_to_its_end(api):
    api.post("/api/triggers", {"slug": "single", "agent": "held", "concurrency_limit": 1})
    first, second = api.fire("single")["id"], api.fire("single")["id"]
    with api.api.stream("GET", f"/api/runs/{second}/log?follow=true") as answer:
        lines = answer.iter_lines()
        assert api.post(f"/api/runs/{first}/cancel")["run"]["status"] == "cancelled"
        assert next(lines) == "started"
        (api.folder / f"go-{second}").touch()
        assert list(lines) == ["done"]
    assert api.api.get(f"/api/runs/{second}/log?offset=8&follow=true").text == "done\n"


def test_run_pages_stay_right_while_runs_are_added_and_can_be_filtered(api):
    api.post("/api/triggers", {"slug": "paged"})
    runs = [api.fire("paged", wait=True) for _ in range(5)]
    seen, token = [], ""
    while token is not None:
        page = api.get("/api/triggers/paged/runs", page_size=2, page_token=token)
        seen, token = seen + [run["id"] for run in page["runs"]], page["next_page_token"]
        api.fire("paged", wait=True)
    assert seen == [run["id"] for run in reversed(runs)]
    assert len(api.runs("paged", status="failed,Completed", source="Manual,cron", since="1h")) == 8
    assert api.runs("paged", since=runs[3]["created_at"])[0]["id"] == runs[3]["id"]
    assert api.runs("paged", status="failed") == api.runs("paged", source="cron") == []


@pytest.mark.parametrize(
    ("method", "path", "options", "error"),
    [
        (
            "GET",
            "/api/runs?status=complete",
            {},
            "400 INVALID_REQUEST: status: 'complete' is not a run's status. Did",
        ),
        ("GET", "/api/runs?source=pigeon", {}, "400 INVALID_REQUEST: source"),
        ("GET", "/api/runs?since=lately", {}, "400 INVALID_REQUEST: since"),
        ("GET", "/api/runs/x", {}, "400 INVALID_REQUEST: run_id"),
        ("GET", f"/api/runs/{'9' * 30}", {}, "400 INVALID_REQUEST: run_id"),
        ("GET", "/api/runs/999999?wait=true", {}, "404 NOT_FOUND"),
        ("GET", "/api/runs/1/log?offset=-1", {}, "400 INVALID_REQUEST: offset"),
        (
            "POST",
            "/api/triggers/held/execute?wait=true",
            {},
            "400 INVALID_REQUEST: 'wait' is not known in this query",
        ),
        ("GET", "/api/nothing", {}, "404 NOT_FOUND"),
        ("DELETE", "/api/runs", {}, "405 METHOD_NOT_ALLOWED"),
        ("POST", "/api/triggers/held/execute", {"body": {"wait": "soon"}}, "400 INVALID_REQUEST: wait"),
        ("POST", "/api/triggers/held/execute", {"body": {"mesage": ""}}, "400 INVALID_REQUEST: 'mesage'"),
        (
            "POST",
            "/api/triggers/held/execute",
            {"body": {"parent_id": 999999}},
            "400 INVALID_REQUEST: parent_id",
        ),
        (
            "POST",
            "/api/triggers/held/execute",
            {"content": b"{"},
            "400 INVALID_REQUEST: body: not valid JSON",
        ),
        (
            "POST",
            "/api/triggers/held/execute",
            {"content": b"[" * 10**5},
            "400 INVALID_REQUEST: body: nested",
        ),
        ("POST", "/api/triggers/held/execute", {"content": b" " * 2**22}, "413"),
        ("POST", "/api/triggers/held/execute", {"content": [b" " * 2**16] * 40}, "413"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_request_names_what_is_wrong(refused, method, path, options, error):
    assert refused(method, path, **options).startswith(error)


def test_events_tell_the_story_of_a_trigger_and_its_runs(api):
    with api.api.stream("GET", "/api/events") as answer:
        lines = answer.iter_lines()
        assert (answer.headers["Content-Type"], next(lines)) == ("text/event-stream", ": subscribed")
        secret = api.post("/api/triggers", {"slug": "story", "type": "webhook"})["secret"]
        api.deliver("story", secret="wrong")
        for body in ({"n": 1}, {"n": "x" * 10_000}):
            api.ended(api.deliver("story", body, secret=secret).json()["run_id"])
        api.post("/api/reload")
        events = []
        while not events or events[-1]["type"] != "config.reloaded":
            if (line := next(lines)).startswith("data:"):
                events.append(json.loads(line[5:]))
    story = [event for event in events if event.get("trigger") == "story"]
    kinds = ["trigger.changed", "trigger.rejected", *["trigger.fired", "run.started", "run.finished"] * 2]
    assert [event["type"] for event in story] == kinds
    assert (story[2]["agent"], story[2]["input"], "input" in story[5]) == ("default", {"n": 1}, False)


def test_the_timeline_merges_runs_that_lie_close_together(api):
    api.post("/api/triggers", {"slug": "lane", "cron": "* * * * * *", "enabled": False})
    for _ in range(3):
        api.fire("lane", wait=True)
    api.post("/api/triggers", {"slug": "dense", "cron": "0 * * * * *"})
    lane, dense = api.get("/api/timeline", triggers="lane,dense", buckets=24)["lanes"]
    assert (sum(mark["count"] for mark in lane["marks"]), lane["slots"]) == (3, [])
    assert len(lane["marks"]) <= 2 and len(dense["slots"]) == 24
