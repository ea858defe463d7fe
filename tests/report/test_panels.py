"""The displayed alignment of estimate and reference, and the torso diagram."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.path import Path

from chestwave import analyze
from chestwave.core.annotations import Span
from chestwave.core.positions import ALL_SENSORS, LEFT_SENSORS, RIGHT_SENSORS
from chestwave.core.recording import Reference
from chestwave.estimation.model import fit_model
from chestwave.estimation.polarity import invert_waveform
from chestwave.report import palette
from chestwave.report.palette import OUTLINE_CM, POSITIONS_CM, SYMBOL_RADIUS_CM
from chestwave.report.panels import SensorSymbol, compute_display_alignment, draw_torso
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso


def fit_slope(displayed, expected):
    valid_mask = ~np.isnan(displayed + expected)
    return displayed[valid_mask] @ expected[valid_mask] / (expected[valid_mask] @ expected[valid_mask])


@pytest.fixture(scope="module")
def recording():
    return simulate_recording(Torso(1), 60, sensors=(2, 5, 8))


@pytest.mark.parametrize("method", ["auto", "pca", "mmse"])
def test_inspiration_is_upwards_with_a_reversed_transducer(recording, method):
    flow = recording.reference.values
    reversed_analysis = analyze(replace(recording, reference=Reference(-flow, "flow")), method=method)
    # The reference's measures have the right sign, and the samples that were scored have the wrong one.
    displayed = compute_display_alignment(replace(reversed_analysis, reference=analyze(recording).reference))
    assert fit_slope(displayed.reference, flow) == pytest.approx(1, abs=0.1)
    assert fit_slope(displayed.estimate, flow) > 0.3


def test_estimate_is_flagged_as_inverted_only_if_its_sign_is_opposite(recording):
    analysis = analyze(recording)
    opposite = replace(
        analysis, measures=replace(analysis.measures, waveform=invert_waveform(analysis.waveform))
    )
    assert not compute_display_alignment(analysis).inverted
    assert compute_display_alignment(opposite).inverted


def test_withheld_samples_do_not_inflate_the_displayed_estimate():
    analysis = analyze(simulate_recording(Torso(1, movements=[Span(45, 120)]), 120, sensors=(2, 5, 8)))
    displayed = compute_display_alignment(analysis)
    assert fit_slope(analysis.alignment.estimate, displayed.reference) > 1.3
    assert fit_slope(displayed.estimate, displayed.reference) == pytest.approx(1, abs=0.1)


def test_error_of_a_calibrated_model_is_not_scaled_away(recording):
    model = fit_model(recording)
    displayed = compute_display_alignment(analyze(recording, model=replace(model, weights=2 * model.weights)))
    assert fit_slope(displayed.estimate, displayed.reference) == pytest.approx(2, abs=0.15)


def test_text_colour_contrasts_with_its_background():
    assert palette.select_text_colour(palette.BLUE) == palette.BACKGROUND_COLOUR
    assert palette.select_text_colour(palette.tint(palette.BLUE, 0.2)) == palette.TEXT_COLOUR


def test_torso_is_a_front_view_that_contains_every_position():
    assert set(POSITIONS_CM) == set(ALL_SENSORS)
    assert all(
        POSITIONS_CM[right][0] < 0 < POSITIONS_CM[left][0]
        for right, left in zip(RIGHT_SENSORS, LEFT_SENSORS, strict=True)
    )
    for x, y in POSITIONS_CM.values():
        assert Path(OUTLINE_CM).contains_points([(x - SYMBOL_RADIUS_CM, y), (x + SYMBOL_RADIUS_CM, y)]).all()


def test_sensor_symbol_has_its_colour_size_and_label_at_its_position():
    axes = Figure().subplots()
    draw_torso(axes, {4: SensorSymbol(palette.ORANGE, 1, "loose"), 9: SensorSymbol(palette.BLUE, 0.2)})
    discs = {patch.center: patch for patch in axes.patches if hasattr(patch, "center")}
    large, small, absent = (discs[POSITIONS_CM[sensor]] for sensor in (4, 9, 1))
    assert to_hex(large.get_facecolor()) == palette.ORANGE
    assert large.radius > small.radius > absent.radius
    assert [text.get_position()[0] for text in axes.texts if text.get_text() == "loose"] == [
        POSITIONS_CM[4][0]
    ]
