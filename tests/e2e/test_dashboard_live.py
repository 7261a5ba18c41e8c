"""The dashboard while the daemon changes, stops and is busy."""

import socket

import pytest
from playwright.sync_api import expect

from tests.e2e.chromium import API, Visitor, button, launched, panel, row, run_status
from tests.harness import embedded_only

JOB = '[[triggers]]\nslug = "job"\ncommand = "echo attempt $TRIGGERD_ATTEMPT; sleep 600"\n'


@pytest.fixture(scope="module")
def browser():
    with launched() as browser:
        yield browser


@pytest.fixture
def visitor(browser, daemon):
    with Visitor(browser) as visitor:
        yield visitor


@embedded_only
def test_the_page_says_that_the_daemon_is_gone_and_catches_up_when_it_is_back(daemon, visitor):
    visitor.expects_failed_requests = True
    # Bound but not listening, so that nobody else is given the port while the daemon is down.
    with socket.socket() as held:
        held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        held.bind(("127.0.0.1", 0))
        api = API.replace(":0", f":{held.getsockname()[1]}")
        daemon.start(f'{api}{JOB}retries = 1\nretry_delay = "1ms"')
        page = visitor.sign_in(daemon, f"/runs/{daemon.fire('job')['id']}")
        expect(page.locator(".log")).to_have_text("attempt 1")

        daemon.kill()
        expect(page.get_by_role("alert")).to_contain_text("The daemon is unreachable")
        expect(page.locator(".log")).to_have_text("attempt 1")
        button(page, "Cancel").click()
        button(page, "Cancel run").click()
        expect(page.get_by_role("dialog")).to_contain_text("The daemon did not answer")
        button(page, "Leave it").click()

        daemon.start()
        expect(page.locator(".stream")).to_have_text("Live")
        expect(page.get_by_role("alert")).to_be_empty()
        expect(panel(page, "Attempts").locator(".status")).to_have_text(["Interrupted", "Running"])
        expect(page.locator(".log")).to_have_text("attempt 1\n--- attempt 2 ---\nattempt 2")

        expect(visitor.go("/").locator(".figure").first).to_have_text("Healthy")
        daemon.stop()
        expect(page.locator(".figure").first).to_have_text("Unreachable")


def test_the_page_follows_a_run_across_a_restart_and_says_when_the_runner_is_gone(daemon, visitor):
    visitor.expects_failed_requests = True
    job = JOB.replace("sleep 600", "until [ -e go ]; do sleep 0.05; done; echo later; sleep 600")
    with socket.socket() as held:
        held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        held.bind(("127.0.0.1", 0))
        daemon.configure(API.replace(":0", f":{held.getsockname()[1]}") + job)
        daemon.start_runner()
        page = visitor.sign_in(daemon.start(), f"/runs/{daemon.fire('job')['id']}")
        expect(page.locator(".log")).to_have_text("attempt 1")
        daemon.kill()
        (daemon.folder / "go").touch()
        daemon.start()
        expect(page.locator(".log")).to_have_text("attempt 1\nlater")

        expect(visitor.go("/").locator(".figure").first).to_have_text("Healthy")
        daemon.stop_runner()
        expect(page.get_by_role("alert")).to_contain_text("No runner takes new runs")
        daemon.start_runner()
        expect(page.locator(".figure").first).to_have_text("Healthy")


def test_the_page_follows_reloads_and_says_when_triggers_are_switched_off(daemon, visitor):
    visitor.expects_failed_requests = True
    page = visitor.sign_in(daemon.start(API))
    expect(page.get_by_text("No triggers yet")).to_be_visible()
    daemon.reload(API + JOB)
    expect(row(page, "job")).to_be_visible()
    run_id = daemon.fire("job")["id"]
    expect(row(page, "job").locator(".badge")).to_have_text("Running")

    daemon.reload(API + JOB, enabled=False)
    expect(page.get_by_role("alert")).to_contain_text("Triggers are switched off")
    page.get_by_role("link", name="Past runs").click()
    page.get_by_role("link", name="job", exact=True).click()
    expect(page).to_have_title("job · triggerd")
    expect(row(page, f"#{run_id}")).to_be_visible()

    daemon.reload(API, enabled=True)
    expect(page.get_by_role("alert")).to_be_empty()
    expect(page.get_by_text("no longer defined")).to_be_visible()
    expect(row(page, f"#{run_id}")).to_be_visible()


def test_many_triggers_are_paged_and_searched_and_a_burst_costs_few_requests(daemon, visitor):
    many = "".join(f'[[triggers]]\nslug = "t{number:04}"\ncommand = "true"\n' for number in range(300))
    rows = """
[connections.logs]
type = "rows"
secret_env = "HOOK_SECRET"

[[triggers]]
slug = "a-flood"
type = "row"
table_name = "flood"
cooldown = 0
debounce = "1h"
debounce_key = "{{ row.n }}"
command = "true"
"""
    page = visitor.sign_in(daemon.start(API + many + rows))
    names = page.locator(".row-link")
    expect(names).to_have_count(50)

    visitor.requests.clear()
    lines = "".join(f'{{"n": {number}}}\n' for number in range(2000))
    assert daemon.api.post("/api/rows?table=flood", content=lines).is_success
    expect(row(page, "a-flood").locator(".badge")).to_have_text("2,000 queued")
    assert len(visitor.requests) < 100

    button(page, "Next").click()
    expect(names.first).to_have_text("t0049")
    page.reload()
    names.last.click()
    expect(page).to_have_title("t0098 · triggerd")
    page.go_back()
    expect(names.last).to_be_in_viewport()
    button(page, "Previous").click()
    expect(names.first).to_have_text("a-flood")
    page.get_by_role("searchbox").fill("t0299")
    expect(names).to_have_text(["t0299"])


def set_hidden(page, hidden):
    """A headless browser has every tab in view."""
    page.evaluate(
        """hidden => {
            Object.defineProperty(document, "hidden", {value: hidden, configurable: true});
            document.dispatchEvent(new Event("visibilitychange"));
        }""",
        hidden,
    )


def test_many_tabs_do_not_use_up_the_browsers_six_connections(daemon, visitor):
    run_id = daemon.start(API + JOB).fire("job")["id"]
    tabs = [visitor.sign_in(daemon, f"/runs/{run_id}")]
    for number in range(6):
        expect(tabs[-1].locator(".log")).to_have_text("attempt 1")
        if number < 3:
            set_hidden(tabs[-1], True)
        tabs.append(visitor.new_tab(f"/runs/{run_id}"))

    button(tabs[-1], "Cancel").click()
    button(tabs[-1], "Cancel run").click()
    for tab in tabs[3:]:
        expect(run_status(tab)).to_have_text("Cancelled")
    set_hidden(tabs[0], False)
    expect(run_status(tabs[0])).to_have_text("Cancelled")
    expect(tabs[0].locator(".log")).to_have_text("attempt 1")

    button(tabs[0], "Sign out").click()
    expect(tabs[-1].get_by_text("triggerctl dashboard")).to_be_visible()


def test_a_trigger_turns_overdue_and_a_notifier_says_why_it_cannot_send(daemon, visitor):
    visitor.expects_failed_requests = True
    config = f'{API}[notifiers.ops]\nurl_env = "UNSET_URL"\n{JOB}'
    page = visitor.sign_in(daemon.start(config))
    expect(row(page, "job")).not_to_contain_text("Overdue")
    daemon.reload(f'{config}expect_every = "3s"')
    expect(row(page, "job")).to_contain_text("Overdue")
    expect(page.get_by_text("1 overdue trigger")).to_be_visible()
    button(panel(page, "Notifiers"), "Send a test: ops").click()
    expect(page.get_by_text("did not get through: the secret UNSET_URL is unset")).to_be_visible()
