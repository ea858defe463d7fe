"""The last minute of a live recording, scaled for display."""

from dataclasses import replace

import numpy as np

from chestwave.core.annotations import Span, mask_to_spans
from chestwave.core.recording import CALIBRATED_UNITS, Recording, is_simulated
from chestwave.device.recorder import RecorderStatus
from chestwave.dsp.arrays import Floats
from chestwave.gui.state import HISTORY_S, UNKNOWN_SENSOR_STATE, LiveTraces, ViewState
from chestwave.pipeline.live import LiveEstimator
from chestwave.pipeline.streaming import STARTING_REASON, Update

# A percentile instead of the maximum, so that one transient does not flatten the breaths.
AMPLITUDE_PERCENTILE = 95
AXIS_HEADROOM = 1.6
RESCALE_INTERVAL_S = 0.5
# An uncalibrated reference changes its sign only above this correlation, so that it does not flicker.
MIN_POLARITY_CORRELATION = 0.3
# After a longer gap, the measures are stale.
MAX_DISPLAYED_GAP_S = 0.5
#: The board reports these faults at once, whereas the estimator needs seconds.
BOARD_FAULTS = {"missing": "missing", "shared": "miswired", "overrun": "intermittent", "clipped": "clipping"}


class LiveMonitor:
    """Keeps the last `HISTORY_S` of the input and output of `estimator`, in the format of `first_block`.

    The estimate has no unit, so it is scaled to match the reference. The scaling affects only the display.
    """

    def __init__(self, first_block: Recording, estimator: LiveEstimator) -> None:
        self._format, self._estimator = first_block, estimator
        reference = first_block.reference
        self._is_calibrated = bool(reference and reference.calibrated)
        # Without a mask to compare it with, volume is easier to read than flow.
        self._quantity = "flow" if reference and reference.kind == "flow" else "volume"
        self._acceleration_g = first_block.acceleration_g[:0]
        self._reference: Floats = np.empty(0)
        # The time and the value of each sample, shape (2, sample_count).
        self._estimate: Floats = np.empty((2, 0))
        self._estimate_scale = self._reference_scale = self._reference_sign = 1.0
        self._reference_offset = self._next_rescale_s = 0.0

    def append(self, block: Recording, update: Update) -> None:
        """Add the `block` that the estimator has just processed, and its `update`."""
        end_s, history = self._estimator.end_s, slice(-round(HISTORY_S * block.sample_rate_hz), None)
        reference = block.reference.values if block.reference else np.full(block.samples, np.nan)
        self._acceleration_g = np.concatenate([self._acceleration_g, block.acceleration_g])[history]
        self._reference = np.concatenate([self._reference, reference])[history]
        estimate = np.hstack([self._estimate, [update.time_s, getattr(update, self._quantity)]])
        self._estimate = estimate[:, estimate[0] >= end_s - HISTORY_S]
        # The scales are frozen during a pause, or noise would grow until it looked like breathing.
        if end_s >= self._next_rescale_s and not update.pause_s:
            self._rescale()
            self._next_rescale_s = end_s + RESCALE_INTERVAL_S

    def complete_view(self, view: ViewState) -> ViewState:
        """Return `view` with the measures, sensor states and traces. Only recent markers are kept."""
        status, measures = view.status, self._estimator.update
        if status.link_error or self._estimator.end_s - self._estimator.valid_end_s > MAX_DISPLAYED_GAP_S:
            measures = Update(reason="the board is not connected" if status.link_error else "gap")
            status = replace(status, sensors={})
        elif measures.reason == STARTING_REASON:
            measures = replace(measures, reason="waiting for the first breaths")
        return replace(
            view,
            status=replace(view.status, markers=()),
            measures=measures,
            sensor_states={n: _combine_sensor_state(n, status, measures) for n in self._format.sensors},
            traces=self._build_traces(status),
            simulated=is_simulated(self._format.metadata),
            standard_mounting=self._format.standard_mounting,
        )

    @property
    def _time_s(self) -> Floats:
        return self._estimator.end_s + np.arange(-len(self._reference), 0) / self._format.sample_rate_hz

    def _rescale(self) -> None:
        time_s, estimate = self._estimate
        self._estimate_scale = _compute_amplitude(estimate) or self._estimate_scale
        if not np.isfinite(self._reference).any():
            return
        if not (self._is_calibrated and self._quantity == "flow"):
            self._reference_offset = float(np.nanmean(self._reference))
        centred = self._reference - self._reference_offset
        reference = np.interp(time_s, self._time_s, centred)
        valid_mask = np.isfinite(reference + estimate)
        reference, estimate = reference[valid_mask], estimate[valid_mask]
        self._reference_scale = _compute_amplitude(reference) or _compute_amplitude(centred) or 1.0
        threshold = MIN_POLARITY_CORRELATION * np.linalg.norm(reference) * np.linalg.norm(estimate)
        if abs(reference @ estimate) > threshold and not self._is_calibrated:
            self._reference_sign = float(np.sign(reference @ estimate))

    def _build_traces(self, status: RecorderStatus) -> LiveTraces:
        time_s, reference = self._time_s, self._format.reference
        gap_mask = np.asarray(np.isnan(self._acceleration_g).all(axis=(1, 2)))
        gaps = [
            Span(time_s[0] + gap.start_s, time_s[0] + gap.end_s, "gap")
            for gap in mask_to_spans(gap_mask, self._format.sample_rate_hz)
        ]
        if status.link_error:
            gaps.append(Span(self._estimator.end_s, status.elapsed_s, "gap"))
        estimate_time_s, estimate = self._estimate
        # The estimator's delay would let its waveform resume slightly before the end of a gap.
        estimate = np.where(np.interp(estimate_time_s, time_s, gap_mask) > 0, np.nan, estimate)
        scale = self._reference_scale if self._is_calibrated else 1.0
        reference_gain = self._reference_sign * scale / self._reference_scale
        reference_name = "belt" if reference and reference.kind == "belt" else "mask"
        unit = CALIBRATED_UNITS[reference.kind] if reference and reference.calibrated else "a.u."
        return LiveTraces(
            time_s=time_s,
            acceleration_g=self._acceleration_g,
            reference=(self._reference - self._reference_offset) * reference_gain if reference else None,
            reference_name=f"{reference_name}, inverted" if self._reference_sign < 0 else reference_name,
            estimate_time_s=estimate_time_s,
            estimate=estimate * scale / self._estimate_scale,
            axis_name=f"{self._quantity} ({unit})",
            y_limit=AXIS_HEADROOM * scale,
            spans=(*self._estimator.pauses, *gaps),
            markers=tuple(m for m in status.markers if 0 <= status.elapsed_s - m.time_s <= HISTORY_S),
        )


def _compute_amplitude(values: Floats) -> float:
    magnitudes = np.abs(values[np.isfinite(values)])
    return float(np.percentile(magnitudes, AMPLITUDE_PERCENTILE)) if len(magnitudes) else 0.0


def _combine_sensor_state(sensor: int, status: RecorderStatus, measures: Update) -> str:
    board_state = status.sensors.get(sensor, "")
    estimated_state = measures.sensor_states.get(sensor, UNKNOWN_SENSOR_STATE)
    # "dead" describes the last seconds, and is stale once the sensor responds again.
    is_stale = estimated_state == "dead" and board_state in ("ok", "settling")
    return BOARD_FAULTS.get(board_state, UNKNOWN_SENSOR_STATE if is_stale else estimated_state)
