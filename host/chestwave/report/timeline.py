"""Charts of panels that are stacked over one time axis, with signals, events and markers.

The size of a chart does not grow with the duration. It is drawn once and then laid out for each width by
`fit_panels`, because creating its axes costs more than saving it.
"""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, product
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from chestwave.core.annotations import Marker, Span
from chestwave.core.text import format_timestamp, truncate_label
from chestwave.dsp.arrays import Floats
from chestwave.pipeline.corrections import merge_spans
from chestwave.report import palette
from chestwave.report.events import EVENT_LABELS, get_event_style, group_events_by_kind

#: A panel with one labelled row of bars for each key.
type Lanes = Mapping[str, Sequence[Span]]

# All charts have the same margins, so their time axes are aligned down the page. The right margin is half
# the width of the tick label "100:00:00".
LEFT_MARGIN_IN, RIGHT_MARGIN_IN, BOTTOM_MARGIN_IN = 1.15, 0.32, 0.42
#: The minimum distance between panels, and between the header and the first panel.
PANEL_SPACING_IN = 0.14
TITLE_HEIGHT_IN, MARKER_ROW_HEIGHT_IN = 0.2, 0.16
#: The minimum distance between two labels, and between the legend and the title or the edge.
LABEL_GAP_IN = 0.08
#: The mean advance of a character of a time label.
CHARACTER_WIDTH_IN = 0.07
MAX_TIME_STEP_COUNT = 11
TIME_STEPS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200)
#: Outside this range of magnitudes, y tick labels get an SI prefix to stay short.
UNPREFIXED_RANGE = (1e-3, 1e4)

LANE_HEIGHT_IN = 0.19
LANE_COLOURS = {"pause": palette.BLUE, "shallow": palette.GREEN, "paradoxical": palette.VERMILLION}
# The horizontal resolution of signals, and the lower one of bars, which are invisible if too narrow.
PLOT_COLUMN_COUNT = 1500
BAR_COLUMN_COUNT = 600
# Beyond this duration breaths cannot be resolved, so a signal is drawn as its range in each bin.
MAX_TRACE_DURATION_S = 900.0
MIN_BIN_DURATION_S, MAX_BIN_COUNT = 10.0, 500
# The characters of marker labels that fit across a panel.
PANEL_WIDTH_CHARS = 130
# More marker lines than this would hide the data.
MAX_MARKER_LINE_COUNT = 21


@dataclass(frozen=True)
class Timeline:
    """The interval that a chart displays, with the events to shade and the markers to label."""

    start_s: float
    end_s: float
    events: tuple[Span, ...] = ()
    markers: tuple[Marker, ...] = ()

    @property
    def duration_s(self) -> float:
        return self.end_s - self.start_s

    @property
    def is_condensed(self) -> bool:
        return self.duration_s > MAX_TRACE_DURATION_S

    @property
    def bin_s(self) -> float:
        if self.is_condensed:
            return max(MIN_BIN_DURATION_S, self.duration_s / MAX_BIN_COUNT)
        return self.duration_s / PLOT_COLUMN_COUNT

    def select_visible(self, spans: Iterable[Span]) -> list[Span]:
        return [span for span in spans if span.end_s > self.start_s and span.start_s < self.end_s]

    def create_panels(self, figure: Figure, *rows: float | Lanes) -> list[Axes]:
        """Stack a panel for each of `rows` on `figure`, from the top down, with x in seconds.

        A number is the height in inches of a data panel, which is returned with its events shaded.
        `Lanes` are drawn here. Empty rows are omitted. `fit_panels` adds the margins and the legend.
        """
        rows = tuple(filter(None, rows))
        heights_in = [LANE_HEIGHT_IN * len(row) if isinstance(row, Mapping) else row for row in rows]
        figure.set_figheight(sum(heights_in) + PANEL_SPACING_IN * (len(rows) - 1))
        figure.subplots_adjust(bottom=0, top=1, hspace=PANEL_SPACING_IN * len(rows) / sum(heights_in))
        panels = figure.subplots(len(rows), sharex=True, squeeze=False, height_ratios=heights_in)[:, 0]
        panels[-1].set(xlim=(self.start_s, self.end_s), xlabel="Time (h:mm:ss)")
        data_panels = []
        for axes, row in zip(panels, rows, strict=True):
            if isinstance(row, Mapping):
                self._draw_lanes(axes, row)
            else:
                axes.yaxis.set_major_locator(ticker.MaxNLocator(max(2, round(4 * row)), steps=[1, 2, 5, 10]))
                axes.yaxis.set_label_coords(0, 0.5, offset_copy(axes.transAxes, figure, x=-0.65))
                self._shade_events(axes)
                data_panels.append(axes)
        self._draw_markers(panels[0], data_panels)
        return data_panels

    def draw_bars(
        self, axes: Axes, spans: Iterable[Span], y_range: tuple[float, float] = (0, 1), **style: Any
    ) -> None:
        """Draw a bar of at least one column for each span. `y_range` is bottom and height, from 0 to 1."""
        column_s = self.duration_s / BAR_COLUMN_COUNT
        bars = merge_spans(
            Span(span.start_s, max(span.end_s, span.start_s + column_s))
            for span in self.select_visible(spans)
        )
        if x_ranges := [(bar.start_s, bar.duration_s) for bar in bars]:
            axes.broken_barh(x_ranges, y_range, transform=axes.get_xaxis_transform(), lw=0, **style)

    def draw_signal(
        self,
        axes: Axes,
        values: Floats,
        sample_rate_hz: float,
        colour: str,
        label: str = "",
        is_background: bool = False,
    ) -> Floats:
        """Draw `values` with min-max decimation, which preserves peaks and gaps, and return the extremes.

        With `is_background` the signal is drawn wider, so that it stays visible under an equal one.
        """
        start_index = int(self.start_s * sample_rate_hz)
        values = values[start_index : int(self.end_s * sample_rate_hz) + 2]
        bin_size = max(1, int(self.bin_s * sample_rate_hz))
        starts = np.arange(0, len(values), bin_size)
        ends = np.minimum(starts + bin_size, len(values)) - 1
        centres_s = (start_index + (starts + ends) / 2) / sample_rate_hz
        extremes: np.ndarray = np.column_stack(
            [np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)]
        )
        if self.is_condensed:
            fill = palette.tint(colour, 0.75) if is_background else (colour, 0.25)
            edge = "none" if is_background else colour
            axes.fill_between(centres_s, *extremes.T, fc=fill, ec=edge, lw=0.7, label=label)
        else:
            # Drawing each bin's extremes in their order of occurrence keeps slopes smooth.
            falling_mask = values[starts] > extremes.mean(axis=1)
            extremes[falling_mask] = extremes[falling_mask, ::-1]
            time_s = centres_s[:, None] + np.array([-1, 1]) * (bin_size - 1) / 4 / sample_rate_hz
            width = np.interp(self.duration_s, (60, 400), (1.1, 0.6)) * (1.8 if is_background else 1)
            axes.plot(time_s.ravel(), extremes.ravel(), color=colour, lw=width, label=label)
        return extremes

    def _shade_events(self, axes: Axes) -> None:
        for kind, spans in group_events_by_kind(self.events).items():
            style = get_event_style(kind)
            label = EVENT_LABELS.get(kind, kind)
            if style.strip:
                self.draw_bars(axes, spans, (0.955, 0.045), color=style.colour, label=label, zorder=2.5)
            else:
                self.draw_bars(axes, spans, color=palette.tint(style.colour, 0.36), label=label, zorder=0.3)

    def _draw_lanes(self, axes: Axes, lanes: Lanes) -> None:
        for index, (name, spans) in enumerate(lanes.items()):
            y_range = (1 - (index + 0.88) / len(lanes), 0.76 / len(lanes))
            self.draw_bars(axes, spans, y_range, color=LANE_COLOURS.get(name, palette.MUTED_TEXT_COLOUR))
        # 19 characters fit in the left margin.
        labels = [textwrap.fill(name, 19) for name in lanes]
        axes.set_yticks(np.arange(len(lanes)) + 0.5, labels, size=7.5, linespacing=0.85)
        axes.set_ylim(len(lanes), 0)
        axes.tick_params(axis="y", length=0, labelcolor=palette.TEXT_COLOUR)

    def _select_markers(self, column_count: int) -> list[Marker]:
        """Return the first visible marker in each of `column_count` columns."""
        visible = [marker for marker in self.markers if self.start_s <= marker.time_s <= self.end_s]
        visible.sort(key=lambda marker: marker.time_s)
        columns = groupby(visible, lambda marker: marker.time_s * column_count // self.duration_s)
        return [next(markers) for _, markers in columns]

    def _draw_markers(self, top_panel: Axes, data_panels: Iterable[Axes]) -> None:
        times_s = [marker.time_s for marker in self._select_markers(PLOT_COLUMN_COUNT)]
        transform = top_panel.get_xaxis_transform()
        top_panel.plot(
            times_s, [1] * len(times_s), "v", c=palette.TEXT_COLOUR, transform=transform, clip_on=False
        )
        for axes, time_s in product(data_panels, times_s if len(times_s) <= MAX_MARKER_LINE_COUNT else ()):
            axes.axvline(time_s, color=palette.MUTED_TEXT_COLOUR, ls=":", lw=0.7)
        # `fit_panels` removes the labels that overlap or extend beyond the figure.
        for marker in self._select_markers(PANEL_WIDTH_CHARS // 2):
            available_chars = (self.end_s - marker.time_s) / self.duration_s * PANEL_WIDTH_CHARS
            text = truncate_label(marker.text, int(np.clip(available_chars, 6, 24)))
            top_panel.annotate(text, (marker.time_s, 1), (-2, 5), transform, "offset points", size=7)


def add_title(figure: Figure, title: str) -> None:
    """Write `title` in the top left corner of `figure`, where it stays if the height changes."""
    transform = offset_copy(figure.transFigure, figure, y=-0.07)
    figure.text(0.005, 1, title, transform=transform, va="top", weight="bold")


def fit_panels(figure: Figure, width_in: float) -> None:
    """Fit the legend, margins, ticks and marker labels of a `Timeline` figure to `width_in`.

    The panels keep their heights. Successive calls must not increase `width_in`, since labels are removed.
    """
    panels_height_in = figure.get_figheight() * (figure.subplotpars.top - figure.subplotpars.bottom)
    figure.set_figwidth(width_in)
    _wrap_legend(figure)
    top_in = _fit_header(figure) + PANEL_SPACING_IN + (MARKER_ROW_HEIGHT_IN if figure.axes[0].texts else 0)
    height_in = top_in + panels_height_in + BOTTOM_MARGIN_IN
    figure.set_figheight(height_in)
    figure.subplots_adjust(
        left=LEFT_MARGIN_IN / width_in,
        right=1 - RIGHT_MARGIN_IN / width_in,
        bottom=BOTTOM_MARGIN_IN / height_in,
        top=1 - top_in / height_in,
    )
    _set_time_ticks(figure.axes[-1], width_in - LEFT_MARGIN_IN - RIGHT_MARGIN_IN)
    _remove_overlapping_labels(figure.axes[0])
    for axes in figure.axes:
        if not UNPREFIXED_RANGE[0] <= np.abs(axes.get_ylim()).max() < UNPREFIXED_RANGE[1]:
            axes.yaxis.set_major_formatter(ticker.EngFormatter(sep=""))


def _fit_header(figure: Figure) -> float:
    """Move the legend below a title that it would overlap, and return the height of both in inches."""
    if not figure.legends:
        return 0
    box = figure.legends[0].get_window_extent()
    max_title_end_px = box.x0 - LABEL_GAP_IN * figure.dpi
    is_overlapping = any(title.get_window_extent().x1 > max_title_end_px for title in figure.texts)
    offset_in = TITLE_HEIGHT_IN if is_overlapping else 0
    figure.legends[0].set_bbox_to_anchor((1, 1), offset_copy(figure.transFigure, figure, y=-offset_in))
    return offset_in + box.height / figure.dpi


def _wrap_legend(figure: Figure) -> None:
    """Give `figure` one legend for all its panels, bars last, in the fewest rows that fit its width."""
    handles = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    labels = sorted(handles, key=lambda label: type(handles[label]) is PolyCollection)
    max_width_px = figure.bbox.width - LABEL_GAP_IN * figure.dpi
    for row_count in range(2 if figure.legends else 1, len(labels) + 1):
        if figure.legends and figure.legends[0].get_window_extent().width <= max_width_px:
            break
        figure.legends.clear()
        legend = figure.legend(
            [handles[label] for label in labels],
            labels,
            loc="upper right",
            ncols=math.ceil(len(labels) / row_count),
            borderaxespad=0.1,
        )
        # The lines and points of a long recording are too thin to be identified in a legend.
        for line in legend.get_lines():
            line.set(markersize=4.5, rasterized=False, linewidth=max(1.2, line.get_linewidth()))


def _set_time_ticks(axes: Axes, width_in: float) -> None:
    """Place ticks at multiples of the smallest round step whose labels fit in `width_in`."""
    start_s, end_s = axes.get_xlim()
    label_width_in = CHARACTER_WIDTH_IN * (len(format_timestamp(end_s)) + 1)
    min_step_s = (end_s - start_s) / min(MAX_TIME_STEP_COUNT, width_in / label_width_in)
    step_s = next(
        (step for step in TIME_STEPS_S if step >= min_step_s), 86400 * math.ceil(min_step_s / 86400)
    )
    ticks_s = range(step_s * math.ceil(start_s / step_s), math.floor(end_s) + 1, step_s)
    axes.set_xticks(ticks_s, map(format_timestamp, ticks_s))


def _remove_overlapping_labels(axes: Axes) -> None:
    previous_end_px = -math.inf
    for label in list(axes.texts):
        box = label.get_window_extent()
        if box.x0 < previous_end_px or box.x1 > axes.figure.bbox.x1:
            label.remove()
        else:
            previous_end_px = box.x1 + LABEL_GAP_IN * axes.figure.dpi
