"""The dashboard's views, in a real browser."""

import json
import re

import pytest
from playwright.sync_api import expect

from tests.e2e.chromium import API, Visitor, button, launched, panel, row, run_status
from tests.runner.replay import printed

MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"
CONFIG = f"""{API}
[[triggers]]
slug = "talker"
command = 'cat; echo; until [ -e go ]; do sleep 0.05; done; echo second line; sleep 600'

[[triggers]]
slug = "nightly"
cron = "30 2 1 1 *"
timezone = "Europe/Berlin"
command = "true"

[[triggers]]
slug = "hourly"
interval = "1h"
description = "it's 100% fine"
command = "true"

[[triggers]]
slug = "boxed"
command = "true"
sandbox = {{ network = ["example.com"] }}

[[triggers]]
slug = "markup"
name = "{MARKUP}"
description = "{MARKUP}"
labels = ["{MARKUP}"]
secret_env = "HOOK_SECRET"
filter = "body.wanted"
prompt = "{{{{ body.text }}}}"
command = "cat"

[[triggers]]
slug = "guarded"
secret_env = "HOOK_SECRET"
approval = true
command = ["echo", "{{{{ body.ref }}}}"]

[[triggers]]
slug = "parent"
handler = "agent.py:work"

[[triggers]]
slug = "priced"
command = '''echo '{{"cost_usd": 0.25}}' > "$TRIGGERD_RESULT"; ! grep -q fail'''

[[triggers]]
slug = "echo"
conversation = "{{{{ input.thread }}}}"
command = "cat"

[[triggers]]
slug = "loud"
command = "until [ -e shout ]; do sleep 0.05; done; seq -f 'line %.0f of a log that goes on and on' 250000"

[[triggers]]
slug = "broken"
cron = "61 * * * *"
command = "true"
"""
HANDLER = """
def work(input, ctx):
    ctx.step("look", path="README")
    ctx.invoke("echo", {})
    return {"summary": "all done", "output": {"verdict": "fine"}}
"""


@pytest.fixture(scope="module")
def browser():
    with launched() as browser:
        yield browser


@pytest.fixture(scope="module")
def daemon(browser, shared_daemon):
    (shared_daemon.folder / "agent.py").write_text(HANDLER)
    return shared_daemon.start(CONFIG)


@pytest.fixture
def visitor(browser):
    with Visitor(browser) as visitor:
        yield visitor


def finished(daemon, slug, **body):
    return daemon.fire(slug, wait=True, **body)["id"]


def test_the_link_signs_in_and_its_token_travels_only_in_a_header(daemon, visitor):
    link, page = json.loads(daemon.ctl("dashboard", "--json").stdout)["url"], visitor.page
    token = link.partition("#token=")[2]
    page.goto(link)
    expect(row(page, "nightly")).to_be_visible()
    assert page.url == f"{daemon.api_url}/#/"
    page.reload()
    expect(row(page, "nightly")).to_be_visible()

    for request in visitor.requests:
        assert request.url.startswith(daemon.api_url) and token not in request.url
        assert not request.headers.get("referer")
        assert request.headers.get("authorization") == (f"Bearer {token}" if "/api/" in request.url else None)
    assert token not in daemon.log
    assert visitor.context.cookies() == []

    button(page, "Sign out").click()
    page.reload()
    expect(page.get_by_text("triggerctl dashboard")).to_be_visible()


def test_a_refused_link_says_how_to_get_another_and_a_pasted_one_keeps_the_view(daemon, visitor):
    visitor.expects_failed_requests = True
    page = visitor.page
    page.goto(f"{daemon.api_url}/#token=session.1.abc")
    expect(page.get_by_role("alert")).to_contain_text("no longer works")
    expect(page.get_by_text("triggerctl dashboard")).to_be_visible()

    page.goto(f"{daemon.api_url}/#/triggers/nightly")
    page.get_by_label("Or paste the link here").fill(f" {daemon.get('/api/dashboard')['url']} ")
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", level=1)).to_have_text("nightly")

    page.goto(f"{daemon.api_url}/#token=made-up")  # which must not sign anyone out
    expect(row(page, "nightly")).to_be_visible()


def test_a_link_that_may_only_read_shows_nothing_to_press(daemon, visitor):
    run_id, page = daemon.fire("echo", wait=True)["id"], visitor.page
    page.goto(daemon.ctl("dashboard", "--role", "read").stdout.strip())
    for view, shown in [("/", "hourly"), ("/triggers/nightly", "Definition"), (f"/runs/{run_id}", "Caller")]:
        page.goto(f"{daemon.api_url}/#{view}")
        expect(page.get_by_text("Role: read")).to_be_visible()
        expect(page.get_by_text(shown, exact=True).first).to_be_visible()
        expect(
            page.get_by_role("button", name=re.compile(r"^(Run now|Pause|Replay|Cancel)\b"))
        ).to_have_count(0)


def test_a_run_is_fired_watched_cancelled_and_replayed(daemon, visitor):
    page = visitor.sign_in(daemon)
    button(page, "Run now: talker").click()
    page.get_by_label("Message").fill("first line")
    button(page, "Run").click()
    log = page.locator(".log")
    expect(log).to_have_text("first line")
    expect(run_status(page)).to_have_text("Running")
    (daemon.folder / "go").touch()
    expect(log).to_have_text("first line\nsecond line")

    button(page, "Cancel").click()
    button(page, "Cancel run").click()
    expect(run_status(page)).to_have_text("Cancelled")
    [run] = daemon.runs("talker")
    assert (run["status"], run["actor"]) == ("cancelled", "dashboard")

    button(page, "Replay").click()
    button(page.get_by_role("dialog"), "Replay").click()
    expect(run_status(page)).to_have_text("Running")
    again = daemon.runs("talker")[-1]
    assert again["source"] == "replay" and page.url.endswith(f"#/runs/{again['id']}")
    daemon.post(f"/api/runs/{again['id']}/cancel")
    expect(run_status(page)).to_have_text("Cancelled")


def test_input_that_is_not_json_is_kept_for_mending_and_large_numbers_stay_exact(daemon, visitor):
    page = visitor.sign_in(daemon, "/triggers/echo")
    button(page, "Run now: echo").click()
    page.get_by_label("Input").fill('{"id": 1234567890123456789')
    page.keyboard.press("Control+Enter")
    expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("The input is not JSON")
    page.keyboard.type("}")
    page.keyboard.press("Control+Enter")
    expect(panel(page, "Input")).to_contain_text('"id": 1234567890123456789')
    expect(page.locator(".log")).to_contain_text("1234567890123456789")


def test_a_trigger_is_found_paused_and_resumed_with_the_keyboard(daemon, visitor):
    page = visitor.sign_in(daemon)
    expect(row(page, "nightly")).to_contain_text("02:30")
    expect(row(page, "nightly")).to_contain_text("Europe/Berlin")
    expect(page.get_by_text("1 config error")).to_be_visible()
    expect(page.locator(".notice li")).to_contain_text(re.compile(r"triggerd.toml:\d+ broken: .*61"))

    page.keyboard.press("/")
    page.keyboard.type("IT'S 100%")
    expect(page.locator(".row-link")).to_have_text(["hourly"])
    page.reload()
    expect(page.locator(".row-link")).to_have_text(["hourly"])
    for key in ("j", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(row(page, "hourly").locator(".badge")).to_have_text("Paused")
    assert daemon.trigger("hourly")["status"] == "paused"
    expect(button(page, "Resume hourly")).to_be_focused()
    page.keyboard.press("Enter")
    expect(row(page, "hourly").locator(".badge")).to_have_count(0)
    assert daemon.trigger("hourly")["status"] == "active"

    page.get_by_role("searchbox").fill("h_urly")
    button(page, "Show all triggers").click()
    expect(page.get_by_role("searchbox")).to_have_value("")


def test_markup_in_a_name_a_payload_and_a_log_stays_text(daemon, visitor):
    run_id = daemon.deliver("markup", {"wanted": True, "text": MARKUP}).json()["run_id"]
    daemon.ended(run_id)
    page = visitor.sign_in(daemon)
    places = {
        "/": [".name .row-link", ".name .below"],
        "/timeline": [".lane .row-link"],
        "/triggers/markup": ["h1", ".head .label", "td.summary"],
        f"/runs/{run_id}": [".log", "[aria-label=Prompt] pre", "[aria-label=Input] pre", ".notice"],
    }
    for view, selectors in places.items():
        visitor.go(view)
        for selector in selectors:
            expect(page.locator(selector).filter(has_text=MARKUP).first).to_be_visible()
        assert page.locator("main img").count() == 0


def test_a_skipped_run_says_why(daemon, visitor):
    run_id = daemon.deliver("markup", {"wanted": False}).json()["run_id"]
    page = visitor.sign_in(daemon, f"/runs/{run_id}")
    expect(page.locator("main .notice")).to_contain_text(re.compile("by the filter.*body.wanted = false"))
    panel(page, "Details").get_by_role("link", name="markup").click()
    expect(page.get_by_text(daemon.trigger("markup")["url"])).to_be_visible()
    expect(panel(page, "Definition")).to_contain_text("body.wanted")


def test_a_triggers_sandbox_is_shown_key_by_key(daemon, visitor):
    page = visitor.sign_in(daemon, "/triggers/boxed")
    expect(panel(page, "Definition")).to_contain_text(re.compile(r"sandbox\.network.*example\.com"))


def test_a_run_shows_its_steps_output_and_children(daemon, visitor):
    run_id = finished(daemon, "parent")
    page = visitor.sign_in(daemon, f"/runs/{run_id}")
    expect(panel(page, "Output")).to_contain_text('"verdict": "fine"')
    panel(page, "Steps").get_by_text("look").click()
    expect(page.get_by_text('"path": "README"')).to_be_visible()
    panel(page, "Children").locator(".row-link").click()
    expect(panel(page, "Details").get_by_role("link", name=f"#{run_id}")).to_be_visible()
    expect(page.get_by_role("heading", level=1)).to_be_focused()


def test_a_triggers_history_is_plotted_filtered_and_put_on_the_timeline(daemon, visitor):
    good, bad = finished(daemon, "priced"), finished(daemon, "priced", message="fail")
    page = visitor.sign_in(daemon, "/triggers/priced")
    expect(panel(page, "Duration").get_by_role("link")).to_have_count(2)
    expect(panel(page, "Cost").get_by_role("link", name=f"#{bad} · Failed · $0.25")).to_be_visible()
    expect(page.get_by_role("img", name="Recent outcomes: 1 completed, 1 failed")).to_be_visible()
    history = panel(page, "History")
    history.get_by_label("Status").select_option("completed")
    page.reload()
    expect(history.locator(".row-link")).to_have_text([f"#{good}"])
    history.get_by_label("Source").select_option("webhook")
    expect(history).to_contain_text("No run matches")

    visitor.go("/timeline")
    expect(row(page, "hourly").locator(".is-slot")).to_have_count(24)
    row(page, "priced").get_by_role("link", name=f"#{bad} · Failed").focus()
    page.keyboard.press("ArrowLeft")
    expect(page.locator(".tip")).to_contain_text(f"#{good} · Completed")
    page.keyboard.press("Enter")
    expect(page).to_have_title(f"Run #{good} · triggerd")


def test_a_long_log_is_followed_to_its_end_and_downloads_whole(daemon, visitor):
    run_id = daemon.fire("loud")["id"]
    page = visitor.sign_in(daemon, f"/runs/{run_id}")
    expect(page.locator(".log")).to_have_text("Waiting for output…")
    (daemon.folder / "shout").touch()
    end = page.locator(".log > div").last
    expect(end).to_contain_text("line 250000 of")
    expect(end).to_be_in_viewport()
    expect(panel(page, "Log").locator(".cut")).to_contain_text("the end of a long log")
    shown = page.locator(".log").text_content()
    assert 9_000 < shown.count("\n") <= 10_000 and daemon.output(run_id).endswith(shown)

    page.locator(".log").hover()
    page.mouse.wheel(0, -5000)
    button(page, "Jump to the end").click()
    expect(end).to_be_in_viewport()
    with page.expect_download() as download:
        button(page, "Download the log").click()
    assert download.value.path().read_text() == daemon.output(run_id)


def test_a_log_keeps_its_colours_and_loses_other_escapes(daemon, visitor):
    written = "\x1b]0;title\x07\x1b[31mred\x1b[0m \x1b[38;5;31mplain\r\n10%\r\x1b[K100%\n"
    page = visitor.sign_in(daemon, f"/runs/{finished(daemon, 'echo', message=written)}")
    expect(page.locator(".log span")).to_have_text(["red"])
    assert page.locator(".log").text_content() == "red plain\n100%\n"


def test_an_agents_log_is_shown_as_a_transcript(daemon, visitor):
    run_id = finished(daemon, "echo", message=printed("opencode", "work"))
    page = visitor.sign_in(daemon, f"/runs/{run_id}")
    expect(page.locator(".log")).to_contain_text("> read README hello > write out.txt")


def test_an_address_that_names_nothing_says_so(daemon, visitor):
    visitor.expects_failed_requests = True
    page = visitor.sign_in(daemon)
    for view, words in {
        "/triggers/nightli": "Did you mean 'nightly'?",
        "/runs/999999": "no run 999999",
        "/elsewhere": "no view at this address",
        "/runs?status=odd": "not a run's status",
    }.items():
        visitor.go(view)
        expect(page.locator("main")).to_contain_text(words)


def test_every_view_fits_a_phone_and_the_theme_follows_the_system_until_it_is_chosen(daemon, visitor):
    run_id = finished(daemon, "parent")
    visitor.page.set_viewport_size({"width": 360, "height": 700})
    page = visitor.sign_in(daemon)
    for view, title in {
        "/": "Overview",
        "/timeline": "Timeline",
        "/runs": "Runs",
        "/triggers/parent": "parent",
        f"/runs/{run_id}": f"Run #{run_id}",
    }.items():
        expect(visitor.go(view)).to_have_title(f"{title} · triggerd")
        expect(page.locator(".row").first).to_be_visible()
        edges = page.locator("button, select, .panel").evaluate_all(
            "all => all.map(each => each.getBoundingClientRect().right)"
        )
        assert max(edges) <= 360 and page.evaluate("document.documentElement.scrollWidth") <= 360, view

    def background():
        return page.evaluate("getComputedStyle(document.body).backgroundColor")

    light = background()
    page.emulate_media(color_scheme="dark")
    assert background() != light
    button(page, "Use the light theme").click()
    page.reload()
    assert background() == light


def test_a_webhooks_page_says_why_its_last_request_was_refused(daemon, visitor):
    daemon.deliver("markup", secret="another")
    visitor.sign_in(daemon, "/triggers/markup")
    expect(visitor.page.get_by_text("Likely cause: the sender most likely holds")).to_have_count(1)
    expect(panel(visitor.page, "Definition")).not_to_contain_text("last_refusal")


def test_a_run_that_waits_for_approval_is_listed_shown_and_decided_on(daemon, visitor):
    page = visitor.sign_in(daemon)
    first, second = (daemon.deliver("guarded", {"ref": ref}).json()["run_id"] for ref in (MARKUP, "v2"))
    expect(panel(page, "Waiting for approval").locator(".row").first).not_to_contain_text("Waiting")
    panel(page, "Waiting for approval").get_by_role("link", name=f"#{first}").click()
    expect(panel(page, "What will run")).to_contain_text(f"echo '{MARKUP}'")
    button(page, "Approve").click()
    button(page.get_by_role("dialog"), "Approve").click()
    expect(run_status(page)).to_have_text("Completed")
    button(visitor.go(f"/runs/{second}"), "Reject").click()
    page.get_by_role("textbox").fill("not today")
    button(page.get_by_role("dialog"), "Reject").click()
    expect(page.locator(".notice")).to_contain_text("not today")
    expect(panel(page, "Details")).to_contain_text("Rejected by")


def test_a_conversation_is_one_thread_that_takes_the_next_message(browser, daemon):
    first = daemon.fire("echo", input={"thread": MARKUP}, message=MARKUP, wait=True)
    with Visitor(browser) as visitor:
        page = visitor.sign_in(daemon, f"/runs/{first['id']}")
        thread, box = panel(page, "Conversation"), page.get_by_label("Next message")
        box.fill("typed meanwhile")
        daemon.fire("echo", input={"thread": "another"}, message="elsewhere")
        daemon.fire("echo", input={"thread": MARKUP}, message="second")
        expect(thread.locator(".answer")).to_have_text([MARKUP, "second"])
        button(thread, "Send").click()
        expect(thread.locator(".said")).to_have_text([MARKUP, "second", "typed meanwhile"])
        expect(thread.locator("[aria-current] .answer")).to_have_text("typed meanwhile")
        expect(box).to_have_value("")
