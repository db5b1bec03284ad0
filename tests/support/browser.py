"""Headless Chromium, as fixtures for a conftest to import."""

import shutil

import pytest

_QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("the page tests need chromium on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=_QUIET)


@pytest.fixture
def page(browser):
    """A tab, whose requests gather in `.requests`. Any warning or error in it fails the test."""
    tab = browser.new_page(viewport={"width": 1280, "height": 900})
    tab.set_default_timeout(100_000)
    tab.requests, complaints = [], []
    tab.on("request", lambda request: tab.requests.append(request.url))
    tab.on("pageerror", lambda error: complaints.append(error.stack))
    tab.on("console", lambda m: m.type in ("warning", "error") and complaints.append(m.text))
    yield tab
    tab.close()
    assert complaints == [], complaints
