"""Tests unusual text, long lists, keyboard use, and empty or failing views."""

import re
import time

from browser import connect, console, expect, picture, rows, section, visit

MARKUP = "<img/src=x/onerror=alert(1)>"


def now(client):
    return client.execute_command("TEMPORAL", "NOW").decode()


def tab_to(page, target):
    for _ in range(40):
        page.keyboard.press("Tab")
        if target.evaluate("target => target === document.activeElement"):
            return
    raise AssertionError(f"the keyboard cannot reach {target}")


def empty_views(page):
    for fragment, text in [
        ("", "Nothing was written"),
        ("#/keys", "No live key"),
        ("#/key?key=none", "no retained history"),
        ("#/undo", "Choose a writer"),
        ("#/undo?after=-1s&user=none", "nothing to take back"),
        ("#/revert", "Choose a time"),
        ("#/revert?at=-1s", "Nothing under this prefix differs"),
        ("#/cluster", "No history is on hold"),
        ("#/constructor", "no such view"),
    ]:
        visit(page, fragment)
        expect(page.locator("main")).to_contain_text(text)
    visit(page, "")
    picture(page, "empty")


def text_stays_text(page):
    writer = connect(db=1, client_name=MARKUP)
    names = [
        b"..",
        MARKUP.encode(),
        b"a&b=c#d+%41 ?",
        "rtl\u202eevil\n".encode(),
        b"\xff\x00",
    ]
    shown = ["..", MARKUP, "a&b=c#d+%41 ?", "rtl\\u{202e}evil\\n", "\\xff\\x00"]
    before = now(writer)
    writer.mset(dict.fromkeys(names, "<script>alert(2)</script>"))
    for index, name in enumerate(shown):
        visit(page, "#/keys?db=1")
        expect(rows(page).get_by_role("link")).to_have_text(shown)
        rows(page).nth(index).get_by_role("link").click()
        page.reload()
        expect(page.get_by_role("heading", level=1)).to_have_text(name)
        expect(page.locator("#difference ins")).to_have_text(
            "<script>alert(2)</script>"
        )

    page.get_by_role("link", name="Changes").click()
    page.locator(".legend").get_by_role("link", name=MARKUP).click()
    expect(page.get_by_label("Writer")).to_have_value(MARKUP)
    expect(rows(page).first).to_contain_text(MARKUP)
    visit(page, f"#/revert?db=1&prefix=%FF&at={before}")
    page.get_by_role("button", name="Revert 1 key").click()
    page.get_by_role("button", name="Revert", exact=True).click()
    expect(page.get_by_role("status")).to_contain_text("Reverted 1 key")
    assert sorted(writer.keys()) == names[:-1]
    assert writer.execute_command("TEMPORAL", "HOLDS") == []


def long_lists_page(page, client):
    with client.pipeline(transaction=False) as writes:
        for number in range(120):
            writes.set(f"k{number:03}", number).incr("busy").rpush("list", f"e{number}")
        writes.execute()
    following = page.get_by_role("button", name="Next")
    visit(page, "#/keys?prefix=k*&at=")
    for first in ["k000", "k050"]:
        expect(rows(page).first).to_contain_text(first)
        following.click()
    expect(rows(page)).to_have_count(20)
    expect(following).to_be_disabled()
    page.reload()
    expect(rows(page).first).to_contain_text("k100")
    page.get_by_role("button", name="Previous").click()
    expect(rows(page).first).to_contain_text("k050")

    # The two versions are on different pages.
    visit(page, "#/key?key=busy")
    expect(page.locator("#difference del")).to_have_text("119")
    following.click()
    page.get_by_label("Compare from version 30").check()
    expect(page.locator("#difference :is(del, ins)")).to_have_text(["30", "120"])
    page.reload()
    expect(page.locator("#difference :is(del, ins)")).to_have_text(["30", "120"])

    client.set("list", "now a string")
    visit(page, "#/key?key=list")
    expect(rows(page.locator("#difference"))).to_have_count(50)
    expect(page.locator("#difference pre")).to_have_text("now a string")


def the_keyboard_is_enough(page, client):
    visit(page, "#/changes?prefix=k")
    chart = page.get_by_role("application")
    expect(chart).to_be_visible()
    tab_to(page, chart)
    for key in ["End", "Shift+PageUp", "Enter"]:
        page.keyboard.press(key)
    expect(page.locator(".readout")).to_contain_text("120 by")
    tab_to(page, page.get_by_role("link", name="Revert to before this"))
    page.keyboard.press("Enter")
    ask = page.get_by_role("button", name="Revert 120 keys")
    expect(ask).to_be_visible()
    tab_to(page, ask)
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="Cancel")).to_be_focused()
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.get_by_role("status")).to_contain_text("Reverted 120 keys")
    assert client.keys("k*") == []


def the_oldest_version_can_be_compared(page, client):
    client.hset("old", mapping={"a": 1, "b": 2})
    client.execute_command("TEMPORAL", "HOLD", "h", "AT", "now", "PREFIX", "old")
    client.hset("old", "a", 3)
    client.config_set("temporal.retention.prefix:old", "0")
    visit(page, "#/key?key=old")
    expect(page).to_have_url(re.compile("from="))
    deadline = time.monotonic() + 30
    while (
        int(client.execute_command("TEMPORAL", "WATERMARK", "old"))
        < time.time_ns() - 3600e9
    ):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    page.reload()
    expect(rows(page.locator("#difference"))).to_have_text(["a13"])
    visit(page, "#/changes?prefix=old")
    expect(page.locator(".status")).to_contain_text("History is kept only from")
    expect(rows(page)).to_have_count(1)


def one_key_is_reverted_alone(page, client):
    long = b"\xff" * 3_000_000
    client.hset("one", "field", long + b" 1")
    client.hset("one", "field", long + b" 2")
    client.set("one:more", long)
    visit(page, "#/key?key=one")
    expect(page.locator("#difference :is(del, ins)")).to_have_text(["1", "2"])
    page.get_by_role("link", name="Preview a revert to version 1").click()
    page.get_by_role("button", name="Revert 1 key").click()
    page.get_by_role("button", name="Revert", exact=True).click()
    expect(page.get_by_role("status")).to_contain_text("Reverted 1 key")
    assert client.hget("one", "field").endswith(b"1") and client.exists("one:more")

    visit(page, "#/revert?prefix=o&at=-1h&writer=")
    page.get_by_role("link", name="Preview the other keys").click()
    expect(page.locator("main")).to_contain_text("its history is gone: old")
    expect(page.get_by_role("button", name="Revert 2 keys")).to_be_visible()


def failing_views(page):
    for fragment, text in [
        ("#/keys?at=03/04/2026", "ambiguous"),
        ("#/keys?at=-3d", "Retention has removed"),
        ("#/changes?after=now&through=-1h", "must be earlier"),
        ("#/revert?at=2200-01-01", "in the future"),
    ]:
        visit(page, fragment)
        expect(page.get_by_role("alert")).to_contain_text(text)
    picture(page, "error")
    page.route("**/v1/**", lambda call: call.abort())
    visit(page, "#/keys")
    expect(page.get_by_role("alert")).to_contain_text("does not answer")
    page.unroute("**/v1/**")
    page.get_by_role("button", name="Try again").click()
    expect(rows(section(page, "Alive now")).first).to_contain_text("busy")


with console() as page:
    client = connect()
    empty_views(page)
    text_stays_text(page)
    long_lists_page(page, client)
    the_keyboard_is_enough(page, client)
    the_oldest_version_can_be_compared(page, client)
    one_key_is_reverted_alone(page, client)
    failing_views(page)
