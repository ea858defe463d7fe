"""Panels over a time axis."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from chestwave.core.annotations import Marker, Span
from chestwave.report.timeline import BAR_COLUMN_COUNT, PLOT_COLUMN_COUNT, Timeline, fit_panels

NIGHT_S = 8 * 3600


def create_panel(timeline, width_in=9):
    figure = Figure()
    (axes,) = timeline.create_panels(figure, 1.0)
    fit_panels(figure, width_in)
    return axes


def test_decimated_signal_preserves_the_times_of_peaks_and_gaps():
    values = np.zeros(600 * 200)
    values[100 * 200], values[300 * 200 : 310 * 200] = 7, np.nan
    timeline = Timeline(50, 600)
    axes = create_panel(timeline)
    timeline.draw_signal(axes, values, 200, "black")
    time_s, drawn_values = axes.lines[-1].get_data()
    assert len(drawn_values) < 4 * PLOT_COLUMN_COUNT
    assert np.nanmax(drawn_values) == 7
    assert time_s[np.nanargmax(drawn_values)] == pytest.approx(100, abs=0.4)
    assert time_s[np.isnan(drawn_values)][[0, -1]] == pytest.approx([300, 310], abs=0.6)


def test_short_pause_in_a_night_has_a_visible_width():
    timeline = Timeline(0, NIGHT_S, (Span(1000, 1010, "pause"),))
    axes = create_panel(timeline)
    (box,) = axes.collections[0].get_paths()
    assert box.vertices[:, 0].min() == 1000
    assert np.ptp(box.vertices[:, 0]) >= NIGHT_S / 1000


def test_dense_gaps_and_markers_produce_few_artists():
    times_s = np.arange(0, NIGHT_S, 1.0)
    gaps = tuple(Span(t, t + 0.1, "gap") for t in times_s)
    timeline = Timeline(0, NIGHT_S, gaps, tuple(Marker(t, "a marker") for t in times_s))
    axes = create_panel(timeline)
    assert sum(len(shapes.get_paths()) for shapes in axes.collections) <= BAR_COLUMN_COUNT
    assert 5 < len(axes.texts) < 20


@pytest.mark.parametrize(
    ("end_s", "last_label"), [(60, "0:01:00"), (NIGHT_S, "8:00:00"), (7 * 86400, "168:00:00")]
)
def test_time_axis_has_round_ticks_that_suit_its_duration(end_s, last_label):
    ticks = {
        tick.get_position()[0]: tick.get_text() for tick in create_panel(Timeline(0, end_s)).get_xticklabels()
    }
    assert (ticks[end_s], 4 < len(ticks) < 13) == (last_label, True)


@pytest.mark.parametrize("duration_s", [3, 11, 23, 55, 70, 140, 900, NIGHT_S])
def test_narrow_time_axis_has_two_to_five_ticks(duration_s):
    assert 2 <= len(create_panel(Timeline(0.5, 0.5 + duration_s), width_in=4).get_xticks()) <= 5
