import hashlib

import pytest

from tests.harness import wait_for
from triggerd.engine.triggers.edits import KEYS
from triggerd.model.wire import TriggerJson

YEARLY = "0 0 1 1 *"


def create(api, slug, **keys):
    return api.post("/api/triggers", {"slug": slug, **keys})["trigger"]


def patch(api, slug, body, **query):
    return api.call("PATCH", f"/api/triggers/{slug}", body, **query)["trigger"]


def test_the_answers_type_has_every_key_but_the_hash():
    assert KEYS - TriggerJson.__annotations__.keys() == {"secret_hash"}


def test_other_spellings_are_taken_and_never_written_back(api):
    body = {
        "displayName": "Poll",
        "intervalMs": 5_400_000,
        "instructions": "go",
        "userId": "u",
        "kind": "text",
    }
    answer = api.api.post("/api/triggers", json=body)
    trigger = answer.json()["trigger"]
    assert (answer.status_code, len(trigger["slug"]), trigger["defined_in"]) == (201, 24, "api")
    assert [trigger[key] for key in ("name", "interval", "prompt", "created_by")] == [
        "Poll",
        "1h30m",
        "go",
        "u",
    ]
    assert not body.keys() & trigger.keys()


@pytest.mark.parametrize(
    ("body", "error"),
    [
        ({"slug": "in-file"}, "409 TRIGGER_EXISTS: slug"),
        ({"slug": "broken"}, "409 TRIGGER_EXISTS: slug"),
        ({"slug": "health"}, "400 INVALID_REQUEST: slug"),
        ({"cron": "0 25 * * *"}, "400 INVALID_REQUEST: cron"),
        ({"promt": "x"}, "400 INVALID_REQUEST: promt"),
        ({"agent": "nobody"}, "400 INVALID_REQUEST: agent"),
        ({"on_failure": "nowhere"}, "400 INVALID_REQUEST: on_failure"),
        ({"at": "2020-01-01T00:00:00Z"}, "400 INVALID_REQUEST: at"),
        ({"command": "id"}, "403 PERMISSION_DENIED: command"),
        ({"gate": "id"}, "403 PERMISSION_DENIED: gate"),
        ({"secretFile": "x"}, "403 PERMISSION_DENIED: secret_file"),
        ([], "400 INVALID_REQUEST: body"),
    ],
)
def test_a_refusal_names_the_field(refused, body, error):
    assert refused("POST", "/api/triggers", body).startswith(error)


def test_a_schedule_without_a_slug_is_made_only_once_for_its_creator(api, refused):
    body = {"cron": YEARLY, "prompt": "p", "created_by": "twin"}
    slug = api.post("/api/triggers", body)["trigger"]["slug"]
    assert refused("POST", "/api/triggers", body | {"cron": "0  0 1 1 *"}).startswith(
        f"409 TRIGGER_EXISTS: '{slug}'"
    )
    for change in ({"created_by": "else"}, {"timezone": "Asia/Tokyo"}, {"input": 1}, {"agent": "other"}):
        api.post("/api/triggers", body | change)
    api.call("DELETE", f"/api/triggers/{slug}")
    api.post("/api/triggers", body)


def test_an_update_keeps_what_is_not_given_and_null_resets(api, refused):
    create(api, "edit", cron=YEARLY, prompt="p", retries=2, labels=["a"])
    trigger = patch(api, "edit", {"prompt": "q", "retries": None})
    assert [trigger[key] for key in ("cron", "prompt", "retries", "labels")] == [YEARLY, "q", 0, ["a"]]
    trigger = patch(api, "edit", {"name": "N", "prompt": "ignored"}, update_mask="display_name,labels")
    assert [trigger[key] for key in ("name", "prompt", "labels")] == ["N", "q", []]
    assert "Did you mean 'prompt'" in refused("PATCH", "/api/triggers/edit?update_mask=promt", {})
    assert refused("PUT", "/api/triggers/edit", {"slug": "else"}).startswith("400 INVALID_REQUEST: slug")
    assert refused("PUT", "/api/triggers/edit", {"cron": "x"}).startswith("400 INVALID_REQUEST: cron")
    assert api.trigger("edit") == trigger


def test_one_way_of_saying_when_replaces_another(api):
    create(api, "when", cron=YEARLY)
    trigger = patch(api, "when", {"interval": "1h"})
    assert (trigger["type"], "cron" in trigger) == ("interval", False)
    trigger = patch(api, "when", {"type": "webhook"})
    assert (trigger["pending"], "interval" in trigger, trigger["next_run_at"]) == (True, False, None)


def test_a_key_that_does_nothing_is_pointed_out_and_status_cannot_be_set(api, refused):
    assert create(api, "needless", jitter="1m")["warnings"][0].startswith("jitter")
    assert "jitter" in api.ctl("update", "needless", "--name", "N").stderr
    assert "pause and resume" in refused("PATCH", "/api/triggers/needless", {"status": "paused"})


def test_an_answer_can_be_edited_and_sent_back_without_pinning_its_defaults(api):
    shown = create(api, "echo", type="webhook")
    trigger = api.call("PUT", "/api/triggers/echo", shown | {"prompt": "p"})["trigger"]
    assert trigger == shown | {"prompt": "p", "updated_at": trigger["updated_at"]}


@pytest.mark.parametrize(
    ("method", "path"), [("PATCH", ""), ("PUT", ""), ("DELETE", ""), ("POST", "/secret")]
)
def test_a_files_trigger_is_changed_only_in_its_file(api, refused, method, path):
    error = refused(method, f"/api/triggers/in-file{path}", {})
    assert error.startswith("409 DEFINED_IN_FILE") and str(api.config) in error


def test_delete_keeps_history_restore_brings_it_back_and_purge_frees_the_slug(api, refused):
    create(api, "life", cron=YEARLY)
    run = api.fire("life", wait=True, message="hello")
    for _ in range(2):
        assert api.call("DELETE", "/api/triggers/life") == {"ok": True}
    assert (api.trigger("life")["status"], api.trigger("life")["next_run_at"]) == ("deleted", None)
    assert [each["id"] for each in api.runs("life")] == [run["id"]]
    for shown, query in [(0, {}), (1, {"show_deleted": "yes"})]:
        assert len(api.get("/api/triggers", filter="slug = 'life'", **query)["triggers"]) == shown
    assert refused("POST", "/api/triggers/life/execute").startswith("404")
    assert "deleted trigger" in refused("POST", "/api/triggers", {"slug": "life"})

    restored = api.post("/api/triggers/life/restore")["trigger"]
    assert (restored["status"], restored["run_count"], restored["next_run_at"][4:]) == (
        "active",
        1,
        "-01-01T00:00:00Z",
    )

    api.call("DELETE", "/api/triggers/life", purge="true")
    for path in ("/api/triggers/life", "/api/triggers/life/runs", f"/api/runs/{run['id']}/log"):
        assert refused("GET", path).startswith("404 NOT_FOUND")
    assert create(api, "life")["run_count"] == 0


@pytest.mark.parametrize("auth", ["hmac", "token"])
def test_a_minted_secret_works_is_shown_once_and_can_be_rotated(api, auth):
    slug = f"hook-{auth}"

    def deliver(secret):
        return api.deliver(slug, {}, {"Authorization": f"Bearer {secret}"} if auth == "token" else {}, secret)

    first = api.post("/api/triggers", {"slug": slug, "auth": auth})["secret"]
    run = api.ended(deliver(first).json()["run_id"])
    second = api.post(f"/api/triggers/{slug}/secret")["secret"]
    assert [deliver(secret).status_code for secret in (first, second)] == [401, 202]
    paths = [
        "/api/triggers",
        f"/api/runs/{run['id']}",
        "/api/export",
        "/api/status",
        "/api/doctor",
        "/metrics",
    ]
    everything = api.log + "".join(api.api.get(path).text for path in paths)
    assert first not in everything and second not in everything
    stored = b"".join(path.read_bytes() for path in api.state_dir.glob("triggerd.db*"))
    assert (second.encode() in stored) == (auth == "hmac")


def test_a_wrong_slug_gets_a_suggestion_and_a_broken_one_its_error(refused):
    assert "Did you mean 'in-file'?" in refused("GET", "/api/triggers/infile")
    assert "did not load" in refused("POST", "/api/triggers/broken/pause")


def slugs(api, **query):
    page = api.get("/api/triggers", **query)
    return [trigger["slug"] for trigger in page["triggers"]], page["next_page_token"]


@pytest.mark.parametrize(
    ("order", "expected"), [("", "bdfgh"), ("name desc", "hfdba"), ("created_at desc", "hfdb")]
)
def test_pages_stay_right_while_triggers_are_added(api, order, expected):
    group = f"page{len(order)}"
    for letter in "bdfh":
        create(api, f"{group}-{letter}", labels=[group])
    query = {"filter": f'labels:"{group}"', "order_by": order, "page_size": 2}
    seen, token = slugs(api, **query)
    for letter in "ag":
        create(api, f"{group}-{letter}", labels=[group])
    while token:
        more, token = slugs(api, **query, page_token=token)
        seen += more
    assert "".join(slug[-1] for slug in seen) == expected


def test_a_filter_sees_state_and_other_spellings(api):
    create(api, "find-me", name="Needle", labels=["services/gateway"])
    api.post("/api/triggers/find-me/pause")
    wanted = "status = 'paused' AND display_name LIKE 'need%' AND associated_resources:\"services/gateway\""
    assert slugs(api, filter=wanted) == (["find-me"], None)


@pytest.mark.parametrize(
    "query",
    [
        "filter=statsu = 1",
        "filter=(",
        "order_by=prompt",
        "order_by=name up",
        "page_size=0",
        "page_size=x",
        "page_token=junk",
        "page_token=WyJydW5zIixbMV1d",
        "show_deleted=maybe",
        "colour=red",
    ],
)
def test_a_bad_query_names_its_parameter(refused, query):
    error = refused("GET", f"/api/triggers?{query}")
    assert error.startswith("400 INVALID_REQUEST") and query.partition("=")[0] in error


def test_next_lists_a_schedules_slots_in_its_zone(api, refused):
    create(api, "zoned", cron="30 2 * * *", timezone="Europe/Berlin")
    answer = api.get("/api/triggers/zoned/next", after="2027-03-27T12:00:00", count=2)
    assert answer == {"next": ["2027-03-28T01:00:00Z", "2027-03-29T00:30:00Z"]}
    assert refused("GET", "/api/triggers/in-file/next").startswith("400")


def test_next_and_the_timeline_agree_with_a_jittered_triggers_due_time(api):
    due = create(api, "jittered", interval="6h", jitter="1h")["next_run_at"]
    slots = api.get("/api/triggers/jittered/next", count=3)["next"]
    [lane] = api.get("/api/timeline", triggers="jittered")["lanes"]
    assert (slots[0], lane["slots"][:3]) == (due, slots)


def test_a_one_shot_for_this_very_moment_still_fires(api):
    create(api, "now", at=api.get("/api/status")["now"])
    assert api.wait_runs("now")[0]["status"] == "completed"
    assert wait_for(lambda: api.trigger("now")["status"] == "finished")


def test_the_limit_for_a_creator_has_no_way_round_it(daemon):
    daemon.start('[agents.default]\ncommand = "cat"', max_triggers_per_creator=2)

    def code(method, path, body=None):
        return daemon.api.request(method, f"/api/triggers{path}", json=body).status_code

    assert [code("POST", "", {"slug": slug}) for slug in "abc"] == [201, 201, 429]
    assert [code("POST", "/a/pause"), code("POST", "", {"slug": "c"})] == [200, 429]
    assert [code("DELETE", "/a"), code("POST", "", {"slug": "c"}), code("POST", "/a/restore")] == [
        200,
        201,
        429,
    ]
    assert [code("POST", "", {"slug": "d", "user_id": "u"}), code("PATCH", "/d", {"user_id": "api"})] == [
        201,
        429,
    ]
    assert [code("POST", "", {"slug": "e", "enabled": False}), code("PATCH", "/e", {"enabled": True})] == [
        201,
        429,
    ]


def test_api_triggers_survive_a_crash_and_give_way_to_files_and_to_the_config(daemon):
    agent = '[agents.default]\ncommand = "cat"\n'
    daemon.start(agent, allow_api_commands=True)
    shown = create(daemon, "mine", command="echo $WORD", env={"WORD": "hidden"})
    assert shown["env"] == ["WORD"]
    create(daemon, "shadowed", prompt="from the API")
    daemon.kill()

    daemon.start(agent + '[[triggers]]\nslug = "shadowed"\nprompt = "from the file"\non_failure = "mine"')
    assert daemon.trigger("mine") == shown
    assert [daemon.fire(slug, wait=True)["summary"] for slug in ("mine", "shadowed")] == [
        "hidden",
        "from the file",
    ]
    assert [(e["file"], e["slug"]) for e in daemon.get("/api/triggers")["errors"]] == [("api", "shadowed")]

    changes = daemon.reload(agent, allow_api_commands=False)
    assert (changes["changed"], changes["removed"]) == (["shadowed"], ["mine"])
    assert daemon.fire("shadowed", wait=True)["summary"] == "from the API"
    assert "allow_api_commands" in daemon.trigger("mine")["status_reason"]
    assert patch(daemon, "mine", {"agent": "default", "env": None})["status"] == "active"


def test_a_new_way_to_give_the_secret_ends_the_old_one(api):
    def accepted(token):
        return api.public.post("/hooks/switch", headers={"Authorization": f"Bearer {token}"}).is_success

    minted = api.post("/api/triggers", {"slug": "switch", "auth": "token"})["secret"]
    patch(api, "switch", {"secret_hash": hashlib.sha256(b"mine").hexdigest()})
    assert [accepted(minted), accepted("mine")] == [False, True]
    again = api.post("/api/triggers/switch/secret")["secret"]
    assert [accepted(minted), accepted("mine"), accepted(again)] == [False, False, True]


@pytest.mark.parametrize(
    "body",
    [
        {"prompt": "new", "timeout": "1m", "update_mask": "prompt"},
        {"instructions": "new", "timeout": "1m", "updateMask": ["instructions"]},
        {"trigger": {"prompt": "new", "timeout": "1m"}, "update_mask": {"paths": ["trigger.prompt"]}},
    ],
)
def test_the_mask_may_be_in_the_body(api, refused, body):
    slug = api.post("/api/triggers", {"prompt": "old"})["trigger"]["slug"]
    changed = patch(api, slug, body)
    assert (changed["prompt"], changed.get("timeout")) == ("new", None)
    assert "given twice" in refused("PATCH", f"/api/triggers/{slug}?update_mask=timeout", body)


def test_a_listing_takes_the_spellings_of_hosted_platforms(api, refused):
    for slug in ("hosted-1", "hosted-2"):
        api.post(
            "/api/triggers", {"id": slug, "agent": "agents/other", "create_time": "2020-01-01T00:00:00Z"}
        )
    patch(api, "hosted-1", {"prompt": "later"})
    for order, first in [("create_time desc", "hosted-2"), ("updateTime desc", "hosted-1")]:
        page = api.get("/api/triggers", filter="id GLOB 'hosted-*'", order_by=order, limit=1)
        assert [(found["slug"], found["agent"]) for found in page["triggers"]] == [(first, "other")]
        assert page["next_page_token"]
    assert "page_size" in refused("GET", "/api/runs?limit=1&page_size=2")


def test_a_trigger_with_no_slug_or_name_is_named_by_its_prompt_or_else_its_schedule(api):
    made = api.post("/api/triggers", {"cron": "0 9 * * mon"})["trigger"]
    assert made["name"] == "Mondays at 09:00"
    assert patch(api, made["slug"], made | {"prompt": "{{ input }}\n# Water  the plants\nAll."})["name"] == (
        "Water the plants"
    )
    assert "Water the plants" in api.ctl("list", "--filter", f"slug = '{made['slug']}'").stdout
    assert patch(api, made["slug"], {"name": "Plants"})["name"] == "Plants"
