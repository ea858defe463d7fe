"""A browser that is logged in to a server with live and finished recordings."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from bench.server import launch_chromium
from chestwave.core.annotations import Span
from chestwave.server.monitoring import catalogue
from chestwave.simulation.torso import Torso
from tests.server.serving import MARKUP_TEXT, TIMEOUT_S, Lab, SimulatedRecorder, ThreadWorker, set_stale_s

expect.set_options(timeout=1000 * TIMEOUT_S)

SCREENS = {
    "desk": {"viewport": {"width": 1280, "height": 800}},
    "phone": {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True},
}


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium"):
        pytest.skip("chromium is not on the PATH")
    with sync_playwright() as playwright, launch_chromium(playwright) as browser:
        yield browser


@pytest.fixture(scope="module")
def populated_lab(tmp_path_factory):
    """A finished recording, and two that remain live for the duration of the tests."""
    directory = tmp_path_factory.mktemp("page")
    torsos = {
        "pausing": Torso(1, posture="supine", pauses=[Span(45, 90)], coughs_s=[12]),
        MARKUP_TEXT: Torso(2, posture="supine", rate_bpm=20, phase_deg=180, loose={6: 0}),
    }
    with pytest.MonkeyPatch.context() as patch, Lab(directory / "served") as lab:
        patch.setattr(catalogue, "WorkerProcess", ThreadWorker)
        patch.setattr(catalogue, "INACTIVITY_TIMEOUT_S", 1e6)
        patch.setattr(catalogue, "SESSION_IDLE_TIMEOUT_S", 1e6)
        set_stale_s(patch, 1e6)
        torso = Torso(
            3, posture="supine", pauses=[Span(200, 220), Span(500, 525)], phase_changes=[(600, 175)]
        )
        finished = SimulatedRecorder(lab.directory / "night.cwr", torso, subject="last night").record(700)
        finished.writer.add_marker(100 * 80, MARKUP_TEXT)
        finished.finish()
        lab.start()
        for number, (subject, torso) in enumerate(torsos.items()):
            with SimulatedRecorder(
                directory / f"{number}.cwr", torso, range(1, 11), subject=subject
            ) as recorder:
                lab.send(recorder.record(60).path)
        yield lab


@pytest.fixture
def page(browser, populated_lab, request):
    """A logged-in page. A script error, a request to another host or horizontal overflow fails the test."""
    lab, errors = populated_lab, []
    with browser.new_context(**SCREENS[getattr(request, "param", "desk")]) as context:
        context.set_default_timeout(1000 * TIMEOUT_S)
        context.on("request", lambda fetch: fetch.url.startswith(lab.url) or errors.append(fetch.url))
        page = context.new_page()
        page.on("pageerror", errors.append)
        page.on(
            "console",
            lambda message: "Content Security Policy" in message.text and errors.append(message.text),
        )
        page.goto(lab.url)
        page.get_by_label("token").fill(lab.viewer_token)
        page.keyboard.press("Enter")
        page.wait_for_selector(".card")
        yield page
        assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
        assert (errors, page.evaluate("window.run")) == ([], None)
