"""Opens a node's console in Chromium, and a Redis client to the same cluster."""

import os
import shutil
import sys
from contextlib import contextmanager

import redis
from playwright.sync_api import expect, sync_playwright

HTTP, RESP = sys.argv[1:]
CONSOLE = f"http://{HTTP}/"

expect.set_options(timeout=30_000)


def connect(**options):
    return redis.Redis.from_url(f"redis://{RESP}", **options)


@contextmanager
def console():
    """Fails if the page throws, opens a dialog, violates its CSP or calls out."""
    faults = []

    def note_request(request):
        if not request.url.startswith(CONSOLE):
            faults.append(request.url)

    def note_message(message):
        if message.type == "error" and "Failed to load resource" not in message.text:
            faults.append(message.text)

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"),
            # This keeps Chromium's background services from resolving any host.
            args=[
                f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {HTTP.split(':')[0]}"
            ],
        )
        page = browser.new_page(viewport={"width": 1280, "height": 820})
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on("request", note_request)
        page.on("console", note_message)
        try:
            yield page
        except Exception:
            print(page.url, faults, page.inner_text("body")[:2000], file=sys.stderr)
            raise
        assert not faults, faults


def visit(page, fragment):
    """Loads a view afresh, as when following a shared link."""
    page.goto("about:blank")
    page.goto(CONSOLE + fragment)


def rows(scope):
    return scope.locator("tbody tr")


def section(page, heading):
    return page.locator("section", has=page.get_by_role("heading", name=heading))


def picture(page, name):
    """Waits for the view to load, and saves a screenshot if SCREENSHOTS is set."""
    expect(page.locator("[aria-busy]")).to_have_count(0)
    if directory := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=f"{directory}/{name}.png")
