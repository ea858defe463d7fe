"""The viewer in Chromium, on the server's page."""

import pytest
from playwright.sync_api import expect

from chestwave.core.annotations import Span
from chestwave.pipeline.corrections_file import read_corrections
from chestwave.server.monitoring import catalogue
from chestwave.server.storage.directory import get_corrections_path
from chestwave.simulation.torso import Torso
from tests.server.serving import MARKUP_TEXT, Lab, SimulatedRecorder, ThreadWorker


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch, Lab(tmp_path_factory.mktemp("server")) as lab:
        patch.setattr(catalogue, "WorkerProcess", ThreadWorker)
        recorder = SimulatedRecorder(lab.directory / "night.cwr", Torso(3, pauses=[Span(30, 50)]), mask=True)
        recorder.record(70).record(2, lose=True).record(30).finish()
        lab.start()
        yield lab


def open_recording_page(context, lab, token):
    page = context.new_page()
    page.goto(lab.url)
    page.get_by_label("token").fill(token)
    page.keyboard.press("Enter")
    page.get_by_text("night.cwr").click()
    page.locator(".viewer").evaluate("(viewer) => viewer.scrollIntoView()")
    return page


def get_texts(page, selector):
    return [" ".join(text.split()) for text in page.locator(selector).all_inner_texts()]


def test_viewer_role_sees_report_results_read_only(browser, lab):
    with browser.new_context() as context:
        page = open_recording_page(context, lab, lab.viewer_token)
        expect(page.get_by_role("button", name="Reject")).to_have_count(0)
        tiles = get_texts(page, ".headlines .tile")
        warnings = get_texts(page, ".warnings li")
        (agreement,) = get_texts(page, ".result:has-text('Agreement with the reference') tbody")
        page.goto(f"{lab.url}/api/recordings/{lab.wait_for_row()['id']}/report")
        assert (tiles, warnings) == (get_texts(page, ".tile"), get_texts(page, ".notices li"))
        assert agreement in get_texts(page, "tbody")
    assert "Reference:" in tiles[0]
    assert "2 s of data is missing, in 1 gap." in warnings


def test_saved_rejection_reduces_pause_count(browser, lab):
    with browser.new_context() as context:
        page = open_recording_page(context, lab, lab.tokens.add("anna", "corrector"))
        pause_count = page.locator('[data-tile="Pauses"] .figure')
        expect(pause_count).to_have_text("1")
        page.get_by_label("Kind of event").select_option("pause")
        page.get_by_label("Next event").click()
        page.keyboard.type("rt")
        page.keyboard.insert_text(MARKUP_TEXT)
        page.get_by_role("button", name="Save").click()
        expect(pause_count).to_have_text("0")
        expect(page.locator(".corrections tbody tr")).to_contain_text([f"{MARKUP_TEXT}anna 2"])
        expect(page.locator(".showing")).to_contain_text("rejected")
        assert page.evaluate("window.run") is None
    path = get_corrections_path(lab.directory / "night.cwr")
    assert [(row.action, row.by, row.note) for row in read_corrections(path)] == [
        ("reject", "anna", MARKUP_TEXT)
    ]
