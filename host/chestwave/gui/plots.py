"""The plots of the window: the breathing waveform above one lane of raw acceleration for each sensor."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QLineF, QPointF, QRectF, Qt
from PySide6.QtGui import QColor, QPainter, QPen
from PySide6.QtWidgets import QGraphicsItem
from scipy.ndimage import convolve1d

from chestwave.core.annotations import Marker
from chestwave.core.errors import sanitize_line
from chestwave.core.positions import POSITION_NAMES
from chestwave.dsp.arrays import Floats
from chestwave.gui.panels import ALARM_COLOUR, create_font
from chestwave.gui.state import FAULT_HINTS, LiveTraces, ViewState, format_elapsed_time
from chestwave.report import palette

AXIS_COLOURS = {"x": palette.GREY, "y": palette.GREEN, "z": palette.PURPLE}
#: The label and the colour of each kind of span.
SPAN_STYLES = {
    "gap": ("no data", palette.tint(ALARM_COLOUR, 0.16)),
    "pause": ("pause", palette.tint(palette.YELLOW, 0.25)),
}
FAULT_COLOUR = palette.tint(palette.ORANGE, 0.22)
#: A lane spans plus or minus the smallest of these that contains its samples.
LANE_RANGES_MG = (5, 10, 15, 20, 30, 50, 70, 100, 150, 200, 300, 500, *(1000 * 2**n for n in range(6)))
# A transient may overflow its lane, so that it does not flatten the breathing for a minute.
LANE_RANGE_PERCENTILE = 98
LANE_FILL_FRACTION = 0.94
# This moving average removes most noise, and keeps half the amplitude of the fastest breathing.
SMOOTHING_WINDOW_S = 0.25
LEFT_AXIS_WIDTH_PX, RIGHT_AXIS_WIDTH_PX = 132, 66
LINE_HEIGHT_PX, MAX_LABEL_WIDTH_PX, LABEL_ROW_COUNT = 16, 170, 3
# Leaves room for the marker labels above the waveform.
LABEL_HEADROOM = 1.2
TIME_TICK_COUNT = 6


@dataclass(frozen=True, eq=False)
class Lane:
    name: str
    range_label: str
    is_faulty: bool
    time_s: Floats
    #: By axis name, centred on the median and scaled to -1 to 1. NaN where nothing was measured.
    curves: Mapping[str, Floats]


def build_lanes(view: ViewState, start_s: float, selected_sensor: int, smooth: bool) -> list[Lane]:
    """Return a lane for each sensor, or for each axis of `selected_sensor` or of the only sensor.

    The lanes begin at `start_s`. With `smooth`, a sample whose window touches a gap or an end is NaN.
    """
    if not view.traces:
        return []
    visible_mask = view.traces.time_s >= start_s
    time_s, acceleration_g = view.traces.time_s[visible_mask], view.traces.acceleration_g[visible_mask]
    if smooth and len(time_s) > 1:
        length = 2 * round(SMOOTHING_WINDOW_S / 2 / (time_s[1] - time_s[0])) + 1
        kernel = np.full(length, 1 / length)
        acceleration_g = convolve1d(acceleration_g, kernel, axis=0, mode="constant", cval=np.nan)
    lanes = []
    for index, (sensor, state) in enumerate(view.sensor_states.items()):
        if selected_sensor not in (0, sensor):
            continue
        centre_g, range_mg = _fit_lane_range(acceleration_g[:, index])
        scaled = np.clip((acceleration_g[:, index] - centre_g) * 1000 / range_mg, -1, 1)
        curves = dict(zip(AXIS_COLOURS, scaled.T, strict=True))
        has_data, is_faulty = np.isfinite(centre_g).all(), state in FAULT_HINTS
        range_text = f"{range_mg} mg" if range_mg < 1000 else f"{range_mg // 1000} g"
        range_label = f"\N{PLUS-MINUS SIGN}{range_text}" if has_data else ""
        if selected_sensor or len(view.sensor_states) == 1:
            for axis, level_g in zip(curves, centre_g, strict=True):
                name = f"{sensor} {axis}" + (f"  {level_g:+.3f} g" if has_data else "")
                lanes.append(Lane(name, range_label, is_faulty, time_s, {axis: curves[axis]}))
        else:
            name = POSITION_NAMES.get(sensor, "") if view.has_positions else "sensor"
            lanes.append(Lane(f"{name}  {sensor}", range_label, is_faulty, time_s, curves))
    return lanes


class AnnotationLayer(QGraphicsItem):
    """Paints gaps, pauses, markers and lanes behind a plot, without adding items to the scene."""

    def __init__(self, view_box: Any, has_labels: bool) -> None:
        super().__init__(view_box)
        self._view_box, self._has_labels = view_box, has_labels
        self.traces: LiveTraces | None = None
        self.lanes: Sequence[Lane] = ()
        self.setZValue(-1000)
        view_box.sigResized.connect(lambda: self.prepareGeometryChange())

    def boundingRect(self) -> QRectF:
        return QRectF(self._view_box.rect())

    def paint(self, painter: QPainter, *_: Any) -> None:
        if not self.traces:
            return
        bounds = self.boundingRect()
        painter.setFont(create_font(12))
        painter.setPen(QColor(palette.GRID_COLOUR))
        for row, lane in enumerate(self.lanes):
            height = bounds.height() / len(self.lanes)
            band = QRectF(0, row * height, bounds.width(), height)
            if lane.is_faulty:
                painter.fillRect(band, QColor(FAULT_COLOUR))
            painter.drawLine(band.topLeft(), band.topRight())
        painter.setPen(QColor(palette.TEXT_COLOUR))
        for span in self.traces.spans:
            label, colour = SPAN_STYLES[span.reason]
            left, right = self._to_x(span.start_s), self._to_x(span.end_s)
            # A minimum width keeps a single lost frame visible.
            band = QRectF(left, 0, max(right - left, 2), bounds.height()).intersected(bounds)
            painter.fillRect(band, QColor(colour))
            if self._has_labels and painter.fontMetrics().horizontalAdvance(label) < band.width():
                painter.drawText(band, Qt.AlignmentFlag.AlignHCenter | Qt.AlignmentFlag.AlignBottom, label)
        self._paint_markers(painter, bounds, self.traces.markers)

    def _to_x(self, time_s: float) -> float:
        return float(self._view_box.mapFromView(QPointF(time_s, 0)).x())

    def _paint_markers(self, painter: QPainter, bounds: QRectF, markers: Sequence[Marker]) -> None:
        metrics, row_ends_px = painter.fontMetrics(), [-np.inf] * LABEL_ROW_COUNT
        for marker in markers:
            if (x := self._to_x(marker.time_s)) < 0:
                continue
            # The sync input can give several markers a second, so they get only a short tick.
            is_sync = marker.text.startswith("sync ")
            style = Qt.PenStyle.SolidLine if is_sync else Qt.PenStyle.DashLine
            painter.setPen(QPen(QColor(palette.TEXT_COLOUR), 1, style))
            painter.drawLine(
                QLineF(x, bounds.height() - LINE_HEIGHT_PX / 2 if is_sync else 0, x, bounds.height())
            )
            if self._has_labels and not is_sync:
                # The recorder's own markers end with their cause, which the banner has already shown.
                text = marker.text.partition(":")[0] if marker.text.startswith("link ") else marker.text
                text = metrics.elidedText(
                    sanitize_line(text), Qt.TextElideMode.ElideRight, MAX_LABEL_WIDTH_PX
                )
                width = metrics.horizontalAdvance(text) + 4
                left = min(x + 4, bounds.width() - width)
                if free_rows := [row for row, end in enumerate(row_ends_px) if end < left]:
                    row_ends_px[free_rows[0]] = left + width
                    painter.drawText(QPointF(left, (free_rows[0] + 0.8) * LINE_HEIGHT_PX), text)


class LivePlots(pg.GraphicsLayoutWidget):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__()
        self.setBackground(palette.BACKGROUND_COLOUR)
        self.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.ci.setSpacing(0)
        self.waveform, self.raw = self._add_plot(row=0, weight=2), self._add_plot(row=1, weight=3)
        self.waveform.hideAxis("bottom")
        self.raw.invertY()
        self.waveform_layer = AnnotationLayer(self.waveform.vb, has_labels=True)
        self.raw_layer = AnnotationLayer(self.raw.vb, has_labels=False)
        self.reference = self.waveform.plot(pen=pg.mkPen(palette.REFERENCE_COLOUR, width=2))
        self.estimate = self.waveform.plot(pen=pg.mkPen(palette.ESTIMATE_COLOUR, width=2), antialias=True)
        self.curves: list[Any] = []

    def set_view(self, view: ViewState, time_range_s: float, selected_sensor: int, smooth: bool) -> None:
        start_s = max(view.status.elapsed_s - time_range_s, 0)
        end_s, step_s = start_s + time_range_s, time_range_s / TIME_TICK_COUNT
        for plot, layer in ((self.waveform, self.waveform_layer), (self.raw, self.raw_layer)):
            plot.setXRange(start_s, end_s, padding=0)
            layer.traces = view.traces
            layer.update()
        ticks_s = step_s * np.arange(np.ceil(start_s / step_s), end_s // step_s + 1)
        self.raw.getAxis("bottom").setTicks([[(time_s, format_elapsed_time(time_s)) for time_s in ticks_s]])
        self._plot_waveform(view.traces)
        self._plot_lanes(build_lanes(view, start_s, selected_sensor, smooth))
        _set_title(self.raw, "Acceleration, smoothed" if smooth else "Acceleration", AXIS_COLOURS)

    def _add_plot(self, row: int, weight: int) -> Any:
        axes = {side: _create_axis(side) for side in ("left", "right", "bottom")}
        axes["left"].setWidth(LEFT_AXIS_WIDTH_PX)
        axes["right"].setWidth(RIGHT_AXIS_WIDTH_PX)
        axes["right"].setTicks([])
        plot = self.addPlot(row, 0, viewBox=pg.ViewBox(enableMouse=False), axisItems=axes, enableMenu=False)
        self.ci.layout.setRowStretchFactor(row, weight)
        plot.hideButtons()
        return plot

    def _plot_waveform(self, traces: LiveTraces | None) -> None:
        legend = {"estimate": palette.ESTIMATE_COLOUR}
        self.estimate.setVisible(bool(traces))
        self.reference.setVisible(bool(traces and traces.reference is not None))
        self.waveform.getAxis("left").setStyle(showValues=bool(traces))
        if traces:
            _set_curve_data(self.estimate, traces.estimate_time_s, traces.estimate)
            self.waveform.setYRange(-traces.y_limit, LABEL_HEADROOM * traces.y_limit, padding=0)
            if traces.reference is not None:
                _set_curve_data(self.reference, traces.time_s, traces.reference)
                legend = {
                    "estimate, scaled to match": palette.ESTIMATE_COLOUR,
                    traces.reference_name: palette.REFERENCE_COLOUR,
                }
        _set_title(self.waveform, f"Breathing, {traces.axis_name}" if traces else "Breathing", legend)

    def _plot_lanes(self, lanes: list[Lane]) -> None:
        row_axes = [(row, axis) for row, lane in enumerate(lanes) for axis in lane.curves]
        while len(self.curves) > len(row_axes):
            self.raw.removeItem(self.curves.pop())
        while len(self.curves) < len(row_axes):
            self.curves.append(self.raw.plot(autoDownsample=True, downsampleMethod="peak"))
        for curve, (row, axis) in zip(self.curves, row_axes, strict=True):
            y = row - lanes[row].curves[axis] * LANE_FILL_FRACTION / 2
            _set_curve_data(curve, lanes[row].time_s, y, pen=AXIS_COLOURS[axis])
        self.raw_layer.lanes = lanes
        self.raw.setYRange(-0.5, max(len(lanes), 1) - 0.5, padding=0)
        self.raw.getAxis("left").setTicks([list(enumerate(lane.name for lane in lanes))])
        self.raw.getAxis("right").setTicks([list(enumerate(lane.range_label for lane in lanes))])


def _create_axis(side: str) -> Any:
    axis = pg.AxisItem(side, pen=palette.GRID_COLOUR, textPen=palette.MUTED_TEXT_COLOUR, maxTickLength=0)
    axis.setStyle(tickFont=create_font(12), hideOverlappingLabels=side == "bottom", maxTickLevel=0)
    return axis


def _fit_lane_range(values_g: Floats) -> tuple[Floats, int]:
    """Return the median of each axis, which is NaN if there are no samples, and the lane's range in mg."""
    valid_g = values_g[np.isfinite(values_g).all(axis=1)]
    if not len(valid_g):
        return np.full(3, np.nan), LANE_RANGES_MG[0]
    centre_g = np.median(valid_g, axis=0)
    deviation_mg = 1000 * np.percentile(abs(valid_g - centre_g).max(axis=1), LANE_RANGE_PERCENTILE)
    return centre_g, next((mg for mg in LANE_RANGES_MG if mg >= deviation_mg), LANE_RANGES_MG[-1])


def _set_title(plot: Any, name: str, legend: Mapping[str, str]) -> None:
    # The title is HTML, so it must never contain the user's text.
    entries = (f"<span style='color: {colour}'>&#9632;</span> {label}" for label, colour in legend.items())
    plot.setTitle(" &nbsp; ".join((f"<b>{name}</b>", *entries)), color=palette.TEXT_COLOUR, size="13px")


def _set_curve_data(curve: Any, time_s: Floats, values: Floats, **style: Any) -> None:
    # pyqtgraph warns about a curve that is all NaN.
    stop = None if np.isfinite(values).any() else 0
    curve.setData(time_s[:stop], values[:stop], connect="finite", **style)
