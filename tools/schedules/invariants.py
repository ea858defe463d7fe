"""The invariants that every simulated run must satisfy.

1. Each stored sample has the true value at the true time, or is marked as missing. `_compute_tolerances`
   implements the two exceptions that the hardware makes necessary.
2. An injected fault explains each gap, and only a full disk or a kill ends a recording early.
3. The server's final copy of each file is identical to the recorder's.

The channels of an array are the board's sensors, followed by the flow.
"""

import tempfile
import traceback
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import chestwave_protocol as protocol
from chestwave.core.errors import ChestwaveError
from chestwave.core.recording import Recording
from chestwave.device.stream import EDGE_MARKER_TEXTS
from chestwave.dsp.arrays import Floats, Mask
from chestwave.io.formats.cwr_read import read_cwr
from chestwave.simulation.circuit import AIRFLOW_PA_PER_L_S, AIRFLOW_V_PER_L_S, AIRFLOW_ZERO_V
from schedules.faults import MAX_TIMER_DELAY_S, inject_sensor_bit_flip, inject_timer_delay
from schedules.schedule import Schedule
from schedules.simulator import EPOCH, RecordingAttempt, SimulationResult, Simulator
from schedules.truth import FLOW_AMPLITUDE_L_S, ROTATION_HZ, RotatingSubject

#: Within a stream, a sample is at most one conversion from its true time. A frame has at least two.
TIMING_TOLERANCE_S = 1 / protocol.CHIP_RATE_HZ
#: The host aligns each new stream to within this time, and then rounds to the nearest sample.
ALIGNMENT_TOLERANCE_S = 0.025
#: The firmware delays each value by this time plus half a period.
FIRMWARE_DELAY_S = 0.005
#: A fault can lose the buffered samples from this long before its start.
MAX_BUFFERED_S = 0.6
MAX_STARTUP_S = 1.0
#: The maximum slope of the subject's signals, which converts a time error to a value error.
MAX_SLOPE_PER_S = 2 * np.pi * ROTATION_HZ
#: One conversion contributes to at most this many frames.
MAX_SPIKE_FRAME_COUNT = 2
#: A FIFO count that is wrong by one or two is undetectable. It causes a time error, which then decays.
FIFO_COUNT_ERROR_S = 0.006
FIFO_COUNT_DECAY_S = 2.0
MAX_TICK_PERIOD_S = 1 / 80
#: The resolution at which gaps are checked.
GRID_STEP_S = 0.01


@dataclass
class InvariantReport:
    #: Empty if all invariants hold.
    violations: list[str] = field(default_factory=list)
    #: Sensor and flow values that were compared with the ground truth.
    checked_count: int = 0
    missing_count: int = 0
    #: Values that passed only through one of the two exceptions.
    exempt_count: int = 0
    max_alignment_error_s: float = 0.0


def run_schedule(schedule: Schedule) -> InvariantReport:
    """Simulate `schedule` in a temporary directory, and check the invariants."""
    with tempfile.TemporaryDirectory() as directory:
        return _check_invariants(schedule, Simulator(schedule, Path(directory)).run())


def _check_invariants(schedule: Schedule, result: SimulationResult) -> InvariantReport:
    report = InvariantReport(
        ["".join(traceback.format_exception(error)) for error in result.unhandled_errors]
    )
    grid_s = np.arange(MAX_STARTUP_S, schedule.duration_s - GRID_STEP_S, GRID_STEP_S)
    coverage_mask = np.zeros((len(grid_s), len(schedule.board_settings.sensors) + 1), dtype=bool)
    server_files = sorted(path.read_bytes() for path in result.server_directory.rglob("*.cwr"))
    local_files = []
    for attempt in (attempt for attempt in result.attempts if attempt.path.exists()):
        try:
            recording = read_cwr(attempt.path)
        except ChestwaveError as error:
            if not (attempt.killed_s and "header" in str(error)):
                report.violations.append(str(error))
            continue
        local_files.append(attempt.path.read_bytes())
        if attempt.error and "No space left" not in attempt.error:
            report.violations.append(f"{attempt.path.name} was aborted: {attempt.error}")
        assert recording.started
        time_s = (recording.started - EPOCH).total_seconds() + recording.time_s
        values = _normalize_values(recording, schedule.board_settings.airflow)
        messages = _find_value_errors(schedule, recording, time_s, values, result.sync_edges_s, report)
        report.violations += [f"{attempt.path.name}: {message}" for message in messages]
        valid_mask = np.asarray(np.isfinite(values).all(axis=2))
        report.checked_count += int(valid_mask.sum())
        report.missing_count += int((~valid_mask).sum())
        if recording.samples:
            grid_mask = (time_s[0] <= grid_s) & (grid_s <= time_s[-1])
            sample_indices = time_s.searchsorted(grid_s[grid_mask])
            coverage_mask[grid_mask] |= valid_mask[sample_indices]
    if server_files != sorted(local_files):
        report.violations.append(
            f"the server's files ({sorted(map(len, server_files))} bytes) differ from the recorder's "
            f"({sorted(map(len, local_files))} bytes)"
        )
    report.violations += _find_unexplained_gaps(schedule, grid_s, coverage_mask, result.attempts)
    return report


def _normalize_values(recording: Recording, front_end: str) -> Floats:
    """Return the signals with unit amplitude, shape (sample_count, channel_count, 3). The flow is tiled."""
    assert recording.reference
    flow = recording.reference.values.astype(np.float64) - AIRFLOW_ZERO_V * (front_end == protocol.ADC)
    flow /= AIRFLOW_V_PER_L_S if front_end in (protocol.ADC, protocol.ADS1115) else AIRFLOW_PA_PER_L_S
    return _stack_channels(recording.acceleration_g, flow)


def _compute_expected_values(recording: Recording, time_s: Floats) -> Floats:
    """Return the ground truth for frames with the timestamps `time_s`, in the form of `_normalize_values`."""
    centre_s = time_s - 0.5 / recording.sample_rate_hz - FIRMWARE_DELAY_S
    subject = RotatingSubject()
    return _stack_channels(subject.acceleration_g(centre_s, recording.sensors), subject.flow_l_s(centre_s))


def _stack_channels(acceleration_g: np.ndarray, flow_l_s: Floats) -> Floats:
    flow = np.tile(flow_l_s[:, None, None] / FLOW_AMPLITUDE_L_S, 3)
    return np.hstack([acceleration_g, flow])


def _find_value_errors(
    schedule: Schedule,
    recording: Recording,
    time_s: Floats,
    values: Floats,
    edges_s: list[float],
    report: InvariantReport,
) -> Iterator[str]:
    """Yield a message for each wrong channel or sync marker, and update the statistics in `report`.

    Each stream, from one start of the board to the next, may have a small constant time offset.
    """
    restarts_s = [marker.time_s for marker in recording.markers if "started again" in marker.text]
    stream_indices = np.searchsorted(restarts_s, recording.time_s + 1e-6)
    previous_offset_s = 0.0
    for stream_index in np.unique(stream_indices):
        stream_mask = stream_indices == stream_index
        stream_values, stream_time_s = values[stream_mask], time_s[stream_mask]
        # As the complex number x + iy, a time offset is a constant phase shift.
        expected_phasors = _compute_expected_values(recording, stream_time_s)[:, :-1] @ [1, 1j, 0]
        phasor_ratios = (stream_values[:, :-1] @ [1, 1j, 0]) / expected_phasors
        if not np.isfinite(phasor_ratios).any():
            continue
        offset_s = float(np.nanmedian(np.angle(phasor_ratios))) / (2 * np.pi * ROTATION_HZ)
        alignment_error_s = offset_s - previous_offset_s
        previous_offset_s = offset_s
        report.max_alignment_error_s = max(report.max_alignment_error_s, abs(alignment_error_s))
        if abs(alignment_error_s) > ALIGNMENT_TOLERANCE_S + 0.5 / recording.sample_rate_hz:
            yield (
                f"the samples from {stream_time_s[0]:.3f} s are misaligned by {alignment_error_s:+.3f} s, "
                f"modulo {1 / ROTATION_HZ:g} s"
            )
            continue
        true_time_s = stream_time_s + offset_s
        errors = np.abs(stream_values - _compute_expected_values(recording, true_time_s)).max(axis=2)
        error_mask = errors > _compute_tolerances(schedule, true_time_s, errors)
        exempt_mask = ~error_mask & (errors > MAX_SLOPE_PER_S * TIMING_TOLERANCE_S)
        report.exempt_count += int(exempt_mask.sum())
        for channel in np.flatnonzero(error_mask.any(axis=0)).tolist():
            error_time_s = stream_time_s[error_mask[:, channel]]
            yield (
                f"{_format_channel(recording.sensors, channel)} has {len(error_time_s)} wrong values from "
                f"{error_time_s[0]:.3f} to {error_time_s[-1]:.3f} s, "
                f"with errors of up to {np.nanmax(errors[:, channel]):.3f}"
            )
        for marker in (marker for marker in recording.markers if marker.text in EDGE_MARKER_TEXTS.values()):
            marker_s = time_s[0] + marker.time_s
            is_rising = marker.text == EDGE_MARKER_TEXTS[protocol.EDGE_RISING]
            matching_edges_s = edges_s[::2] if is_rising else edges_s[1::2]
            distance_s = min(abs(edge_s - marker_s - offset_s) for edge_s in matching_edges_s)
            if stream_time_s[0] <= marker_s <= stream_time_s[-1] and distance_s > TIMING_TOLERANCE_S:
                yield f"the marker {marker.text!r} at {marker_s:.3f} s is {distance_s:.3f} s from its edge"


def _compute_tolerances(schedule: Schedule, time_s: Floats, errors: Floats) -> Floats:
    """Return the tolerance for each element of `errors`, whose rows have the times `time_s`.

    There are two exceptions to the normal tolerance. The ADXL345 sends no checksum, so a bit flip on its
    cable can be stored as a spike or change a FIFO count. The flow has no FIFO, so a delayed timer reads it
    up to one tick late.
    """
    period_s = 1 / schedule.configuration.rate_hz
    tolerances_s = np.full_like(errors, TIMING_TOLERANCE_S)
    for fault in schedule.faults:
        started_mask = time_s >= fault.start_s - period_s
        if fault.kind.inject is inject_timer_delay:
            delayed_mask = started_mask & (time_s <= fault.start_s + MAX_TIMER_DELAY_S + 2 * period_s)
            tolerances_s[delayed_mask, -1] += MAX_TICK_PERIOD_S
        elif fault.kind.inject is inject_sensor_bit_flip:
            channel = schedule.board_settings.sensors.index(fault.sensor)
            indices = np.flatnonzero(started_mask & (time_s <= fault.end_s + FIFO_COUNT_DECAY_S))
            tolerances_s[indices, channel] += FIFO_COUNT_ERROR_S
            relative_errors = np.nan_to_num(errors[indices, channel] / tolerances_s[indices, channel])
            spike_indices = indices[np.argsort(relative_errors)[-MAX_SPIKE_FRAME_COUNT:]]
            tolerances_s[spike_indices, channel] = np.inf
    return MAX_SLOPE_PER_S * tolerances_s


def _find_unexplained_gaps(
    schedule: Schedule, grid_s: Floats, coverage_mask: Mask, attempts: list[RecordingAttempt]
) -> Iterator[str]:
    """Yield a message for each channel of `coverage_mask` that has a gap outside the faults' intervals."""
    sensors = schedule.board_settings.sensors
    explained_mask = np.zeros_like(coverage_mask)
    for fault in schedule.faults:
        channels = {
            "none": [],
            "sensor": [sensors.index(fault.sensor)],
            "flow": [len(sensors)],
            "all": list(range(len(sensors) + 1)),
        }[fault.kind.scope]
        fault_mask = (fault.start_s - MAX_BUFFERED_S <= grid_s) & (grid_s <= fault.recovery_end_s)
        explained_mask[np.flatnonzero(fault_mask)[:, None], channels] = True
    for killed_s in (attempt.killed_s for attempt in attempts if attempt.killed_s):
        explained_mask[(killed_s - MAX_BUFFERED_S <= grid_s) & (grid_s <= killed_s + MAX_STARTUP_S)] = True
    # A recording does not start without a sensor, so the flow is then missing too.
    if any("none of the sensors" in attempt.error for attempt in attempts):
        explained_mask[:, -1] |= explained_mask[:, :-1].all(axis=1)
    for channel in range(len(sensors) + 1):
        if len(gap_time_s := grid_s[~(coverage_mask | explained_mask)[:, channel]]):
            yield (
                f"{_format_channel(sensors, channel)} has an unexplained gap between {gap_time_s[0]:.2f} "
                f"and {gap_time_s[-1]:.2f} s"
            )


def _format_channel(sensors: tuple[int, ...], channel: int) -> str:
    return f"sensor {sensors[channel]}" if channel < len(sensors) else "the flow"
