"""Readers that return the newest samples of a growing file as blocks for the live estimator."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from chestwave.core.annotations import Marker
from chestwave.core.recording import Recording
from chestwave.io.documents import MALFORMED_DATA_ERRORS
from chestwave.io.formats import cwr_layout
from chestwave.io.formats.cwr_read import SampleBuffer, decode_marker, find_cwr_header
from chestwave.server import phone
from chestwave.server.storage.directory import iter_tail_blocks

type Readings = NDArray[np.void]

#: Refits are most of the estimator's work. This interval fits twice into the default minimum pause. It does
#: not depend on the server's load, so that the measures depend only on the samples.
REFIT_INTERVAL_S = 5.0
#: Only this much of a backlog is processed, because it delays the other recordings of the same process.
#: It exceeds the window of a refit, except in very slow breathing.
WARMUP_DURATION_S = 150.0
PHONE_RATE_HZ = 40.0
PHONE_STEP_NS = round(1e9 / PHONE_RATE_HZ)
# The resampling filter needs readings before and after each output sample.
RESAMPLER_CONTEXT_S, RESAMPLER_EDGE_S = 2.0, 0.3
# A gap in a phone's readings may be a delayed push. It is final once the reorder window has passed.
MIN_PHONE_GAP_S, REORDER_WINDOW_S = 0.15, 3.0
# `WARMUP_DURATION_S` of three sensors at 500 Hz.
PHONE_WARMUP_BYTES = 5 << 20


@dataclass(frozen=True)
class TailBlock:
    block: Recording
    #: The time of the block's first sample in the recording.
    start_s: float
    #: True if the block is not contiguous with the previous one.
    is_restart: bool
    #: The duration of the samples that are held back after the block.
    buffered_s: float = 0.0


class _TailReader:
    def __init__(self, path: Path) -> None:
        #: The markers that a restarted estimator may need, in recording time.
        self.markers: set[Marker] = set()
        self._path, self._offset = path, cwr_layout.PREAMBLE_STRUCT.size
        self._next_index: int | None = None

    def _advance_warmup(self, end_index: float, rate_hz: float) -> int:
        """Return the index of the refit at which a warm-up to `end_index` starts, and drop older markers."""
        start_s = (end_index - WARMUP_DURATION_S * rate_hz) / rate_hz // REFIT_INTERVAL_S * REFIT_INTERVAL_S
        self.markers = {marker for marker in self.markers if marker.time_s >= start_s}
        return round(start_s * rate_hz)


class CwrTailReader(_TailReader):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with path.open("rb") as file:
            self._header, self._crc = find_cwr_header(file)

    def read(self) -> TailBlock | None:
        """Return the samples that were appended since the last call, or None if there are none."""
        if not (data_blocks := self._read_data_blocks()):
            return None
        rate_hz = self._header.sample_rate_hz
        end = data_blocks[-1][0] + len(data_blocks[-1][1])
        earliest = self._advance_warmup(end, rate_hz)
        start = self._next_index
        if start is None or start < earliest:
            start = next(max(index, earliest) for index, rows in data_blocks if index + len(rows) > earliest)
        is_restart = start != self._next_index
        self._next_index = end
        buffer = SampleBuffer(self._header, end - start)
        for index, rows in data_blocks:
            offsets = np.arange(len(rows)) + (index - start)
            buffer.insert_rows(offsets[offsets >= 0], rows[offsets >= 0])
        block = replace(buffer.to_chunk(), reference=None, standard_mounting=self._header.standard_mounting)
        return TailBlock(block, start / rate_hz, is_restart)

    def _read_data_blocks(self) -> list[tuple[int, cwr_layout.SampleRows]]:
        """Return the first sample index and the rows of each new data block, and collect the new markers."""
        row_dtype, min_index = self._header.row_dtype, self._next_index or 0
        warmup_bytes = round(WARMUP_DURATION_S * self._header.sample_rate_hz * row_dtype.itemsize)
        max_bytes = 2 * warmup_bytes + cwr_layout.MAX_PAYLOAD_BYTES
        data_blocks = []
        for offset, kind, index, payload in iter_tail_blocks(self._path, self._crc, max_bytes, self._offset):
            self._offset = offset
            row_count, excess_bytes = divmod(len(payload), row_dtype.itemsize)
            if kind == cwr_layout.DATA_BLOCK and row_count and not excess_bytes and index >= min_index:
                data_blocks.append((index, np.frombuffer(payload, row_dtype)))
                min_index = index + row_count
            elif kind == cwr_layout.MARKER_BLOCK:
                with suppress(*MALFORMED_DATA_ERRORS):
                    self.markers.add(decode_marker(self._header, index, payload))
        return data_blocks


class PhoneTailReader(_TailReader):
    """Resamples a phone's journal to a grid on the phone's clock. Time 0 is the first push to arrive."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._header = phone.read_journal_header(path)
        first_ns = phone.find_first_reading_ns(path, self._header)
        self._origin_ns = first_ns + -first_ns % PHONE_STEP_NS
        self._readings: Readings = np.empty(0, phone.READING_DTYPE)

    def read(self) -> TailBlock | None:
        """Return the samples that have become final since the last call, or None if there are none."""
        new_readings = self._read_new_readings()
        if not len(new_readings):
            return None
        readings = np.concatenate([self._readings, new_readings])
        positions = self._to_positions(readings)
        earliest = self._advance_warmup(positions.max(), PHONE_RATE_HZ)
        context_count = RESAMPLER_CONTEXT_S * PHONE_RATE_HZ
        self._readings = readings[positions >= earliest - context_count]
        start = self._next_index
        new_positions = self._to_positions(new_readings)
        # A push that fills a gap that was already returned also restarts the estimator.
        if start is None or start < earliest or (new_positions[new_positions > earliest] < start).any():
            self._next_index = None
            start = max(earliest, math.ceil(self._to_positions(self._readings).min()))
        sensor_series = phone.split_sensor_series(readings[positions >= start - context_count])
        return self._build_block(start, sensor_series) if sensor_series else None

    def _to_positions(self, readings: Readings) -> NDArray[np.float64]:
        """Return the fractional sample index of each of `readings`."""
        return np.asarray((readings["time_ns"] - self._origin_ns) / PHONE_STEP_NS)

    def _read_new_readings(self) -> Readings:
        """Return the appended readings without those that were sent before, and collect the new markers."""
        offset = max(self._offset, self._path.stat().st_size - PHONE_WARMUP_BYTES)
        contents = phone.read_journal(self._path, self._header, offset)
        self._offset, readings = contents.end_offset, contents.readings
        self.markers |= {Marker((ns - self._origin_ns) / 1e9, text) for ns, text in contents.annotations}
        if not len(readings):
            return readings
        first_ns = int(readings["time_ns"].min())
        overlapping: Readings = self._readings[self._readings["time_ns"] >= first_ns]
        # Sensor codes are below 4, so each key identifies one reading.
        new_keys, old_keys = (4 * (r["time_ns"] - first_ns) + r["sensor"] for r in (readings, overlapping))
        return readings[~np.isin(new_keys, old_keys)]

    def _build_block(self, start: int, sensor_series: list[Readings]) -> TailBlock | None:
        sensor_positions = [self._to_positions(series) for series in sensor_series]
        newest_position = final_position = min(positions[-1] for positions in sensor_positions)
        reorder_start = max(start, newest_position - REORDER_WINDOW_S * PHONE_RATE_HZ)
        for positions in sensor_positions:
            steps = np.diff(positions)
            gap_mask = steps > max(MIN_PHONE_GAP_S * PHONE_RATE_HZ, 3 * np.median(steps))
            final_position = min(
                [final_position, *positions[:-1][gap_mask & (positions[1:] > reorder_start)]]
            )
        end = int(final_position - RESAMPLER_EDGE_S * PHONE_RATE_HZ)
        if end <= start:
            return None
        axes, start_ns = self._header.axes, self._origin_ns + start * PHONE_STEP_NS
        acceleration_g = phone.resample_readings(sensor_series, start_ns, PHONE_RATE_HZ, end - start, axes)
        block = Recording(
            acceleration_g, PHONE_RATE_HZ, (phone.PHONE_POSITION,), standard_mounting=bool(axes)
        )
        is_restart = self._next_index is None
        self._next_index = end
        return TailBlock(block, start / PHONE_RATE_HZ, is_restart, (newest_position - end) / PHONE_RATE_HZ)
