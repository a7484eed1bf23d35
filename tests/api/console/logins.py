"""Tests that the console enforces the same logins and rights as other clients."""

import re

from browser import CONSOLE, connect, console, expect, picture, rows, section

root = connect(password="root")
root.execute_command(
    "ACL", "SETUSER", "reader", "on", ">pässword", "~price:*", "+@read"
)
root.execute_command(
    "ACL", "SETUSER", "auditor", "on", ">a", "%RH~*", "+@read", "+@history"
)
root.execute_command(
    "ACL", "SETUSER", "fixer", "on", ">f", "%RWH~price:*", "+@all", "-@admin"
)
root.mset({"price:1": "good", "secret": "hidden"})
good = root.execute_command("TEMPORAL", "NOW").decode()
root.set("price:1", "bad")


def log_in(page, user, password):
    page.get_by_label("User").fill(user)
    page.get_by_label("Password").fill(password)
    page.keyboard.press("Enter")


def revert_as(page, user, password):
    page.get_by_role("button", name="Log out").click()
    page.goto(f"{CONSOLE}#/revert?prefix=price:&at={good}")
    expect(page.get_by_label("User")).to_be_focused()
    page.wait_for_load_state("networkidle")
    log_in(page, user, password)
    page.get_by_role("button", name="Revert 1 key").click()
    page.get_by_role("button", name="Revert", exact=True).click()


with console() as page:
    page.goto(f"{CONSOLE}#/keys?prefix=price:")
    log_in(page, "reader", "wrong")
    expect(page.get_by_role("alert")).to_contain_text("WRONGPASS")
    picture(page, "login")
    log_in(page, "reader", "pässword")
    expect(rows(page)).to_contain_text(["bad"])
    for fragment in [
        "#/keys",
        "#/key?key=price:1",
        "#/changes?prefix=price:",
        "#/cluster",
    ]:
        page.goto(CONSOLE + fragment)
        expect(page.get_by_role("alert").first).to_contain_text("NOPERM")
        expect(page.locator("main")).not_to_contain_text(re.compile("hidden|good"))
    expect(rows(section(page, "Members"))).to_have_count(1)

    revert_as(page, "auditor", "a")
    expect(page.get_by_role("alert")).to_contain_text("NOPERM")
    assert root.get("price:1") == b"bad"
    revert_as(page, "fixer", "f")
    expect(page.get_by_role("status")).to_contain_text("Reverted 1 key")
    expect(page.locator("main")).to_contain_text("no hold")
    page.get_by_role("link", name="See the keys").click()
    expect(rows(page)).to_contain_text(["console as fixer"])

    root.execute_command("ACL", "DELUSER", "fixer")
    page.reload()
    expect(page.get_by_role("heading", name="Log in")).to_be_visible()
