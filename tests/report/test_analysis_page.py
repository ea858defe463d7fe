"""The content of an analysis report."""

import csv
import json
import re
from base64 import b64decode
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

from chestwave import analyze
from chestwave.core.annotations import Marker, Span
from chestwave.core.recording import Recording, Reference, is_simulated
from chestwave.estimation.model import fit_model
from chestwave.pipeline.corrections_file import read_corrections
from chestwave.report import findings
from chestwave.report.analysis_charts import select_detail_spans
from chestwave.report.analysis_page import write_analysis_report
from chestwave.report.events import find_signal_gaps
from chestwave.report.tables import MAX_EVENT_ROWS, build_event_table, build_posture_table
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso

SPECIAL_CHARACTERS = '<script>"&$x^$呼{{7*7}}'


class ParsedReport(HTMLParser):
    """The text and the elements of a report, and the labels of each chart by its alternative text."""

    def __init__(self, path):
        super().__init__()
        self.size = path.stat().st_size
        self.text = ""
        self.elements = []
        self.charts = {}
        self.feed(
            re.sub(r"<(style|script).*?>.*?(</\1>)", r"<\1>\2", path.read_text(encoding="utf-8"), flags=re.S)
        )
        self.text = " ".join(self.text.split())

    def handle_data(self, data):
        self.text += data + " "

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.elements.append((tag, attributes))
        if tag == "img":
            svg = ElementTree.fromstring(
                b64decode(attributes["src"].removeprefix("data:image/svg+xml;base64,"))
            )
            labels = [element.text for element in svg.iter("{http://www.w3.org/2000/svg}text")]
            self.charts.setdefault(attributes["alt"], []).extend(filter(None, labels))

    def get_labels(self, keyword):
        return {label for alt, labels in self.charts.items() if keyword in alt for label in labels}


def render_report(analysis, directory):
    write_analysis_report(analysis, directory / "report.html")
    page = ParsedReport(directory / "report.html")
    assert not re.search(r"\b(nan|inf)\b|None[.,]", page.text)
    return page


@pytest.fixture(scope="module")
def analysis_with_events():
    torso = Torso(
        3,
        pauses=[Span(60, 90)],
        movements=[Span(120, 150)],
        posture_changes=[(215, "supine")],
        loose={6: 100},
    )
    recording = simulate_recording(torso, 330, sensors=(2, 3, 5, 6, 8, 10))
    recording.acceleration_g[270 * 80 : 300 * 80] = np.nan
    recording.acceleration_g[:, 1] = 0
    return analyze(
        replace(
            recording,
            name=SPECIAL_CHARACTERS,
            subject=SPECIAL_CHARACTERS,
            markers=(Marker(20, SPECIAL_CHARACTERS),),
        )
    )


@pytest.fixture(scope="module")
def page(analysis_with_events, tmp_path_factory):
    return render_report(analysis_with_events, tmp_path_factory.mktemp("report"))


def test_headline_values_and_warnings_come_first(page, analysis_with_events):
    leading_text = page.text[: page.text.index("Breaths")]
    assert f"Breathing rate {analysis_with_events.rate_bpm:.1f} breaths/min" in leading_text
    assert f"Trusted {100 * analysis_with_events.measures.trusted_fraction:.0f} %" in leading_text
    assert "Pauses 1 " in leading_text
    assert "Sensor 6 shakes" in leading_text


def test_gap_in_active_sensors_is_reported_despite_reference_and_dead_sensor(page):
    assert "30 s of data is missing, in 1 gap" in page.text
    assert "gap 0:04:30 0:05:00 30 s" in page.text


def test_withheld_reasons_appear_in_text_and_chart(page):
    for reason in ("movement", "gap"):
        assert re.search(rf"% of the time Withheld: [^.]*{reason} \d+ s", page.text)
    assert re.search(r"It includes \d+ s that pauses leave without a rate", page.text)
    assert {"pause", "movement", "gap"} <= page.get_labels("breathing rate")


def test_charts_show_units_postures_and_sensor_states(page):
    assert {"Flow (L/s)", "Residual (L/s)", "Volume (a.u.)", "0:01:00"} <= page.get_labels("whole recording")
    assert {"sitting", "supine", "Angle (°)"} <= page.get_labels("Posture")
    assert "Rib cage tilt (°)" in page.get_labels("Lissajous")
    assert "Phase angle (°)" in page.get_labels("phase angle")
    assert {"loose", "dead"} <= page.get_labels("torso")


def test_user_text_is_escaped(page):
    assert page.text.count(SPECIAL_CHARACTERS) == 4  # the tab, the heading, the subject and the marker
    assert SPECIAL_CHARACTERS in page.get_labels("whole recording")
    assert [tag for tag, _ in page.elements].count("script") == 2  # the viewer and its data


def test_page_has_no_external_references(page):
    sources = [
        value
        for _, attributes in page.elements
        for name, value in attributes.items()
        if name in ("src", "href")
    ]
    assert len(sources) > 8
    assert all(source.startswith(("data:", "#?")) for source in sources)


def test_simulated_data_is_labelled(page):
    assert "Simulated data" in page.text


@pytest.mark.parametrize(
    ("metadata", "simulated"),
    [
        ({"source": {"platform": "virtual"}}, True),
        ({"exported_from": {"source": {"simulated_torso": {}}}}, True),
        ({"source": {"platform": "rp2"}}, False),
        ({}, False),
    ],
)
def test_virtual_board_and_exported_simulation_are_simulated(metadata, simulated):
    assert is_simulated(metadata) is simulated


def test_detail_spans_cover_typical_breathing_pause_and_movement(analysis_with_events):
    events = (*analysis_with_events.pauses, *analysis_with_events.waveform.withheld)
    typical, pause, withheld = select_detail_spans(analysis_with_events, events)
    assert not any(event.start_s < typical.end_s and typical.start_s < event.end_s for event in events)
    assert pause.start_s < 60 < 90 < pause.end_s
    assert withheld.start_s < 135 < withheld.end_s
    assert withheld.reason == "No rate: movement"


def test_noise_has_no_rate_pause_count_or_sensor_position(tmp_path):
    noise_g = np.random.default_rng(0).normal((0, 0, 1), 0.003, (4800, 1, 3))
    page = render_report(analyze(Recording(noise_g, 80, (1,))), tmp_path)
    assert "No rate Withheld: no " in page.text
    assert "may not be breathing" in page.text
    assert "Not judged" in page.text
    assert "does not say which way the sensors were mounted" in page.text
    for absent in ("Simulated", "nipple", "Agreement"):
        assert absent not in page.text


def test_recording_shorter_than_a_window_has_a_warning(tmp_path):
    assert "shorter than one window" in render_report(analyze(simulate_recording(seconds=3)), tmp_path).text


def test_supervised_fit_states_its_cross_validated_nmse():
    analysis = analyze(simulate_recording(seconds=60, sensors=(2, 8)), method="mmse")
    assert f"Cross-validated: {analysis.score.cv_nmse:.3f}" in findings.build_summary_tiles(analysis)[-1].note
    assert find_signal_gaps(analysis) == ()


def test_model_reports_litres_without_a_reference(tmp_path):
    recording = simulate_recording(seconds=60, sensors=(2, 8))
    model = fit_model(recording)
    analysis = analyze(replace(recording, reference=None), model=model)
    page = render_report(analysis, tmp_path)
    assert f"Tidal volume {analysis.measures.tidal_volume_l:.2f} L" in page.text
    assert f"cross-validated {model.cv_nmse:.3f}" in page.text
    assert {"Volume (L)", "Flow (L/s)"} <= page.get_labels("whole recording")


def test_belt_only_night_report_is_small_and_has_detail_charts(tmp_path):
    time_s = np.arange(8 * 3600 * 10) / 10
    belt = np.sin(2 * np.pi * time_s / 6) * (time_s % 300 > 18)
    belt[time_s % 110 < 1] = np.nan
    recording = Recording(np.empty((len(belt), 0, 3)), 10, (), reference=Reference(belt, "belt"))
    page = render_report(analyze(recording), tmp_path)
    assert page.size < 3_500_000
    assert "8:00:00" in page.get_labels("whole recording")
    assert {"Time (h:mm:ss)", "Ti of a clear breath"} <= page.get_labels("breath by breath")
    assert "estimate" not in page.get_labels("")
    assert "Posture" not in page.text


def test_event_table_lists_a_pause_among_many_gaps():
    gaps = tuple(Span(t, t + 20, "gap") for t in range(0, 800, 25))
    table = build_event_table((*gaps, Span(850, 861, "pause")))
    assert len(table.rows) == MAX_EVENT_ROWS
    assert table.rows[-1][0] == "pause"
    assert "1 pause, 32 gaps" in table.note


def test_analyze_writes_a_report_of_a_real_recording_unless_disabled(cli, real_data, tmp_path):
    arguments = ("analyze", real_data / "recordings/rig/regular.csv", "--out", tmp_path)
    assert cli(*arguments).status == 0
    page = ParsedReport(tmp_path / "regular/report.html")
    assert "3 left nipple dead" in page.text
    assert "the mounting is unknown" in page.text
    assert "Simulated" not in page.text
    assert cli(*arguments, "--no-report").status == 0
    assert not (tmp_path / "regular/report.html").exists()


def test_transient_posture_does_not_move_the_event_section_to_the_top(tmp_path):
    torso = Torso(3, movements=[Span(50, 70)], posture_changes=[(52, "supine")])
    analysis = analyze(simulate_recording(torso, 70, sensors=(2,)))
    assert analysis.by_posture.to_rows()["supine"]["trusted_s"] == 0
    page = render_report(analysis, tmp_path)
    assert page.text.index("Waveform") < page.text.index("Breathing by posture")


def test_episodes_are_summarized_by_posture_in_page_and_files(cli, tmp_path):
    events = "--shallow 100:130 --shallow 120:150 --paradox 330:380 --pause 480:500 --turn 420:prone"
    options = f"--seconds 600 --posture supine --sensors 2,5,8 --no-airflow {events}".split()
    assert cli("simulate", *options, "--out", tmp_path / "night.cwr").status == 0
    assert cli("analyze", tmp_path / "night.cwr", "--out", tmp_path).status == 0
    with (tmp_path / "night/episodes.csv").open(newline="") as file:
        shallow, paradox = csv.DictReader(file)
    assert (shallow["kind"], paradox["kind"], paradox["depth"]) == ("shallow", "paradox", "")
    assert (float(shallow["start_s"]), float(shallow["end_s"])) == pytest.approx((100, 150), abs=6)
    summary = json.loads((tmp_path / "night/summary.json").read_text())
    assert summary["by_posture"]["prone"]["pauses_per_h"] == pytest.approx(20, abs=4)
    assert (summary["night"]["shallow_episodes"], summary["night"]["paradox_episodes"]) == (1, 1)
    page = ParsedReport(tmp_path / "night/report.html")
    leading_text = page.text[: page.text.index("Waveform")]
    for text in ("Supine 7 min", "not an apnoea index", "no diagnosis", "paradoxical episode 0:05:"):
        assert text in leading_text
    assert {"prone", "shallow", "paradoxical"} <= page.get_labels("episodes over time")


def analyze_reference(values, kind):
    return analyze(Recording(np.empty((len(values), 0, 3)), 10, (), reference=Reference(values, kind)))


@pytest.mark.parametrize("scale", [1e-6, 1e7])
def test_no_table_or_axis_has_an_exponent_in_any_unit(tmp_path, scale):
    page = render_report(analyze_reference(scale * np.sin(2 * np.pi * np.arange(600) / 40), "belt"), tmp_path)
    assert re.search(r"(0\.0000\d+|,000)\) a\.u\.", page.text)
    assert not re.search(r"\de[-+\N{MINUS SIGN}]?\d", " ".join([page.text, *page.get_labels("")]))


@pytest.mark.parametrize(("kind", "expected"), [("flow", "from the airflow"), ("belt", "not from airflow")])
def test_event_note_names_the_signal_that_was_measured(kind, expected):
    note = build_posture_table(analyze_reference(np.sin(2 * np.pi * np.arange(600) / 40), kind)).note
    assert expected in note
    assert note.count("airflow") == 1


def test_event_note_of_sensors_does_not_name_the_reference(page):
    assert "They come from the sensors' motion, not from airflow." in page.text


def test_pause_tile_and_table_agree_for_scorable_time_without_a_rate():
    analysis = analyze_reference(np.sin(2 * np.pi * np.arange(1200) / 40), "belt")
    analysis = replace(
        analysis, measures=replace(analysis.measures, rate_bpm=None, reason="no steady rhythm")
    )
    tile = next(tile for tile in findings.build_summary_tiles(analysis) if tile.name == "Pauses")
    table = build_posture_table(analysis)
    assert tile.value == table.rows[-1][table.head.index("Pauses")] == "0"


def test_trusted_tile_and_corrections_tile_state_the_same_excluded_duration(tmp_path):
    (tmp_path / "corrections.csv").write_text("start_s,end_s,action\n40.3,50.7,exclude\n")
    corrections = read_corrections(tmp_path / "corrections.csv")
    analysis = analyze(simulate_recording(seconds=120, sensors=(2,)), corrections=corrections)
    notes = {tile.name: " ".join(tile.note.split()) for tile in findings.build_summary_tiles(analysis)}
    assert "excluded 10 s" in notes["Trusted"]
    assert "10 s excluded" in notes["Corrections"]


def test_flatline_is_reported_and_is_not_a_gap(tmp_path):
    time_s = np.arange(1800) / 10
    belt = np.where(abs(time_s - 90) < 20, 3.0, np.sin(2 * np.pi * time_s / 4))
    recording = Recording(np.empty((len(belt), 0, 3)), 10, (), reference=Reference(belt, "belt"))
    page = render_report(analyze(recording), tmp_path)
    assert "stands exactly still for 40 s" in page.text
    assert "stuck signal 0:01:10" in page.text
    assert "is missing" not in page.text
