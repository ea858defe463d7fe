"""The interactive figures of the Python API. They are registered with pyplot, to be shown or saved."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from matplotlib import get_backend, pyplot, style, ticker
from matplotlib.figure import Figure

from chestwave.core.chunked import AnyRecording
from chestwave.core.errors import ChestwaveError
from chestwave.core.provenance import has_sensor_positions
from chestwave.core.recording import is_simulated
from chestwave.core.text import truncate_label
from chestwave.pipeline.result import Analysis
from chestwave.report import events, page, palette, panels, study_charts
from chestwave.report.timeline import Timeline, add_title, fit_panels
from chestwave.study.placement import Placement


class ChestwaveFigure(Figure):
    """A figure that a notebook displays once, although it is both a cell's value and an open figure."""

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        if "inline" in get_backend():
            pyplot.close(self)
        return {}


def plot_analysis(analysis: Analysis, start_s: float, end_s: float | None) -> Figure:
    """Plot flow, volume, rate and posture from `start_s` to `end_s`, or to the end if that is None."""
    recording = analysis.recording
    last_s = recording.duration_s if end_s is None else min(end_s, recording.duration_s)
    if not 0 <= start_s < last_s:
        raise ChestwaveError(
            f"cannot plot from start_s={start_s} to end_s={end_s}: "
            f"give a start and a later end within the recording's {recording.duration_s:g} s"
        )
    timeline = Timeline(start_s, last_s, events.collect_timeline_events(analysis), recording.markers)
    alignment = panels.compute_display_alignment(analysis)
    with _open_figure(recording, layout="none") as figure:
        main_axes, second_axes, rate_axes = timeline.create_panels(
            figure, 1.6, 1.0, 1.0, panels.build_posture_lanes(analysis, timeline)
        )
        panels.draw_main_panel(main_axes, analysis, alignment, timeline)
        panels.draw_second_panel(second_axes, analysis, alignment, timeline)
        panels.draw_rates(rate_axes, analysis, timeline)
        fit_panels(figure, page.PAGE_WIDTH_IN)
        if not timeline.is_condensed:
            # Unlike the fixed ticks of a report, these follow a zoom.
            figure.axes[-1].xaxis.set(
                major_locator=ticker.MaxNLocator(12, steps=[1, 2, 5, 10]),
                major_formatter="{x:.10g}",
                label_text="Time (s)",
            )
    return figure


def plot_placement(placement: Placement, recording: AnyRecording) -> Figure:
    """Plot the NMSE of every subset and, if `recording` has sensor positions, the selection on a torso."""
    with _open_figure(recording, layout="constrained") as figure:
        if has_sensor_positions(recording):
            torso_axes, error_axes = figure.subplots(1, 2, width_ratios=(1, 2))
            study_charts.draw_selected_sensors(torso_axes, placement)
        else:
            error_axes = figure.subplots()
        study_charts.draw_subset_errors(error_axes, placement)
        figure.legend(loc="outside upper right", ncols=3)
    return figure


@contextmanager
def _open_figure(recording: AnyRecording, layout: str) -> Iterator[Figure]:
    """Yield a pyplot figure titled with the name of `recording`, with the report's style active."""
    # The first figure initializes the backend, whose settings the end of the style context would revert.
    figure = pyplot.figure(
        figsize=(page.PAGE_WIDTH_IN, 3.5),
        facecolor=palette.BACKGROUND_COLOUR,
        FigureClass=ChestwaveFigure,
        layout=layout,
    )
    with style.context(page.MATPLOTLIB_STYLE, after_reset=True):
        suffix = " (simulated)" if is_simulated(recording.metadata) else ""
        add_title(figure, f"{truncate_label(recording.name)}{suffix}".strip())
        yield figure
        # Ticks are created lazily, in the style that is active then.
        for axes in figure.axes:
            axes.get_xticklabels()
            axes.get_yticklabels()
