"""The viewer in Chromium, in a report that is opened from disk."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

import chestwave
from chestwave.core.annotations import Marker, Span
from chestwave.core.text import format_duration, format_timestamp
from chestwave.pipeline.corrections_file import read_corrections
from chestwave.report.viewer import bundle_script
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso
from tests.server.service.conftest import SCREENS

INJECTION_TEXT = '=1+1 </script><img src=x onerror="window.run=1">, "呼"'
ON_DESKTOP_AND_PHONE = pytest.mark.parametrize("page", ["desk", "phone"], indirect=True)
# The centre of two event lanes, in pixels from the top of the timeline.
PAUSES_LANE_Y = 9
WITHHELD_LANE_Y = 81


@pytest.fixture(scope="module")
def recording_path(tmp_path_factory):
    """Return the path of a recording whose results are in the directory of the same name."""
    torso = Torso(3, posture="supine", pauses=[Span(200, 220), Span(500, 525)], movements=[Span(340, 360)])
    recording = simulate_recording(torso, 700, sensors=(2, 8))
    recording = replace(recording, markers=(Marker(100, INJECTION_TEXT),))
    path = tmp_path_factory.mktemp("viewer") / "night.edf"
    chestwave.write(recording, path)
    chestwave.analyze(chestwave.read(path)).save(path.with_suffix(""))
    return path


@pytest.fixture
def page(browser, recording_path, request):
    """Open the report. Fail on a script error, a network request or horizontal overflow."""
    errors = []

    def check_request(sent_request):
        if not sent_request.url.startswith(("file:", "blob:")):
            errors.append(sent_request.url)

    with browser.new_context(**SCREENS[getattr(request, "param", "desk")]) as context:
        context.on("request", check_request)
        page = context.new_page()
        page.on("pageerror", errors.append)
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.goto((recording_path.with_suffix("") / "report.html").as_uri())
        page.locator(".viewer").evaluate("(viewer) => viewer.scrollIntoView()")
        yield page
        assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
        assert (errors, page.evaluate("window.run")) == ([], None)


def get_visible_range_s(page):
    return tuple(page.locator("[data-from]").evaluate("({ dataset }) => [+dataset.from, +dataset.to]"))


def get_point(page, time_s, y=200):
    box = page.locator(".surface").bounding_box()
    start_s, end_s = get_visible_range_s(page)
    return {"x": box["x"] + box["width"] * (time_s - start_s) / (end_s - start_s), "y": box["y"] + y}


def click_button(page, name):
    page.get_by_role("button", name=name, exact=True).first.click()


def press_keys(page, key_names):
    for key_name in key_names:
        page.keyboard.press(key_name)


def drag_interval(page, start_s, end_s):
    """Drag from `start_s` to `end_s` with the mouse, or with one finger on a phone."""
    start, end = get_point(page, start_s), get_point(page, end_s)
    if page.viewport_size["width"] > 1000:
        page.mouse.move(**start)
        page.mouse.down()
        page.mouse.move(**end, steps=3)
        page.mouse.up()
    else:
        dispatch_touch(page, [start], [end])


def dispatch_touch(page, start_points, *moves):
    """Touch `start_points`, move the fingers to each list of points in `moves`, and release."""
    session = page.context.new_cdp_session(page)
    events = [("touchStart", start_points), *(("touchMove", points) for points in moves), ("touchEnd", [])]
    for event_type, points in events:
        touch_points = [point | {"id": index} for index, point in enumerate(points)]
        session.send("Input.dispatchTouchEvent", {"type": event_type, "touchPoints": touch_points})


def fill_interval(page, start, end):
    page.get_by_label("From").fill(str(start))
    page.get_by_label("To", exact=True).fill(str(end))


def download_corrections(page, path):
    with page.expect_download() as download:
        page.get_by_role("button", name="Save").click()
    assert download.value.suggested_filename == "night.corrections.csv"
    download.value.save_as(path)
    return read_corrections(path)


def test_saved_rejection_removes_pause_from_next_analysis(page, recording_path, cli, tmp_path):
    expect(page.locator(".tile", has_text="lasting 10 s or more")).to_contain_text("Pauses 2 ")
    page.mouse.click(**get_point(page, 210, PAUSES_LANE_Y))
    press_keys(page, "rt")
    page.keyboard.insert_text(INJECTION_TEXT)
    path = tmp_path / "corrections.csv"
    (row,) = download_corrections(page, path)
    assert (row.action, row.kind, row.note) == ("reject", "pause", INJECTION_TEXT)
    assert row.recording.startswith("night #")
    with path.open(encoding="utf-8-sig", newline="") as file:
        assert next(csv.DictReader(file))["note"] == f"'{INJECTION_TEXT}"

    assert cli("analyze", recording_path, "--corrections", path, "--out", tmp_path).status == 0
    assert json.loads((tmp_path / "night/summary.json").read_text())["pauses"] == 1
    page.goto((tmp_path / "night/report.html").as_uri())
    expect(page.locator(".tile", has_text="lasting 10 s or more")).to_contain_text("Pauses 1 ")
    expect(page.locator(".tile", has_text="Corrections")).to_contain_text(
        "1 pause rejected. As found: 2 pauses"
    )
    expect(page.locator(".corrections tbody tr")).to_contain_text([INJECTION_TEXT])

    # The new report includes the corrections, and can remove one.
    click_button(page, "Reject pause")
    expect(page.locator(".showing")).to_contain_text("rejected")
    click_button(page, "Restore")
    assert download_corrections(page, path) == ()


@ON_DESKTOP_AND_PHONE
def test_marked_intervals_are_saved_after_undo_and_redo(page, tmp_path):
    for start_s, end_s, action in ((20, 120, "Exclude"), (600, 650, "Add shallow"), (400, 450, "Add pause")):
        click_button(page, "Mark a stretch")
        drag_interval(page, start_s, end_s)
        click_button(page, action)
    for name in ("Undo", "Undo", "Redo"):
        click_button(page, name)
    rows = download_corrections(page, tmp_path / "corrections.csv")
    assert [(row.action, row.kind) for row in rows] == [("exclude", ""), ("add", "shallow")]
    edges_s = [time_s for row in rows for time_s in (row.start_s, row.end_s)]
    assert edges_s == pytest.approx([20, 120, 600, 650], abs=4)


def test_preview_removes_same_events_as_analysis(page, recording_path, tmp_path):
    for start, end, key in (("0:03:10", "230", "x"), ("498", "0:08:47.5", "s"), ("600", "620", "a")):
        fill_interval(page, start, end)
        press_keys(page, ["Enter", key])
    expect(page.get_by_label("Kind of event")).to_contain_text("Pauses (1 left of 3)Shallow episodes (1)")
    corrections = download_corrections(page, tmp_path / "corrections.csv")
    analysis = chestwave.analyze(chestwave.read(recording_path), corrections=corrections)
    spans = (*analysis.pauses, *analysis.episodes.spans)
    assert [(span.start_s, span.end_s) for span in spans] == [(600, 620), (498, 527.5)]


@ON_DESKTOP_AND_PHONE
def test_note_is_preserved_when_selection_changes(page, tmp_path):
    note = page.get_by_label("Note")
    note.fill("typed first")
    click_button(page, "Mark a stretch")
    drag_interval(page, 20, 120)
    click_button(page, "Exclude")
    note.press("End")
    note.press_sequentially(" and extended")
    click_button(page, "Undo")
    expect(note).to_have_value("typed first")
    note.fill("typed last")
    # A touch changes the selection before the field loses its focus.
    dispatch_touch(page, [get_point(page, 210, PAUSES_LANE_Y)])
    expect(note).to_have_value("")
    note.fill("for the next")
    fill_interval(page, 600, 620)
    click_button(page, "Add pause")
    rows = download_corrections(page, tmp_path / "corrections.csv")
    assert [row.note for row in rows] == ["typed last", "for the next"]


@pytest.mark.parametrize(("button", "action"), [("Exclude", "exclude"), ("Add pause", "add")])
def test_only_overlapping_interval_replaces_selected_row(page, tmp_path, button, action):
    fill_interval(page, 20.25, 120)
    click_button(page, button)
    page.get_by_label("Note").fill("kept")
    press_keys(page, ["Enter", "Escape"])
    page.locator(".corrections tbody button").first.click()
    page.get_by_label("To", exact=True).fill("60")
    click_button(page, button)
    fill_interval(page, 600, 620)
    click_button(page, button)
    rows = download_corrections(page, tmp_path / "corrections.csv")
    fields = [(row.start_s, row.end_s, row.action, row.note) for row in rows]
    assert fields == [(20.25, 60, action, "kept"), (600, 620, action, "")]


def test_added_event_is_clipped_to_exclusions(page, tmp_path):
    fill_interval(page, 100, 110)
    click_button(page, "Exclude")
    press_keys(page, ["Escape"])
    fill_interval(page, 90, 120)
    click_button(page, "Add pause")
    expect(page.locator(".message")).to_contain_text("Not added")
    fill_interval(page, 105, 136)
    click_button(page, "Add pause")
    expect(page.locator(".showing")).to_contain_text("Pause at 0:01:50, 26 s, added")
    expect(page.locator(".corrections")).to_contain_text("counted from 0:01:50.0 to 0:02:16.0")
    expect(page.get_by_label("Kind of event")).to_contain_text("Pauses (3)")
    assert len(download_corrections(page, tmp_path / "corrections.csv")) == 2


def test_ambiguous_time_is_rejected(page):
    fill_interval(page, "3.600", "4.200")
    page.keyboard.press("Enter")
    expect(page.locator(".message")).to_contain_text("3.600 is ambiguous")
    expect(page.get_by_role("button", name="Exclude")).to_be_disabled()


def test_double_click_and_key_repeat_trigger_one_action(page, tmp_path):
    page.get_by_label("Kind of event").select_option("pause")
    click_button(page, "Next event")
    page.get_by_role("button", name="Reject", exact=True).dblclick()
    click_button(page, "Next event")
    for _ in range(2):
        page.keyboard.down("r")
    page.keyboard.up("r")
    expect(page.locator(".corrections tbody tr")).to_have_count(2)
    page.get_by_role("button", name="Remove").first.dblclick()
    expect(page.locator(".corrections tbody tr")).to_have_count(1)
    # A download may be cancelled unnoticed, so it can be repeated.
    first, second = (download_corrections(page, tmp_path / name) for name in ("first.csv", "second.csv"))
    assert first == second
    assert [row.action for row in first] == ["reject"]


def test_failed_save_shows_error_and_preserves_edits(browser, page):
    with browser.new_page() as blank_page:
        blank_page.add_script_tag(content=bundle_script("viewer.js"))
        blank_page.evaluate(
            """(json) => {
              const saveCsv = async (text) => {
                if (!window.isOnline) throw new Error("Your session has ended");
                return `Stored ${text.trim().split("\\n").length - 1} row`;
              };
              const { signal } = new AbortController();
              mountViewer(document.body, JSON.parse(json), { signal, edits: new EditHistory(), saveCsv });
            }""",
            page.locator("#view-data").text_content(),
        )
        fill_interval(blank_page, 20, 120)
        click_button(blank_page, "Exclude")
        click_button(blank_page, "Save 1 change")
        expect(blank_page.locator(".message")).to_have_text("Not saved: Your session has ended")
        blank_page.evaluate("window.isOnline = true")
        click_button(blank_page, "Save 1 change")
        expect(blank_page.locator(".message")).to_have_text("Stored 1 row")


def test_unload_prompts_only_with_unsaved_corrections(page, tmp_path):
    dialog_types = []

    def accept_dialog(dialog):
        dialog_types.append(dialog.type)
        dialog.accept()

    page.on("dialog", accept_dialog)
    for should_save in (False, True):
        page.get_by_label("Kind of event").select_option("pause")
        click_button(page, "Next event")
        click_button(page, "Reject")
        if should_save:
            download_corrections(page, tmp_path / "corrections.csv")
        page.reload()
        assert dialog_types == ["beforeunload"]


@ON_DESKTOP_AND_PHONE
def test_navigation_opens_events_and_zooms_to_one_breath(page):
    page.get_by_label("Kind of event").select_option("marker")
    click_button(page, "Next event")
    expect(page.locator(".showing")).to_contain_text(INJECTION_TEXT)
    page.get_by_label("Kind of event").select_option("pause")
    for centre_s in (210, 512):
        click_button(page, "Next event")
        assert sum(get_visible_range_s(page)) / 2 == pytest.approx(centre_s, abs=4)
    expect(page.get_by_label("Next event")).to_be_disabled()
    press_keys(page, ["ArrowRight"] * 2)
    click_button(page, "One breath")
    assert 4 < np.ptp(get_visible_range_s(page)) < 9
    page.wait_for_url("**/*from=5*")
    blue_pixel_count, orange_pixel_count = page.locator(".lanes").evaluate(
        """(canvas) => {
          const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
          const counts = [0, 0];
          for (let offset = 0; offset < data.length; offset += 4) {
            const blueness = data[offset + 2] - data[offset];
            if (Math.abs(blueness) > 150 && data[offset + 3] > 100) counts[blueness > 0 ? 0 : 1]++;
          }
          return counts;
        }"""
    )
    assert min(blue_pixel_count, orange_pixel_count) > 300


def test_url_restores_range_after_reload_and_back(page):
    page.mouse.click(**get_point(page, 350, WITHHELD_LANE_Y))
    event_range_s = get_visible_range_s(page)
    assert 250 < event_range_s[0] < 340 < 360 < event_range_s[1] < 450
    page.reload()
    expect(page.locator(".showing")).to_contain_text("Movement at 0:05:")
    assert get_visible_range_s(page) == pytest.approx(event_range_s, abs=0.01)
    page.go_back()
    expect(page.locator(".showing")).to_contain_text("0:00:00 to 0:11:40")
    page.get_by_role("link", name="pause", exact=True).last.click()
    expect(page.locator(".showing")).to_contain_text("Pause at 0:08:")
    expect(page.locator(".showing")).to_be_in_viewport()


@ON_DESKTOP_AND_PHONE
def test_mouse_drag_and_pinch_zoom_to_interval(page):
    if page.viewport_size["width"] > 1000:
        drag_interval(page, 280, 420)
    else:
        finger_times_s = [(350 - offset_s, 350 + offset_s) for offset_s in (63, 140, 315)]
        dispatch_touch(page, *([get_point(page, time_s) for time_s in times_s] for times_s in finger_times_s))
    assert get_visible_range_s(page) == pytest.approx((280, 420), abs=8)


def test_figures_are_visible_in_print_and_without_javascript(browser, page):
    page.emulate_media(media="print")
    with browser.new_context(java_script_enabled=False) as context:
        scriptless_page = context.new_page()
        scriptless_page.goto(page.url)
        for static_page in (page, scriptless_page):
            expect(static_page.get_by_text("Explore and correct")).to_be_hidden()
            figure = static_page.get_by_role("img", name="The breathing waveform over the whole recording")
            expect(figure).to_be_visible()


def test_javascript_and_python_format_times_identically(page):
    times_s = [0.0125, 0.8, 9.99, 59.96, 119.6, 190, 3599.7, 4200, 30_000.9]
    script = f"""(times) => {{
      {bundle_script("format.js")}
      return times.map((time) => [formatTimestamp(time), formatDuration(time)]);
    }}"""
    expected = [[format_timestamp(time_s), " ".join(format_duration(time_s).split())] for time_s in times_s]
    assert page.evaluate(script, times_s) == expected
