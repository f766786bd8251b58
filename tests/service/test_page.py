"""The live page in a real browser."""

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.browser import HOSTILE, needs_chromium, watched_page
from tests.service.rig import HOSTS, OF_A_TABLE, TOKEN, insert, readings

FAULTS = [("Web-1", 605, 615), ("db", 640, 900), ("web-2", 641, 900)]
pytestmark = needs_chromium


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield watched_page(playwright)


@pytest.fixture
def page(browser, rig):
    page, problems, requests = browser
    rig.feed(600, 660, FAULTS, stride=20)
    rig.client()
    page.set_viewport_size({"width": 1200, "height": 900})
    page.emulate_media(color_scheme="light")
    page.goto(f"{rig.address}/?token={TOKEN}")
    yield page
    page.goto("about:blank")
    assert not [each for each in problems if not any(words in str(each) for words in ("Failed to load", "[DOM]"))]
    assert all(each.startswith("http://127.0.0.1:") for each in requests)


def span(page):
    return page.evaluate("(({min, max}) => (max - min) / 60)(view.plots.charts[0].scales.x)")


def test_a_link_from_an_alert_asks_for_the_token_and_then_shows_its_incident(page, rig):
    # A page that is still asking would find its cookie gone, and reload over the link.
    page.goto("about:blank")
    page.context.clear_cookies()
    page.goto(f"{rig.address}/?incident=2")
    page.get_by_label("Token").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_have_text("That is not the token.")
    page.get_by_label("Token").fill(TOKEN)
    page.keyboard.press("Enter")
    expect(page.locator("h1")).to_have_text("host db")
    expect(page.locator(".plots h3")).to_have_text(["cpu", "Score, and the threshold for an alarm"])
    high, low, value = page.evaluate("view.plots.charts[0].data.slice(1, 4).map((cells) => cells.at(-1))")
    assert low < 30 < high < 40 < value == pytest.approx(readings(659, 660, FAULTS)["cpu"][-1])


def test_incidents_are_listed_by_group_and_the_list_keeps_itself_up_to_date(page, rig):
    assert TOKEN not in page.url
    expect(page.locator(".group summary")).to_contain_text("2 together in hosts: cpu")
    expect(page.locator("a.incident b")).to_have_text(["host web-2", "host db", "host Web-1"])
    page.locator("#incident-2").focus()
    rig.feed(660, 690, FAULTS[1:2], stride=30)
    expect(page.locator("a.open b")).to_have_text(["host db"], timeout=20_000)
    expect(page.locator("#incident-2")).to_be_focused()
    assert page.title().startswith("(1)")


def test_a_person_answers_accepts_and_mutes_by_keyboard(page, rig):
    def press(name):
        expect(target := page.locator(f"#{name}")).to_be_visible()
        for _ in range(40):
            if target.evaluate("(node) => node === document.activeElement"):
                return page.keyboard.press("Enter")
            page.keyboard.press("Tab")
        return pytest.fail(f"Tab never reaches {name}")

    for name in ("incident-1", "false", "real"):
        press(name)
        expect(page.locator(f"#{name}[aria-pressed=true]" if "-" not in name else "#real")).to_be_visible()
    for name in ("home", "incident-2", "accept"):
        press(name)
    expect(page.locator("main .tag").first).to_have_text("accepted")
    assert [(each.facts["answer"], each.is_open) for each in rig.incidents()] == [
        ("anomaly", False),
        ("normal", False),
        (None, True),
    ]
    press("mute")
    expect(page.locator("#status")).to_contain_text("Muted host db until 2025-03-03 11:59 UTC")
    press("unmute-0-0")
    expect(page.locator("#status")).not_to_contain_text("Muted")


def test_any_entity_can_be_looked_at_and_zoomed(page):
    page.locator("#key-0").fill("web-1")
    page.keyboard.press("Enter")
    expect(page.locator("canvas")).to_have_count(3)
    expect(page.locator("a.incident")).to_have_count(1)
    whole, box = span(page), page.locator(".u-over").first.bounding_box()

    def zoomed(action):
        with page.expect_response("**/plot?*end=*"):
            action()
        page.wait_for_timeout(200)
        return span(page)

    def drag():
        page.mouse.move(box["x"] + box["width"] / 4, box["y"] + 40)
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] * 3 / 4, box["y"] + 40, steps=4)
        page.mouse.up()

    assert zoomed(drag) == pytest.approx(whole / 2, rel=0.03)
    assert zoomed(lambda: page.locator(".plots").press("+")) == pytest.approx(whole / 4, rel=0.03)
    assert zoomed(page.get_by_label("Zoom out").click) == pytest.approx(whole / 2, rel=0.03)


def test_names_stay_text_faults_are_shown_and_a_phone_needs_no_sideways_scrolling(page, rig):
    insert(rig.folder, readings(660, 700, hosts=[*HOSTS, HOSTILE]))
    insert(rig.folder, readings(700, 701, hosts=[HOSTILE]).with_columns(cpu=1e4))
    rig.turn(701)
    rig.watch.of_source.fail(HOSTILE)
    page.set_viewport_size({"width": 360, "height": 700})
    page.emulate_media(color_scheme="dark")
    page.reload()
    expect(page.locator("#status .fault")).to_have_text(f"{HOSTILE}.")
    page.locator("a.incident", has_text="onerror").click()
    expect(page.locator("h1")).to_have_text(f"host {HOSTILE}")
    expect(page.locator("canvas").first).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360 and not page.locator("body img").count()
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(18, 22, 29)"
    rig.start(OF_A_TABLE)
    expect(page.get_by_role("alert")).to_contain_text("does not answer", timeout=20_000)
