import json

import pytest

from tests.harness import SECRET, sample, signature

CONFIG = """
[connections.ci]
type = "deploys"
secret_env = "HOOK_SECRET"

[connections.gitlab]
type = "deploys"
auth = "gitlab"
secret_env = "HOOK_SECRET"

[agents.default]
command = "cat"
"""
TRIGGERS = {
    "shop": ("ci", "acme/shop", "production", 'prompt = "{{ deploy.sha }} {{ deploy.ref }}"'),
    "shop-lab": ("gitlab", "acme/shop", "production", ""),
    "later": ("ci", "acme/later", "production", 'delay = "1h"'),
    "one-commit": ("ci", "acme/pinned", "production", 'sha = "ABCDEF012345"'),
    "github-sample": ("ci", "Codertocat/Hello-World", "production", ""),
    "gitlab-sample": ("gitlab", "root/test-deployment-webhooks", "staging", ""),
}
SHA = "abcdef0123456789" * 2 + "abcdef01"
STATUS_EVENT = {"X-GitHub-Event": "deployment_status"}


@pytest.fixture(scope="module")
def served(shared_daemon):
    triggers = [
        f'[[triggers]]\nslug = "{slug}"\ntype = "post_deploy"\nconnection = "{connection}"\n'
        f'repository = "{repository}"\nenvironment = "{environment}"\n{keys}\n'
        for slug, (connection, repository, environment, keys) in TRIGGERS.items()
    ]
    return shared_daemon.start(CONFIG + "".join(triggers))


def post(daemon, body, headers=None, connection="ci"):
    raw = body if isinstance(body, bytes) else json.dumps(body).encode()
    proof = {"X-Hub-Signature-256": signature(raw), "X-Gitlab-Token": SECRET}
    return daemon.public.post(f"/connections/{connection}", content=raw, headers=proof | (headers or {}))


def run_of(daemon, answer):
    assert answer.status_code == 202, answer.text
    [run_id] = answer.json()["run_ids"]
    return daemon.run(run_id)


def github(state="success", **status):
    return {
        "deployment_status": {"state": state, **status},
        "deployment": {"sha": SHA, "ref": "main", "environment": "production"},
        "repository": {"full_name": "Acme/Shop"},
    }


def gitlab(**fields):
    project = {"path_with_namespace": "acme/shop"}
    return {
        "object_kind": "deployment",
        "status": "success",
        "environment": "production",
        "project": project,
        "short_sha": SHA[:8],
        "commit_url": None,
    } | fields


def test_githubs_successful_deploy_fires_the_triggers_of_its_connection(served):
    run = served.ended(run_of(served, post(served, github(), STATUS_EVENT))["id"])
    assert (run["trigger"], run["source"], run["prompt"]) == ("shop", "post_deploy", f"{SHA} main")


def test_gitlabs_deploy_gives_the_full_commit_where_it_can(served):
    full = gitlab(commit_url=f"https://gitlab.example/acme/shop/-/commit/{SHA}")
    shas = [
        run_of(served, post(served, body, connection="gitlab"))["input"]["sha"] for body in (full, gitlab())
    ]
    assert shas == [SHA, SHA[:8]]


@pytest.mark.parametrize(
    ("name", "connection", "sha"),
    [("github-deployment-status.json", "ci", "f95f852b"), ("gitlab-deployment.json", "gitlab", "279484c09f")],
)
def test_the_providers_own_payloads_fire_once(served, name, connection, sha):
    assert run_of(served, post(served, sample(name), connection=connection))["input"]["sha"].startswith(sha)
    assert post(served, sample(name), connection=connection).json()["status"] == "duplicate"


def test_a_resend_fires_nothing_but_a_new_deploy_of_the_same_commit_does(served):
    body = {"repository": "acme/shop", "environment": "production", "sha": SHA}
    answers = [post(served, body, {"Idempotency-Key": key}) for key in ("job-1", "job-1", "job-2")]
    assert [answer.status_code for answer in answers] == [202, 200, 202]


@pytest.mark.parametrize(
    ("body", "headers"),
    [
        (github("failure"), STATUS_EVENT),
        (github(environment="staging"), STATUS_EVENT),
        (gitlab(status="running"), {}),
        ({"zen": "z", "repository": {"full_name": "acme/shop"}}, {"X-GitHub-Event": "ping"}),
        ({"object_kind": "push", "sha": SHA}, {}),
        *(
            ({"repository": "acme/shop", "environment": "production", "sha": SHA, "status": status}, {})
            for status in ("failed", False, 1, "", {"ok": False}, None)
        ),
    ],
)
def test_other_states_places_and_events_are_acknowledged_and_ignored(served, body, headers):
    answer = post(served, body, headers)
    assert (answer.status_code, answer.json()) == (200, {"status": "ignored", "matched": 0, "run_ids": []})


def test_an_incomplete_deploy_is_told_what_it_lacks_and_the_connection_shows_it(served):
    answer = post(served, {"repository": "acme/shop", "sha": SHA})
    assert (answer.status_code, "no environment" in answer.text) == (400, True)
    [shown] = [each for each in served.get("/api/status")["connections"] if each["name"] == "ci"]
    assert shown["rejected"] >= 1
    assert "no environment" in shown["last_error"]


def test_a_connection_authenticates_like_a_webhook(served):
    assert post(served, github(), {"X-Hub-Signature-256": signature(b"other")}).status_code == 401
    assert post(served, github(), connection="absent").status_code == 404
    assert post(served, github(), connection="ci/tables/x").status_code == 404


def test_a_delay_leaves_the_run_waiting(served):
    run = run_of(served, post(served, {"repository": "acme/later", "environment": "production", "sha": SHA}))
    assert (run["status"], run["not_before"] > run["created_at"]) == ("queued", True)


def test_a_trigger_that_waits_for_a_commit_fires_once_by_a_prefix_either_way(served):
    def deploy(sha):
        return post(served, {"repository": "acme/pinned", "environment": "production", "sha": sha}).json()

    assert [deploy(sha)["matched"] for sha in ("abcdef9", SHA[:7], SHA)] == [0, 1, 1]
    assert len([run for run in served.runs("one-commit") if run["status"] != "skipped"]) == 1
    assert served.trigger("one-commit")["status"] == "finished"


def test_a_local_deploy_reaches_every_connection_unless_it_names_one(served):
    body = {"repository": "acme/shop", "environment": "production", "sha": SHA}
    assert [run["trigger"] for run in served.post("/api/deploys", body)["runs"]] == ["shop", "shop-lab"]
    assert served.post("/api/deploys", body | {"connection": "gitlab"})["matched"] == 1
    assert (
        "Did you mean 'gitlab'" in served.api.post("/api/deploys", json=body | {"connection": "gitlb"}).text
    )
