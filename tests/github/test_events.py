"""Reading deliveries, defusing a job's text, and the config's checks. No daemon."""

import json

import pytest

from tests.github.description import answer_for, check_request
from tests.github.stand_in import comment, payload, pull_request, written_by
from tests.harness import sample
from triggerd.config.loader import load_config
from triggerd.config.writing import shown_keys
from triggerd.ingress.github.events import concerns, is_automatic, is_insider, read_event
from triggerd.model.bodies.raw import RawBody
from triggerd.model.definitions.agent import Agent
from triggerd.model.definitions.config import Config
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.github import repository_at, server_of
from triggerd.outbound.github.markdown import MAX_BODY, body_of, without_mentions

SHA = "a" * 40
CONFIG = Config(path="", agents={"default": Agent(), "pusher": Agent(push=True)})


def read(name, body):
    value = RawBody.of(
        body if isinstance(body, bytes) else json.dumps(body).encode(), "application/json"
    ).value
    return read_event(name, value), value


def test_the_public_pull_request_and_push_are_read():
    event, body = read("pull_request", raw := sample("github-pull-request.json"))
    pull = json.loads(raw)["pull_request"]
    assert (event.number, event.title, event.sha) == (pull["number"], pull["title"], pull["head"]["sha"])
    assert (event.base_ref, event.url, event.author) == (pull["base"]["ref"], pull["html_url"], "Codertocat")
    assert is_insider(event, body) and not is_automatic(event, body)
    event, body = read("push", raw := sample("github-push.json"))
    assert (event.ref, event.repository) == (json.loads(raw)["ref"], "Codertocat/Hello-World")


@pytest.mark.parametrize("padding", ["", "x" * 2**20], ids=["small", "large"])
def test_each_kind_of_event_fills_the_same_fields(padding):
    review = pull_request(7, SHA, "submitted") | {"review": written_by("ada", body="Fine.", html_url="u")}
    push = payload(
        None, ref="refs/heads/x", after=SHA, before="0" * 40, head_commit={"message": "Add\n\nWhy"}
    )
    for name, body, expected in [
        ("pull_request", pull_request(7, SHA), (7, "Add a till", "It adds.", "refs/pull/7/head", SHA)),
        ("pull_request_review", review, (7, "Add a till", "Fine.", "refs/pull/7/head", SHA)),
        ("issue_comment", comment(3, "Hi"), (3, "The till is stuck", "Hi", "refs/heads/main", None)),
        ("push", push, (None, "Add", "Add\n\nWhy", "refs/heads/x", SHA)),
    ]:
        event, _ = read(name, body | {"padding": padding})
        assert (event.number, event.title, event.text, event.ref, event.sha) == expected
        assert (event.repository, event.author, event.base_ref) == ("acme/shop", "ada", "main")


@pytest.mark.parametrize(
    "body",
    [
        [],
        {},
        {"repository": {"full_name": "../.."}, "number": "7/x", "pull_request": {"head": {"sha": "-x"}}},
    ],
)
def test_what_is_not_a_name_a_number_or_a_commit_reaches_no_address(body):
    event, value = read("pull_request", body)
    assert (event.repository, event.number, event.sha, is_insider(event, value)) == (None, None, None, False)


@pytest.mark.parametrize(
    ("name", "body", "expected"),
    [
        ("issue_comment", comment(1, "Hi"), True),
        ("issue_comment", comment(1, "Hi", "bob") | {"issue": written_by("ada", number=1)}, False),
        ("issue_comment", comment(1, "Hi") | {"sender": {"login": "bob"}}, False),
        ("pull_request", pull_request(1, SHA, "synchronize", sender="bob"), False),
        ("pull_request", pull_request(1, SHA, "labeled", by="eve", sender="bob"), True),
        ("pull_request", pull_request(1, SHA, "labeled", by="eve"), False),
        ("push", payload(None, "bob"), True),
        ("watch", payload("started", "bob"), False),
    ],
)
def test_the_one_who_acted_is_judged(name, body, expected):
    assert is_insider(*read(name, body)) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("/fix", True),
        ("\r\n /Fix: it", True),
        ("/fixed", False),
        ("/fix-all", False),
        ("> /fix", False),
        (None, False),
    ],
)
def test_a_mention_is_the_first_word(text, expected):
    trigger = Trigger(slug="t", events=("issue_comment",), mention="/fix", repository="ACME/*")
    assert concerns(trigger, *read("issue_comment", comment(1, text)), CONFIG) == expected


def test_editing_or_deleting_a_request_does_not_make_it_again():
    def fires(action, before=None):
        body = comment(1, "/fix it") | {"action": action, "changes": {"body": {"from": before}}}
        trigger = Trigger(slug="t", events=("issue_comment",), mention="/fix")
        return concerns(trigger, *read("issue_comment", body), CONFIG)

    assert [fires("deleted"), fires("edited", "/fix ti"), fires("edited", "fix it")] == [False, False, True]


def test_our_own_commit_status_fires_nothing():
    statuses = [payload(None, sha=SHA, context=name) for name in ("triggerd/review", "ci/build")]
    assert [is_automatic(*read("status", body)) for body in statuses] == [True, False]


def test_a_runs_own_push_fires_only_triggers_that_do_not_push():
    push = read("push", payload(None, ref="refs/heads/triggerd/t/1"))
    fired = [
        concerns(Trigger(slug="t", events=("push",), agent=name), *push, CONFIG) for name in CONFIG.agents
    ]
    assert fired == [True, False]


@pytest.mark.parametrize(
    "text",
    [
        "@ada",
        "_@acme/ada_",
        "&#64;ada &#x40;ada &commat;ada <b>&#064ada</b>",
        "<div>\n```\n@ada\n```",
        "- a\n  ```\n```\n```\n```\n@ada",
        "```\n    ```\n```\n@ada",
        "```\r```\r@ada",
        "```a`\n@ada",
        "~~~\n```\n~~~\n@ada\n```",
    ],
)
def test_text_pings_nobody(text):
    defused = without_mentions(text)
    assert "&" not in defused and defused.count("@") == defused.count("@\u200b") > 0


def test_code_blocks_stay_as_they_are():
    assert without_mentions("```py\n@cache\n```\n@ada") == "```py\n@cache\n```\n@\u200bada"


@pytest.mark.parametrize("character", "@😀")
def test_a_long_text_is_cut_to_fit(character):
    body = body_of("head", character * 40_000)
    assert MAX_BODY - 2 <= len(body.encode("utf-16-le")) // 2 <= MAX_BODY and "cut short" in body


def test_addresses():
    apis = ("https://api.github.com", "https://api.acme.example/api/v3")
    assert list(map(server_of, apis)) == ["https://github.com", "https://api.acme.example"]
    for remote in ("git@example.com:acme/shop.git", "https://example.com/acme/shop/", "/srv/acme/shop.git"):
        assert repository_at(remote) == "acme/shop"


GH = 'connections.gh = { type = "github", secret_env = "S", token_env = "T" }\n'
ON_PUSH = 'triggers = [{ slug = "t", events = "push", command = "true"'
PUSHER = 'agents.default = { command = "true", workspace = "git", repository = ".", pull_request = true'


@pytest.mark.parametrize(
    ("toml", "said"),
    [
        (
            GH + 'triggers = [{ slug = "t", type = "github", command = "true" }]',
            "events: every github trigger",
        ),
        (GH + 'triggers = [{ slug = "t", events = "pull_requests", command = "true" }]', "'pull_request'?"),
        (GH + 'triggers = [{ slug = "t", events = "issues.open", command = "true" }]', "'opened'?"),
        (
            GH + 'triggers = [{ slug = "t", events = "push", mention = "/x", command = "true" }]',
            "only a comment",
        ),
        (GH + 'triggers = [{ slug = "t", command = "true", secrets = ["T"] }]', "which no job gets"),
        (
            GH + ON_PUSH + ', type = "github", secret_env = "X" }]',
            "does not apply to github triggers, only to webhook",
        ),
        (GH + ON_PUSH + ', rate_limit = "1/m" }]', "does not apply to github triggers, only to webhook"),
        (GH + ON_PUSH + ", reply = true }]", "no effect without an event about an issue"),
        (GH + ON_PUSH.replace("push", "issues") + ", commit_status = true }]", "an event about a commit"),
        (GH + ON_PUSH + ', approval_timeout = "1h", strangers = "skip" }]', "no effect without approval"),
        (GH.replace('token_env = "T"', 'recover = "a/b"'), "no effect without token_env"),
        (GH.replace(" }", ', recover = "a/*" }'), "neither a repository"),
        (GH.replace(" }", ', auth = "token" }'), "signs in its own way"),
        (PUSHER + " }", "no effect without push"),
        (PUSHER + ', push = true }\ntriggers = [{ slug = "t" }]', "needs a working github connection"),
    ],
)
def test_a_mistake_in_the_config_is_named(toml, said, tmp_path):
    (tmp_path / "c.toml").write_text(toml)
    config = load_config(tmp_path / "c.toml")
    [problem] = config.errors + config.warnings
    assert said in problem.message


def test_approval_timeout_holds_for_strangers(tmp_path):
    (tmp_path / "c.toml").write_text(GH + ON_PUSH + ', approval_timeout = "1h" }]')
    config = load_config(tmp_path / "c.toml")
    shown = shown_keys(config.triggers["t"])
    assert (shown["approval_timeout"], "auth" in shown, bool(config.warnings)) == ("1h", False, False)


def test_the_stand_in_is_held_to_the_description():
    with pytest.raises(Exception, match="'done' is not one of"):
        check_request("POST", f"/repos/a/b/statuses/{SHA}", {}, {"state": "done"})
    with pytest.raises(Exception, match="is not of type 'integer'"):
        answer_for("issues/create-comment", 201, {"id": "1"})
