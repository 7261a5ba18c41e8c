"""How the dashboard's files are served."""

import httpx
import pytest

from triggerd.api.dashboard.serving import STATIC


@pytest.fixture(scope="module")
def web(shared_daemon):
    shared_daemon.start('[api]\nlisten = "127.0.0.1:0"\n[[triggers]]\nslug = "job"\ncommand = "true"')
    with httpx.Client(base_url=shared_daemon.api_url, trust_env=False) as client:
        yield client


def test_every_file_is_served_without_a_token_and_with_the_policy(web):
    files = {f"/static/{path.relative_to(STATIC)}": path for path in STATIC.rglob("*") if path.is_file()}
    for url, path in (files | {"/": STATIC / "index.html"}).items():
        answer = web.get(url, follow_redirects=True)
        assert (answer.status_code, answer.content) == (200, path.read_bytes()), url
        policy = answer.headers["Content-Security-Policy"].split("; ")
        assert {"default-src 'none'", "frame-ancestors 'none'", "trusted-types 'none'"} <= set(policy)
        assert {source for rule in policy for source in rule.split()[1:]} == {"'none'", "'self'", "'script'"}
        assert answer.headers["Referrer-Policy"] == "no-referrer"
        assert answer.headers["X-Content-Type-Options"] == "nosniff"


def test_an_unchanged_file_is_not_sent_again(web):
    etag = web.get("/static/main.js").headers["ETag"]
    again = web.get("/static/main.js", headers={"If-None-Match": etag})
    assert (again.status_code, again.content) == (304, b"")
    assert web.get("/static/app.js", headers={"If-None-Match": etag}).status_code == 200


@pytest.mark.parametrize("path", ["/static/absent.js", "/static/css", "/static/%2e%2e/serving.py"])
def test_nothing_but_the_pages_files_is_served(web, path):
    answer = web.get(path)
    assert (answer.status_code, answer.json()["error"]["code"]) == (404, "NOT_FOUND")


def test_another_site_is_granted_nothing(web, shared_daemon):
    origin = {"Origin": "http://elsewhere.example"}
    asking = origin | {
        "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": "authorization",
    }
    preflight = web.options("/api/triggers/job/execute", headers=asking)
    assert not any(name.startswith("access-control-") for name in preflight.headers)
    assert "Set-Cookie" not in web.get("/").headers
    assert web.post("/api/triggers/job/execute", headers=origin).status_code == 401
    assert shared_daemon.runs("job") == []


def test_the_public_listener_does_not_serve_the_page(web, shared_daemon):
    assert shared_daemon.public.get("/").status_code == 404
    assert shared_daemon.public.get("/static/main.js").status_code == 404
