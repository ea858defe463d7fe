"""The charts of an analysis report."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from chestwave.core.annotations import Span
from chestwave.core.text import format_duration, format_number
from chestwave.dsp.arrays import Floats, Ints, find_runs
from chestwave.estimation.score import Alignment
from chestwave.measures.agreement import AGREEMENT_TOLERANCE_BPM
from chestwave.measures.asynchrony import PARADOX_THRESHOLD_DEG, Asynchrony
from chestwave.measures.episodes import EPISODE_KINDS
from chestwave.measures.measure import MIN_GOOD_BREATH_QUALITY
from chestwave.measures.posture import Posture
from chestwave.measures.results import Measures, Rates
from chestwave.pipeline.corrections import EXCLUDED_REASON, PAUSE
from chestwave.pipeline.result import Analysis
from chestwave.report import events, findings, palette, panels
from chestwave.report.page import html_chart
from chestwave.report.timeline import Lanes, Timeline, add_title

# A breath that contains a pause would flatten the others, so the axis ends at a multiple of a percentile.
BREATH_AXIS_PERCENTILE, BREATH_AXIS_HEADROOM = 95, 1.5
# More loops than this cannot be distinguished.
MAX_LOOP_COUNT = 25
# Above this count, a raster image of a scatter plot is smaller than its vector markers.
MAX_VECTOR_POINT_COUNT = 600
# Labels for the sensor states whose name is superfluous or too long for the torso.
HEALTH_STATE_LABELS = {"good": "", "intermittent": "dropouts"}


@html_chart("Postures, pauses and episodes over time")
def render_event_overview(figure: Figure, analysis: Analysis, timeline: Timeline) -> None:
    totals = analysis.by_posture.compute_totals()
    # An empty lane for a kind without scorable time would imply that there were no such events.
    event_lanes = {
        events.EVENT_LABELS.get(kind, kind): [span for span in timeline.events if span.reason == kind]
        for kind in (PAUSE, *EPISODE_KINDS)
        if kind == PAUSE or totals[f"{kind}_judged_s"]
    }
    timeline.create_panels(figure, panels.build_posture_lanes(analysis, timeline), event_lanes)


@html_chart("The breathing waveform over the whole recording")
def render_waveform_overview(
    figure: Figure, analysis: Analysis, alignment: Alignment | None, timeline: Timeline
) -> None:
    main_axes, *residual_axes, second_axes = timeline.create_panels(figure, 1.6, 0.9 if alignment else 0, 0.9)
    panels.draw_main_panel(main_axes, analysis, alignment, timeline, residual_axes[0] if alignment else None)
    panels.draw_second_panel(second_axes, analysis, alignment, timeline)


@html_chart("A stretch of the waveform, breath by breath")
def render_waveform_detail(
    figure: Figure, analysis: Analysis, alignment: Alignment | None, timeline: Timeline, span: Span
) -> None:
    timeline = replace(timeline, start_s=span.start_s, end_s=span.end_s)
    (axes,) = timeline.create_panels(figure, 1.15)
    panels.draw_main_panel(axes, analysis, alignment, timeline, is_detail=True)
    add_title(figure, span.reason)


def select_detail_spans(analysis: Analysis, event_spans: tuple[Span, ...]) -> list[Span]:
    """Return the intervals of the detail charts, each with its title as the ``reason``.

    They show typical breathing, the longest pause and episode of each kind among `event_spans`, and the
    longest run of withheld windows. There are none if the overview already resolves single breaths.
    """
    total_s = analysis.recording.duration_s
    if panels.resolves_breaths(analysis, total_s):
        return []
    detail_s = panels.compute_detail_duration_s(analysis)
    rates = analysis.rates

    def centre_span(start_s: float, end_s: float, duration_s: float, title: str) -> Span:
        start_s = max(0.0, min((start_s + end_s - duration_s) / 2, total_s - duration_s))
        return Span(start_s, min(total_s, start_s + duration_s), title)

    spans = []
    margin_s = (detail_s - analysis.settings.window_s) / 2
    if (index := _find_typical_window(rates, event_spans, margin_s)) is not None:
        spans.append(centre_span(rates.start_s[index], rates.end_s[index], detail_s, "Typical breathing"))
    for kind, kind_spans in events.group_events_by_kind(event_spans).items():
        if kind in (PAUSE, *EPISODE_KINDS):
            event = max(kind_spans, key=lambda span: span.duration_s)
            title = f"Longest {events.get_event_style(kind).noun}, {format_duration(event.duration_s)}"
            spans.append(centre_span(event.start_s, event.end_s, detail_s + event.duration_s, title))
    # Gaps and exclusions have no samples to draw, and the longest pause already has a chart.
    reasons = sorted(set(rates.reason) - {"", "gap", PAUSE, EXCLUDED_REASON})
    if runs := [run for reason in reasons for run in find_runs(np.array(rates.reason) == reason)]:
        start, stop = max(runs, key=lambda run: run[1] - run[0])
        title = f"No rate: {rates.reason[start]}"
        spans.append(centre_span(rates.start_s[start], rates.end_s[stop - 1], detail_s, title))
    return spans


def _find_typical_window(rates: Rates, event_spans: tuple[Span, ...], margin_s: float) -> int | None:
    """Return the index of the rated window of median quality, preferring those `margin_s` from any event."""
    rated_mask = ~np.isnan(rates.rate_bpm)
    event_free_mask = rated_mask.copy()
    for span in event_spans:
        event_free_mask &= (rates.end_s + margin_s < span.start_s) | (rates.start_s - margin_s > span.end_s)
    indices = np.flatnonzero(event_free_mask if event_free_mask.any() else rated_mask)
    return _find_median_index(rates.quality, indices) if len(indices) else None


def _find_median_index(values: Floats, indices: Ints) -> int:
    return int(indices[np.argsort(values[indices])[len(indices) // 2]])


def _draw_points(
    axes: Axes, x: Floats, y: Floats, colour: str, label: str = "", scale: float = 1, **style: Any
) -> None:
    if len(x):
        # Markers get smaller as their count grows.
        size = scale * np.interp(np.log10(len(x) + 1), (1.5, 3.5), (4.5, 1.2))
        style = {"marker": "o", "mew": 0, "rasterized": len(x) > MAX_VECTOR_POINT_COUNT, **style}
        axes.plot(x, y, ls="", ms=size, color=colour, label=label, **style)


def _draw_threshold(axes: Axes, level: float, line_style: str = "--") -> None:
    axes.axhline(level, color=palette.MUTED_TEXT_COLOUR, ls=line_style, lw=0.8)


@html_chart("The length and the amplitude of each breath")
def render_breath_chart(figure: Figure, analysis: Analysis, timeline: Timeline) -> None:
    duration_axes, amplitude_axes = timeline.create_panels(figure, 1.0, 1.0)
    signals = panels.get_measures_by_signal(analysis)
    _draw_breath_values(duration_axes, signals, "ttot_s")
    duration_axes.set_ylabel("Ttot (s)")
    # Amplitudes share an axis only if both are in litres.
    if not all(measures.waveform.calibrated for measures in signals.values()):
        signals = {findings.get_signal_name(analysis): analysis.measures}
    _draw_breath_values(amplitude_axes, signals, "amplitude")
    amplitude_axes.set_ylabel(
        f"Amplitude ({findings.get_unit_label('volume', analysis.waveform.calibrated)})"
    )


def _draw_breath_values(axes: Axes, signals: Mapping[str, Measures], column: str) -> None:
    scaling_values = [
        getattr(findings.select_good_breaths(measures) or measures.breaths, column)
        for measures in signals.values()
    ]
    y_max = BREATH_AXIS_HEADROOM * np.percentile(np.concatenate(scaling_values), BREATH_AXIS_PERCENTILE)
    axes.set_ylim(0, y_max)
    for name, measures in signals.items():
        time_s = measures.breaths.onset_s
        values = getattr(measures.breaths, column)
        good = measures.breaths.quality >= MIN_GOOD_BREATH_QUALITY
        colour = palette.SIGNAL_COLOURS[name]
        is_background = name == "reference" and len(signals) > 1
        if not is_background:
            _draw_points(axes, time_s[~good], values[~good], palette.GREY, "unclear", marker="x", mew=0.7)
        _draw_points(axes, time_s[good], values[good], colour, name, scale=1.5 if is_background else 1)
        clipped_s = time_s[values > y_max]
        _draw_points(
            axes, clipped_s, np.full_like(clipped_s, y_max), colour, scale=1.3, marker="^", clip_on=False
        )


@html_chart("The breathing rate in each window, the probability that it is right, and why rates are withheld")
def render_rate_chart(figure: Figure, analysis: Analysis, timeline: Timeline) -> None:
    rates = analysis.rates
    reason_lanes = events.split_at_exclusions(findings.group_withheld_windows(rates), analysis)
    signals = panels.get_measures_by_signal(analysis).values()
    height_in = 0.5 if all(np.isnan(measures.rates.rate_bpm).all() for measures in signals) else 1.7
    rate_axes, quality_axes = timeline.create_panels(figure, height_in, reason_lanes, 0.8)
    panels.draw_rates(rate_axes, analysis, timeline)
    panels.draw_window_values(quality_axes, rates, rates.quality, findings.get_signal_name(analysis))
    _draw_threshold(quality_axes, analysis.settings.min_quality)
    quality_axes.set(ylim=(-0.05, 1.05), yticks=(0, 0.5, 1), ylabel="Quality\n(probability)")


@html_chart("Bland-Altman plot of the rate in each window", 2.7, 3.9)
def render_agreement_chart(
    figure: Figure, estimate: Rates, reference: Rates, limits_bpm: tuple[float, float]
) -> None:
    axes = figure.subplots()
    errors_bpm = estimate.rate_bpm - reference.rate_bpm
    band_colour = palette.tint(palette.GREEN, 0.09)
    axes.axhspan(-AGREEMENT_TOLERANCE_BPM, AGREEMENT_TOLERANCE_BPM, color=band_colour, lw=0, zorder=0)
    _draw_points(axes, reference.rate_bpm + errors_bpm / 2, errors_bpm, palette.ESTIMATE_COLOUR)
    _draw_threshold(axes, sum(limits_bpm) / 2, "-")
    for limit_bpm in limits_bpm:
        _draw_threshold(axes, limit_bpm)
    y_max = 1.2 * np.nanmax(np.abs([AGREEMENT_TOLERANCE_BPM, *limits_bpm, *errors_bpm]))
    axes.set(
        xlabel="Mean of the two rates (breaths/min)",
        ylabel="Estimate \N{MINUS SIGN} reference\n(breaths/min)",
        ylim=(-y_max, y_max),
    )


@html_chart("Posture, pitch and roll over time")
def render_posture_chart(figure: Figure, posture: Posture, lanes: Lanes, timeline: Timeline) -> None:
    (axes,) = timeline.create_panels(figure, lanes, 1.1)
    time_s = np.column_stack([posture.start_s, posture.end_s]).ravel()
    axes.plot(time_s, np.repeat(posture.pitch_deg, 2), color=palette.TEXT_COLOUR, label="pitch")
    axes.plot(time_s, np.repeat(posture.roll_deg, 2), color=palette.VERMILLION, ls=(0, (4, 1)), label="roll")
    axes.set(ylim=(-100, 100), yticks=range(-90, 91, 45), ylabel="Angle (°)")


def _iter_breath_groups(asynchrony: Asynchrony) -> Iterator[tuple[Ints, str, str, str]]:
    """Yield the indices, colour, marker and label of the synchronous and of the paradoxical breaths."""
    synchronous_mask = ~np.isnan(asynchrony.phase_deg) & ~asynchrony.paradox
    if synchronous_mask.any():
        yield np.flatnonzero(synchronous_mask), palette.BLUE, "o", "together"
    if asynchrony.paradox.any():
        yield np.flatnonzero(asynchrony.paradox), palette.VERMILLION, "D", "paradoxical"


@html_chart("Lissajous loops of rib cage against abdomen", 2.7, 2.9)
def render_loop_chart(figure: Figure, asynchrony: Asynchrony) -> None:
    axes = figure.subplots()
    for indices, colour, _, name in _iter_breath_groups(asynchrony):
        for index in indices[:: math.ceil(len(indices) / MAX_LOOP_COUNT)]:
            axes.plot(*asynchrony.get_loop(index), color=colour, lw=0.5, alpha=0.25)
        median_index = _find_median_index(asynchrony.phase_deg, indices)
        label = f"{name}, {format_number(asynchrony.phase_deg[median_index], '.0f')}°"
        axes.plot(*asynchrony.get_loop(median_index), color=colour, lw=1.8, zorder=3, label=label)
    axes.set(xlabel="Abdomen tilt (°)", ylabel="Rib cage tilt (°)")
    axes.locator_params(nbins=4)
    figure.legend(loc="outside upper right", ncols=2, columnspacing=1, handlelength=1)


@html_chart("The phase angle of each breath", width_in=6.0)
def render_asynchrony_chart(figure: Figure, asynchrony: Asynchrony, timeline: Timeline) -> None:
    (axes,) = timeline.create_panels(figure, 1.9)
    for indices, colour, marker, name in _iter_breath_groups(asynchrony):
        _draw_points(
            axes,
            asynchrony.onset_s[indices],
            asynchrony.phase_deg[indices],
            colour,
            f"breath, {name}",
            marker=marker,
        )
    _draw_threshold(axes, PARADOX_THRESHOLD_DEG)
    axes.set(ylim=(-5, 185), yticks=range(0, 181, 45), ylabel="Phase angle (°)")


@html_chart("The state of each sensor, at its position on the torso", 3.1, 2.9)
def render_health_chart(figure: Figure, analysis: Analysis) -> None:
    symbols = {
        row.sensor: panels.SensorSymbol(
            palette.SENSOR_STATE_COLOURS[row.state], 0.8, HEALTH_STATE_LABELS.get(row.state, row.state)
        )
        for row in analysis.health
    }
    panels.draw_torso(figure.subplots(), symbols)
