"""Headless Chromium, kept from reaching any other machine."""

import shutil

import pytest

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
HOSTILE = '<img src=x onerror="document.title=1"><script>alert(1)</script>{{ 7*7 }}'
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
needs_chromium = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")


def watched_page(playwright):
    """Open a page. Return it, and two growing lists: its errors and dialogs, and the addresses that it asks for."""
    page = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET).new_page()
    problems, requests = [], []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda problem: problems.append(problem))
    page.on("request", lambda request: requests.append(request.url))
    return page, problems, requests
