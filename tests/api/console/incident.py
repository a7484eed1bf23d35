"""Follows the console steps of docs/incident.md."""

import re

from browser import CONSOLE, connect, console, expect, picture, rows, section, visit

shop = connect(decode_responses=True)
assert '"1.34"' in shop.get("demo:price:0001")

with console() as page:
    page.goto(CONSOLE)
    deploy = page.get_by_role("link", name="demo-deploy")
    expect(deploy).to_contain_text("2,602")

    spike = [bar.bounding_box() for bar in page.locator("rect.colour0").all()]
    page.mouse.move(spike[0]["x"] + 1, spike[0]["y"] + 20)
    page.mouse.down()
    page.mouse.move(spike[-1]["x"] + 1, spike[0]["y"] + 40, steps=4)
    page.mouse.up()
    expect(page.locator(".readout")).to_contain_text("2,602 by demo-deploy")
    deploy.click()
    expect(page.get_by_label("Writer")).to_have_value("demo-deploy")
    changes = rows(page.locator("#changes"))
    expect(changes.first).to_contain_text(re.compile("demo:price:rules.*unit=cent"))
    page.get_by_role("heading", name="Changes", exact=True).hover()
    picture(page, "changes")
    ticket = page.url.removeprefix(CONSOLE)
    assert "-1h" not in ticket

    changes.nth(1).get_by_role("link").click()
    expect(page.locator("#difference del")).to_have_text("134.90")
    expect(page.locator("#difference ins")).to_have_text("1.34")
    expect(rows(section(page, "Timeline"))).to_have_count(3)
    picture(page, "key")

    visit(page, ticket)
    changes.first.get_by_role("link").click()
    members = rows(page.locator("#difference"))
    expect(members.filter(has_text="unit")).to_have_text("uniteurocent")
    expect(members).to_have_count(2)
    picture(page, "hash")

    visit(page, "#/key?key=demo:banner")
    expect(section(page, "Timeline").locator(".badge")).to_have_text(
        ["SET", "DEL", "SET", "EXPIRED", "SET"]
    )
    page.get_by_label("Compare from version 2").check()
    expect(page.locator("#difference ins")).to_have_text(
        [re.compile("all"), "and cups"]
    )
    picture(page, "timeline")

    visit(page, ticket)
    page.get_by_role("link", name="Keys before this").click()
    page.get_by_label("Prefix").fill("demo:price:")
    page.keyboard.press("Enter")
    expect(rows(page).first).to_contain_text(re.compile('demo:price:0001.*"134.90"'))
    picture(page, "keys")

    visit(page, ticket)
    page.get_by_role("link", name="Revert to before this").click()
    page.get_by_label("Prefix").fill("demo:price:r")
    page.get_by_label("Only if last written by").fill("")
    page.get_by_role("button", name="Preview").click()
    expect(page.locator("main")).to_contain_text("In 2 keys, this also takes back")
    picture(page, "revert")

    visit(page, ticket)
    page.get_by_role("link", name="Undo these changes").click()
    expect(page.locator(".totals strong")).to_have_text(["2,601", "2,600", "2"])
    expect(rows(page.locator("#conflicts"))).to_contain_text(["demo-oncall"] * 2)
    picture(page, "undo")
    page.get_by_role("button", name="Undo 2,601 changes").click()
    page.keyboard.press("Escape")
    assert '"1.34"' in shop.get("demo:price:0001")

    shop.set("demo:price:0002", "by hand")
    page.get_by_role("button", name="Undo 2,601 changes").click()
    picture(page, "confirm")
    page.get_by_role("button", name="Undo", exact=True).click()
    expect(page.get_by_role("status")).to_have_text(
        "Took back 2,600 changes in 2,599 keys, and left 3 conflicts alone."
    )
    expect(rows(page)).to_contain_text(["demo:price:0002"])
    picture(page, "undone")
    assert '"134.90"' in shop.get("demo:price:0001")
    assert shop.mget("demo:price:0002", "demo:price:revision") == ["by hand", "101"]
    assert shop.hmget("demo:price:rules", "unit", "vat") == ["euro", "21"]
    assert len(shop.keys("demo:price:*")) == 3002

    page.get_by_role("link", name="Undo this undo").click()
    expect(page.get_by_role("button", name="Undo 2,600 changes")).to_be_visible()

    page.get_by_role("link", name="Cluster").click()
    expect(section(page, "Members").locator(".badge")).to_have_count(3)
    expect(section(page, "Members").locator(".leader")).to_have_count(1)
    expect(rows(section(page, "Holds"))).to_have_text([re.compile("^demo-incident")])
    expect(rows(section(page, "Watermarks")).filter(has_text="30 d")).not_to_have_count(
        0
    )
    expect(rows(section(page, "Tiers"))).to_have_count(3)
    picture(page, "cluster")
