"""Functions that draw one panel each, shared by the HTML reports and the interactive figures."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from matplotlib import patches
from matplotlib.axes import Axes

from chestwave.core.annotations import Span
from chestwave.dsp.arrays import Floats
from chestwave.estimation.score import Alignment
from chestwave.estimation.waveform import Waveform
from chestwave.measures.posture import POSTURE_GRAVITY
from chestwave.measures.results import Measures, Rates
from chestwave.pipeline.result import Analysis
from chestwave.report import events, findings, palette
from chestwave.report.timeline import Lanes, Timeline

# A narrower axis would exaggerate the variation of a steady rate.
MIN_RATE_RANGE_BPM = 8.0
# A movement can be 100 times as large as a breath, so the axis ends at a multiple of a percentile.
WAVEFORM_AXIS_PERCENTILE, WAVEFORM_AXIS_HEADROOM = 98, 1.6
# A detail chart displays about this many breaths, within the range of durations.
DETAIL_BREATH_COUNT, DETAIL_DURATION_RANGE_S = 12, (8.0, 240.0)
# The smallest sensor symbol that holds its number, as a fraction of the largest radius.
MIN_RADIUS_FRACTION = 0.6


def is_in_litres(analysis: Analysis) -> bool:
    """Return True if a saved model and the reference are both calibrated, so scaling would hide an error."""
    reference = analysis.reference
    return bool(
        analysis.model and analysis.waveform.calibrated and reference and reference.waveform.calibrated
    )


def compute_display_alignment(analysis: Analysis) -> Alignment | None:
    """Return ``analysis.alignment`` with inspiration upwards, and the applied shift as its delay.

    The scored alignment keeps the transducer's sign and counts withheld samples as zero, which inflates the
    others. Here the signs are those of the measures, and the powers match where both signals are valid.
    """
    alignment, reference = analysis.alignment, analysis.reference
    if not (alignment and reference):
        return None

    def resample(waveform: Waveform, delay_s: float = 0.0) -> Floats:
        values = waveform.flow if alignment.kind == "flow" else waveform.volume
        return np.interp(alignment.time_s + delay_s, waveform.time_s, values)

    if is_in_litres(analysis):
        return replace(
            alignment,
            estimate=resample(analysis.waveform),
            inverted=False,
            score=replace(alignment.score, delay_s=0.0),
        )
    delay_s = 0.0 if analysis.waveform.fit else alignment.score.delay_s
    valid_mask = ~np.isnan(alignment.residual)
    gain = 1.0
    if not analysis.waveform.fit and (estimate_norm := np.linalg.norm(alignment.estimate[valid_mask])):
        gain = float(np.linalg.norm(alignment.reference[valid_mask]) / estimate_norm)
    estimate_sign = -1 if np.nansum(alignment.estimate * resample(analysis.waveform, delay_s)) < 0 else 1
    reference_sign = -1 if np.nansum(alignment.reference * resample(reference.waveform)) < 0 else 1
    sign = estimate_sign if reference.waveform.polarity == "unknown" else reference_sign
    return replace(
        alignment,
        estimate=sign * gain * alignment.estimate,
        reference=sign * alignment.reference,
        inverted=sign != estimate_sign,
        score=replace(alignment.score, delay_s=delay_s),
    )


def compute_detail_duration_s(analysis: Analysis) -> float:
    rate_bpm = analysis.rate_bpm
    return float(np.clip(DETAIL_BREATH_COUNT * 60 / rate_bpm, *DETAIL_DURATION_RANGE_S)) if rate_bpm else 60.0


def resolves_breaths(analysis: Analysis, duration_s: float) -> bool:
    """Return True if single breaths can be distinguished in a chart of `duration_s`."""
    return duration_s <= 2 * compute_detail_duration_s(analysis)


def get_measures_by_signal(analysis: Analysis) -> dict[str, Measures]:
    """Return the measures by signal name, in drawing order: the reference is under the estimate."""
    measures = {findings.get_signal_name(analysis): analysis.measures}
    return {"reference": analysis.reference, **measures} if analysis.reference else measures


def build_posture_lanes(analysis: Analysis, timeline: Timeline) -> Lanes:
    spans = analysis.posture.spans if analysis.posture else ()
    return events.group_events_by_kind(timeline.select_visible(spans), POSTURE_GRAVITY)


def draw_main_panel(
    axes: Axes,
    analysis: Analysis,
    alignment: Alignment | None,
    timeline: Timeline,
    residual_axes: Axes | None = None,
    is_detail: bool = False,
) -> None:
    """Draw the estimate over the reference, or else the volume, and mark inspirations if they are visible."""
    if alignment and analysis.reference:
        draw_comparison(axes, alignment, timeline, analysis.reference.waveform.calibrated, residual_axes)
    else:
        _draw_waveform(axes, analysis, timeline, "volume")
    # Under an inverted estimate, the bars would mark what is drawn as expiration.
    is_inverted = alignment and alignment.inverted
    if (is_detail or resolves_breaths(analysis, timeline.duration_s)) and not is_inverted:
        breaths = findings.select_good_breaths(analysis.measures)
        onset_s = breaths.onset_s - (alignment.score.delay_s if alignment else 0)
        spans = map(Span, onset_s, onset_s + breaths.ti_s, strict=True)
        timeline.draw_bars(
            axes, spans, (0.01, 0.025), color=palette.TEXT_COLOUR, label="Ti of a clear breath"
        )


def draw_second_panel(
    axes: Axes, analysis: Analysis, alignment: Alignment | None, timeline: Timeline
) -> None:
    """Draw the quantity, flow or volume, that the main panel does not show, with the same sign."""
    quantity = "volume" if alignment and alignment.kind == "flow" else "flow"
    _draw_waveform(axes, analysis, timeline, quantity, -1 if alignment and alignment.inverted else 1)


def draw_comparison(
    axes: Axes, alignment: Alignment, timeline: Timeline, calibrated: bool, residual_axes: Axes | None
) -> None:
    """Draw the estimate over the reference, and their difference at the same scale on `residual_axes`."""
    rate_hz = alignment.sample_rate_hz
    quantity = "flow" if alignment.kind == "flow" else "volume"
    unit = findings.get_unit_label(quantity, calibrated)
    y_limits = _compute_signal_limits(
        timeline.draw_signal(
            axes, alignment.reference, rate_hz, palette.REFERENCE_COLOUR, "reference", is_background=True
        ),
        timeline.draw_signal(axes, alignment.estimate, rate_hz, palette.ESTIMATE_COLOUR, "estimate"),
    )
    axes.set(ylim=y_limits, ylabel=f"{quantity.capitalize()} ({unit})")
    if residual_axes:
        timeline.draw_signal(residual_axes, alignment.residual, rate_hz, palette.MUTED_TEXT_COLOUR)
        residual_axes.set(ylim=y_limits, ylabel=f"Residual ({unit})")


def _draw_waveform(axes: Axes, analysis: Analysis, timeline: Timeline, quantity: str, sign: int = 1) -> None:
    waveform = analysis.waveform
    name = findings.get_signal_name(analysis)
    extremes = timeline.draw_signal(
        axes, sign * getattr(waveform, quantity), waveform.sample_rate_hz, palette.SIGNAL_COLOURS[name], name
    )
    unit = findings.get_unit_label(quantity, waveform.calibrated)
    axes.set(ylim=_compute_signal_limits(extremes), ylabel=f"{quantity.capitalize()} ({unit})")


def _compute_signal_limits(*signals: Floats) -> tuple[float, float]:
    """Return symmetric axis limits that fit the largest of `signals` without its outliers."""
    magnitudes = [np.abs(values[np.isfinite(values)]) for values in signals]
    limits = [
        min(values.max(), WAVEFORM_AXIS_HEADROOM * np.percentile(values, WAVEFORM_AXIS_PERCENTILE))
        for values in magnitudes
        if values.any()
    ]
    limit = 1.15 * max(limits, default=0) or 1.0
    return -limit, limit


def draw_window_values(
    axes: Axes, rates: Rates, values: Floats, signal_name: str, is_background: bool = False
) -> None:
    """Draw one of `values` for each window of `rates` as steps, which get thinner as their count grows."""
    axes.plot(
        np.column_stack([rates.start_s, rates.end_s]).ravel(),
        np.repeat(values, 2),
        color=palette.SIGNAL_COLOURS[signal_name],
        lw=(3.6 if is_background else 1.6) * np.interp(len(values), (50, 500), (1, 0.55)),
        label=signal_name,
        solid_capstyle="butt",
    )


def draw_rates(axes: Axes, analysis: Analysis, timeline: Timeline) -> None:
    """Draw each window's rate, hatch the withheld windows, and fit the axis to the visible rates."""
    visible_bpm = np.empty(0)
    for name, measures in get_measures_by_signal(analysis).items():
        rates = measures.rates
        draw_window_values(axes, rates, rates.rate_bpm, name, is_background=measures is analysis.reference)
        visible_mask = (rates.end_s > timeline.start_s) & (rates.start_s < timeline.end_s)
        visible_bpm = np.append(visible_bpm, rates.rate_bpm[visible_mask & ~np.isnan(rates.rate_bpm)])
    if len(visible_bpm):
        margin_bpm = max(0.1 * np.ptp(visible_bpm), (MIN_RATE_RANGE_BPM - np.ptp(visible_bpm)) / 2)
        limits_bpm = (max(0, visible_bpm.min() - margin_bpm), visible_bpm.max() + margin_bpm)
        axes.set(ylim=limits_bpm, ylabel="Rate\n(breaths/min)")
    else:
        axes.set(ylim=(0, 1), yticks=(), ylabel="No rate")
    withheld = [span for spans in findings.group_withheld_windows(analysis.rates).values() for span in spans]
    timeline.draw_bars(
        axes,
        withheld,
        fc="none",
        ec=palette.tint(palette.GREY, 0.7),
        hatch="///",
        label="rate withheld",
        zorder=0.4,
    )


@dataclass(frozen=True)
class SensorSymbol:
    """A numbered disc on the torso. ``size`` is from 0 to 1; ``label`` has up to nine characters."""

    colour: str = palette.BLUE
    size: float = 1.0
    label: str = ""


def draw_torso(axes: Axes, symbols: Mapping[int, SensorSymbol]) -> None:
    """Draw `symbols` at their positions, and an empty ring at the others. `axes` must be 2.3 inches high."""
    left, right, bottom, top = palette.BOUNDS_CM
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    axes.set_axis_off()
    axes.add_artist(
        patches.Polygon(palette.OUTLINE_CM, fc=palette.tint(palette.GRID_COLOUR, 0.35), ec=palette.GREY, lw=1)
    )
    for line in palette.LANDMARKS_CM:
        axes.add_artist(patches.Polygon(line, closed=False, fill=False, ec=palette.GRID_COLOUR, lw=1.5))
    for x, side in ((left + 4.5, "right"), (right - 4.5, "left")):
        axes.text(x, bottom + 1, f"subject's\n{side}", ha="center", size=6.5, color=palette.MUTED_TEXT_COLOUR)
    for sensor, (x, y) in palette.POSITIONS_CM.items():
        symbol = symbols.get(sensor, SensorSymbol(palette.BACKGROUND_COLOUR, size=0))
        radius = palette.SYMBOL_RADIUS_CM * (MIN_RADIUS_FRACTION + (1 - MIN_RADIUS_FRACTION) * symbol.size)
        edge_style = "-" if sensor in symbols else ":"
        axes.add_artist(
            patches.Circle(
                (x, y), radius, fc=symbol.colour, ec=palette.MUTED_TEXT_COLOUR, lw=0.5, ls=edge_style
            )
        )
        colour = palette.select_text_colour(symbol.colour) if sensor in symbols else palette.GREY
        axes.text(x, y, str(sensor), ha="center", va="center_baseline", size=7.5, weight="bold", color=colour)
        axes.text(x, y - radius - 0.4, symbol.label, ha="center", va="top", size=7)
