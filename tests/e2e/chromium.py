"""Drives the dashboard in the system's Chromium."""

import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

API = '[api]\nlisten = "127.0.0.1:0"\n'
PATIENCE = 30_000
FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
    "--disable-gpu",  # emulating one costs more than the tests do
    "--disable-software-rasterizer",
]


@contextmanager
def launched():
    """Playwright keeps an event loop running in this thread, so keep it for one module at most."""
    if (program := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("chromium is not on PATH")
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=FLAGS)
        yield browser
        browser.close()


class Visitor:
    """One person's browser. Any error in its console fails the test, and a breach of the policy is one."""

    def __init__(self, browser):
        self.context = browser.new_context(timezone_id="UTC", reduced_motion="reduce")
        self.context.set_default_timeout(PATIENCE)
        self.requests = []
        self.errors = []
        self.expects_failed_requests = False
        self.context.on("request", lambda request: self.requests.append(request))
        self.context.on("console", self._on_console)
        self.context.on("weberror", lambda error: self.errors.append(error.error.stack))
        self.page = self.context.new_page()

    def _on_console(self, message):
        excused = self.expects_failed_requests and message.text.startswith("Failed to load resource")
        if message.type == "error" and not excused:
            self.errors.append(message.text)

    def sign_in(self, daemon, view=None):
        self.base = f"{daemon.api_url}/"
        self.page.goto(daemon.get("/api/dashboard")["url"])
        expect(self.page.locator(".stream")).to_have_text("Live")
        return self.go(view) if view else self.page

    def go(self, view):
        self.page.goto(f"{self.base}#{view}")
        return self.page

    def new_tab(self, view):
        self.page = self.context.new_page()
        return self.go(view)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.context.close()
        assert self.errors == []


def button(scope, name):
    return scope.get_by_role("button", name=name, exact=True)


def panel(page, title):
    return page.get_by_role("region", name=title, exact=True)


def row(page, name):
    return page.locator(".row").filter(has=page.get_by_role("link", name=name, exact=True))


def run_status(page):
    return page.locator(".head").get_by_role("status")
