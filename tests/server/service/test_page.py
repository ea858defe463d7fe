"""The page in Chromium, at desktop and at phone width."""

import re
import time

import pytest
from playwright.sync_api import expect

from chestwave.server.monitoring import state
from tests.server.serving import MARKUP_TEXT, TIMEOUT_S, build_pushes, ending_now_ns, wait_until

ALL_SCREENS = pytest.mark.parametrize("page", ["desk", "phone"], indirect=True)


@pytest.fixture
def lab(populated_lab):
    return populated_lab


def get_tile_value(page, name):
    return page.locator(f'[data-tile="{name}"] .figure')


def read_number(locator):
    expect(locator).to_have_text(re.compile(r"\d"))
    return float(locator.inner_text().removesuffix("°").removesuffix(" s"))


def count_waveform_pixels(canvas):
    """Return the number of pixels in `canvas` that have the waveform's colour."""
    return canvas.evaluate(
        """(canvas) => {
          const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
          const isLine = (red, blue, opacity) => blue - red > 80 && opacity > 200;
          return data.filter((red, i) => !(i % 4) && isLine(red, data[i + 2], data[i + 3])).length;
        }"""
    )


@ALL_SCREENS
def test_overview_shows_all_subjects(page):
    pausing, other = (page.locator(".card", has_text=name) for name in ("pausing", MARKUP_TEXT))
    expect(pausing).to_contain_text("Pause 1")
    expect(pausing).to_contain_text("Cough just now")
    for text in ("Paradoxical breathing", "Sensor 6 loose", "Supine", "live ·", "simulated"):
        expect(other).to_contain_text(text)
    assert read_number(other.locator(".figure")) == pytest.approx(20, abs=1.5)
    expect(page.get_by_text("Not a medical alarm")).to_be_in_viewport()
    page.get_by_label("Find a recording").fill("last")
    expect(page.locator("tbody tr")).to_have_count(1)


@ALL_SCREENS
def test_subject_view_shows_timing_phase_and_posture(page):
    page.locator(".card", has_text=MARKUP_TEXT).click()
    expect(page.locator("h1")).to_have_text(MARKUP_TEXT)
    ti_s, te_s, ttot_s = (read_number(get_tile_value(page, name)) for name in ("Ti", "Te", "Ttot"))
    assert (ti_s + te_s, ttot_s) == (pytest.approx(ttot_s, abs=0.11), pytest.approx(3, abs=0.4))
    assert read_number(get_tile_value(page, "Phase angle")) > 150
    expect(get_tile_value(page, "Posture")).to_have_text("Supine")
    expect(page.locator(".whole")).to_contain_text("The recording so far")
    expect(page.locator(".showing")).to_contain_text("0:00:00 to 0:01:00")


@ALL_SCREENS
def test_phone_address_leads_to_live_waveform(page, lab):
    page.get_by_role("link", name="Add a phone").click()
    page.get_by_label("Sender's token").fill(lab.viewer_token)
    page.get_by_role("button", name="Show the address").click()
    expect(page.locator("form")).to_contain_text("cannot write")
    page.get_by_label("Sender's token").fill(lab.tokens.add(f"phone {page.viewport_size['width']}", "sender"))
    page.keyboard.press("Enter")
    address, messages = (
        page.locator(".address").inner_text(),
        build_pushes(30 + TIMEOUT_S, start_ns=ending_now_ns(30)),
    )
    assert page.get_by_alt_text("QR code").evaluate("(code) => code.decode().then(() => code.width)") > 200

    def push_elapsed_messages():
        """Push in real time, because the chart ends at the present and old samples scroll out."""
        while messages[0]["payload"][-1]["time"] < time.time_ns():
            lab.http.post(address, json=messages.pop(0))

    push_elapsed_messages()
    page.get_by_role("link", name="Data has arrived").click()
    rate = wait_until(
        lambda: push_elapsed_messages() or re.search(r"[\d.]+", get_tile_value(page, "Rate").inner_text())
    )
    assert float(rate[0]) == pytest.approx(15, abs=1.5)
    wave = page.locator(".wave")
    newest = wave.get_attribute("data-newest")
    wait_until(lambda: push_elapsed_messages() or wave.get_attribute("data-newest") != newest)
    wait_until(lambda: push_elapsed_messages() or count_waveform_pixels(wave.locator("canvas")) > 300)


def expect_nothing_live(page):
    expect(page.locator(".card:not(.stale)")).to_have_count(0)
    assert not any(text in page.inner_text("main") for text in ("live ·", "Pause 1", "Paradoxical", "Supine"))
    assert set(page.locator(".card .figure").all_inner_texts()) == {"\N{EN DASH}"}


def test_silent_recordings_are_not_live(page, monkeypatch):
    expect(page.locator(".card.paused")).to_be_visible()
    monkeypatch.setattr(state, "STALE_AFTER_S", 0)
    expect_nothing_live(page)
    expect(page.locator(".card").first).to_contain_text("no data is arriving")


def test_nothing_is_live_while_requests_hang(page):
    expect(page.locator(".card.paused")).to_be_visible()
    pending_routes = []
    page.route("**/api/**", pending_routes.append)  # No error: the requests just hang, as on a dead network.
    expect(page.get_by_role("alert")).to_contain_text("No connection")
    expect_nothing_live(page)
    for route in pending_routes:
        route.abort()
    page.unroute("**/api/**")
    expect(page.locator(".card.paused")).to_be_visible()
    expect(page.get_by_role("alert")).to_be_hidden()


def test_login_link_works_and_revocation_ends_session(page, lab):
    page.get_by_role("button", name="Log out").click()
    expect(page.get_by_role("alert")).to_contain_text("you logged out")
    page.get_by_label("token").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("wrong or was revoked")
    page.goto(f"{lab.url}/login#token={lab.tokens.add('guest', 'viewer')}")
    page.wait_for_selector(".card")
    assert page.url == f"{lab.url}/"
    lab.tokens.revoke("guest")
    expect(page.get_by_label("token")).to_be_visible()
    expect(page.get_by_role("alert")).to_contain_text("Your session has ended because its token was revoked")
