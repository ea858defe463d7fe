"""Each kind of report in Chromium: on a phone, on a tablet and on A4 paper."""

from dataclasses import replace

import pytest

import chestwave
from chestwave.cli import console
from chestwave.core.annotations import Marker, Span
from chestwave.pipeline.corrections_file import read_corrections
from chestwave.pipeline.executors import open_executor
from chestwave.report.study_page import write_study_report
from chestwave.simulation.simulate import simulate_recording, write_simulation
from chestwave.simulation.torso import Torso
from chestwave.study.manifest import read_manifest
from chestwave.study.run import run_study

REPORT_KINDS = ("analysis", "placement", "study")
STUDY_ROW_COUNT = 13
# A4 less the margins of style.css, at 96 px per inch.
A4_CONTENT_WIDTH_PX = 688
MINIMUM_TEXT_HEIGHT_PX = 8

FIND_OVERFLOWING_ELEMENTS = """() => [...document.querySelectorAll("td, th, img, .tile, dd, p, li")]
  .filter((element) => element.checkVisibility())
  .filter((element) => element.getBoundingClientRect().right > document.documentElement.clientWidth + 0.5
    || element.scrollWidth > element.clientWidth + 1)
  .map((element) => element.outerHTML.slice(0, 80))"""
GET_CHARTS = """() => [...document.images].filter((image) => image.checkVisibility())
  .map((image) => [image.alt, atob(image.src.split(",")[1]), image.width])"""
# Lays out one SVG at its displayed width, and returns the violations of its text elements.
FIND_LABEL_VIOLATIONS = """([source, widthPx, minimumHeightPx]) => {
  const bytes = Uint8Array.from(source, (character) => character.charCodeAt(0));
  const parsed = new DOMParser().parseFromString(new TextDecoder().decode(bytes), "image/svg+xml");
  const svg = document.importNode(parsed.documentElement, true);
  svg.style = `width: ${widthPx}px; height: auto`;
  document.body.replaceChildren(svg);
  const frame = svg.getBoundingClientRect(), scale = widthPx / svg.viewBox.baseVal.width;
  const labels = [...svg.querySelectorAll("text")].map((text) => ({
    text: text.textContent,
    box: text.getBoundingClientRect(),
    heightPx: scale * parseFloat(getComputedStyle(text).fontSize),
  }));
  // The boxes of adjacent lines overlap by their leading.
  const isOverlapping = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 4
    && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 4;
  return labels.flatMap(({ text, box, heightPx }, index) => [
    heightPx < minimumHeightPx && `${text} is ${heightPx} px high`,
    (box.left < frame.left - 1 || box.right > frame.right + 1) && `${text} is cropped`,
    ...labels.slice(0, index)
      .map((other) => isOverlapping(box, other.box) && `${text} overlaps ${other.text}`),
  ]).filter(Boolean);
}"""


def write_analysis_report(directory):
    torso = Torso(
        3, posture="supine", pauses=[Span(40, 60)], movements=[Span(80, 95)], phase_changes=[(120, 175)]
    )
    markers = tuple(Marker(time_s, "the subject is asked to turn") for time_s in (10, 50, 140))
    recording = replace(simulate_recording(torso, 180, sensors=(2, 8)), markers=markers)
    corrections_path = directory / "corrections.csv"
    corrections_path.write_text(f"start_s,end_s,action,note\n5,15,exclude,{'cable_' * 20}\n")
    chestwave.analyze(recording, corrections=read_corrections(corrections_path)).save(directory / "analysis")


def write_long_study(directory):
    """Two recordings are analysed, and their rows are repeated until the table's section is closed."""
    names = [
        f"participant_{seed}_baseline_2026_03_04_second_attempt_after_calibration.cwr" for seed in (0, 1)
    ]
    for seed, name in enumerate(names):
        write_simulation(directory / name, Torso(seed), 65, sensors=(4, 5))
    rows = "".join(f"{name},{name[:13]},semi-recumbent\n" for name in names)
    (directory / "manifest.csv").write_text(f"file,subject,posture\n{rows}")
    with open_executor(len(names), 1, None) as executor:
        manifest = read_manifest(directory / "manifest.csv")
        study = run_study(manifest, executor, {}, console.show_progress, console.print_error)
    (directory / "study").mkdir()
    results = (study.results * STUDY_ROW_COUNT)[:STUDY_ROW_COUNT]
    write_study_report(replace(study, results=results), "manifest.csv", directory / "study/report.html")


@pytest.fixture(scope="module")
def report_directory(tmp_path_factory):
    directory = tmp_path_factory.mktemp("layout")
    write_analysis_report(directory)
    write_long_study(directory)
    chestwave.placement(simulate_recording(seconds=40, sensors=(4, 5, 9))).save(directory / "placement")
    return directory


@pytest.fixture(scope="module")
def open_report(browser, report_directory):
    with browser.new_context() as context:
        page = context.new_page()

        def load_page(kind, width_px, media="screen"):
            page.set_viewport_size({"width": width_px, "height": 800})
            page.emulate_media(media=media)
            page.goto((report_directory / kind / "report.html").as_uri())
            return page

        yield load_page


def count_hidden_rows(page):
    return page.locator("main tbody tr:not(#explore *)").evaluate_all(
        "(rows) => rows.filter((row) => !row.checkVisibility()).length"
    )


@pytest.mark.parametrize("kind", REPORT_KINDS)
def test_print_shows_every_row_within_the_page_width(open_report, kind):
    page = open_report(kind, A4_CONTENT_WIDTH_PX, "print")
    assert page.locator("tbody tr").count() >= 3
    assert count_hidden_rows(page) == 0
    assert page.locator(".chart.narrow:visible, .chart:not(.narrow):not(:visible)").count() == 0
    assert page.evaluate(FIND_OVERFLOWING_ELEMENTS) == []


def test_long_study_table_is_collapsed_on_screen(open_report):
    assert count_hidden_rows(open_report("study", 1280)) >= STUDY_ROW_COUNT


@pytest.mark.parametrize("kind", REPORT_KINDS)
def test_no_element_extends_beyond_the_viewport(open_report, kind):
    page = open_report(kind, 1280)
    page.locator("details").evaluate_all("(sections) => sections.forEach((section) => section.open = true)")
    for width_px in (1280, 1130, 810, 700, 390, 360):
        page.set_viewport_size({"width": width_px, "height": 800})
        assert page.evaluate(FIND_OVERFLOWING_ELEMENTS) == [], width_px


def test_count_is_labelled_where_the_table_header_is_hidden(open_report):
    cell = open_report("analysis", 390).locator('td[data-label="Pauses"]').last
    assert cell.inner_text() == "1"
    assert cell.evaluate("(cell) => getComputedStyle(cell, '::before').content") == '"Pauses"'


@pytest.mark.parametrize("width_px", [390, 1280])
@pytest.mark.parametrize("kind", REPORT_KINDS)
def test_chart_labels_are_legible_uncropped_and_not_overlapping(open_report, kind, width_px):
    page = open_report(kind, width_px)
    charts = page.evaluate(GET_CHARTS)
    assert len(charts) >= 3
    page.goto("about:blank")
    violations = [
        (description, violation)
        for description, source, chart_width_px in charts
        for violation in page.evaluate(
            FIND_LABEL_VIOLATIONS, [source, chart_width_px, MINIMUM_TEXT_HEIGHT_PX]
        )
    ]
    assert violations == []
