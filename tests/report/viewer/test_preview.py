"""The viewer's preview.js gives the same events as the pipeline for the same corrections."""

import json
from collections import Counter
from dataclasses import asdict, replace

import numpy as np
import pytest

import chestwave
from chestwave.core.annotations import Span
from chestwave.pipeline.apply_corrections import apply_corrections
from chestwave.pipeline.corrections import CONFLICTING_KINDS, Correction
from chestwave.report.events import EVENT_STYLES, collect_timeline_events
from chestwave.report.viewer import bundle_script
from chestwave.report.viewer.data import build_viewer_data, to_embeddable_json
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso

DURATION_S = 240


@pytest.fixture(scope="module")
def uncorrected_analysis():
    """Return an analysis with pauses, episodes, activity, a movement and a gap, and no corrections."""
    pauses = [Span(30, 50), Span(65, 85), Span(200, 215)]
    torso = Torso(3, pauses=pauses, movements=[Span(100, 108)])
    recording = simulate_recording(torso, DURATION_S, sensors=(2, 8))
    recording.acceleration_g[170 * 80 : 175 * 80] = recording.reference.values[170 * 80 : 175 * 80] = np.nan
    events = [(120, 140, "shallow"), (125, 160, "paradox"), (10, 28, "speech"), (180, 183, "cough")]
    additions = [Correction(start_s, end_s, "add", kind) for start_s, end_s, kind in events]
    corrected = apply_corrections(chestwave.analyze(recording), additions)
    analysis = replace(corrected, review=None)
    # `episodes` is a cached property, which would otherwise be computed from the signals.
    vars(analysis)["episodes"] = corrected.episodes
    kinds = {span.reason for span in collect_timeline_events(analysis)}
    assert kinds > {"pause", "paradox", "speech", "gap", "movement"}
    return analysis


def generate_rows(seed):
    """Yield random corrections. Times are multiples of 5 s, so that ties and touching edges occur."""
    generator = np.random.default_rng(seed)
    for _ in range(generator.integers(1, 16)):
        action = str(generator.choice(["exclude", "reject", "add"], p=[0.2, 0.15, 0.65]))
        kinds = {
            "exclude": [""],
            "reject": ["", *CONFLICTING_KINDS],
            "add": ["pause", "pause", "shallow", *CONFLICTING_KINDS],
        }[action]
        start_s = 5.0 * generator.integers(DURATION_S // 5 + 2)
        end_s = start_s + 5.0 * generator.integers(action != "reject", 9)
        yield Correction(float(start_s), float(end_s), action, str(generator.choice(kinds)))


def normalize_events(events):
    names = ("start_s", "end_s", "kind", "struck", "added", "row_index")
    return Counter(tuple(map(event.get, names)) for event in events)


def test_previewed_and_listed_events_match_analysis(browser, uncorrected_analysis):
    uncorrected_view = to_embeddable_json(build_viewer_data(uncorrected_analysis))
    script = f"{bundle_script('preview.js')}; const uncorrectedView = {uncorrected_view};"
    with browser.new_page() as page:
        page.add_script_tag(content=script)
        for seed in range(30):
            rows = list(generate_rows(seed))
            analysis = apply_corrections(uncorrected_analysis, rows)
            view = to_embeddable_json(build_viewer_data(analysis))
            preview, listed = page.evaluate(
                """([rows, json]) => {
                  const view = JSON.parse(json);
                  return [previewEvents(uncorrectedView, rows), listEvents(view, view.corrections.rows)];
                }""",
                [list(map(asdict, rows)), view],
            )
            assert normalize_events(preview) == normalize_events(json.loads(view)["corrected_events"]), seed
            counted = [event for event in listed if event["kind"] in EVENT_STYLES and "struck" not in event]
            spans = Counter(Span(event["start_s"], event["end_s"], event["kind"]) for event in counted)
            assert spans == Counter(collect_timeline_events(analysis)), seed
