"""Read a ``.cwr`` recording, and apply its calibration. Truncated or damaged blocks become gaps.

A first pass verifies and indexes the blocks, so a file beyond the limits is rejected before any allocation.
Later passes convert one chunk at a time.
"""

import json
import os
import zlib
from array import array
from collections.abc import Generator, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, BinaryIO

import msgspec
import numpy as np
from numpy.typing import NDArray

import chestwave_protocol as protocol
from chestwave.core.annotations import Marker
from chestwave.core.chunked import ChunkedRecording
from chestwave.core.errors import ChestwaveError
from chestwave.core.progress import report_progress
from chestwave.core.recording import Recording, Reference
from chestwave.dsp.arrays import Floats, Ints
from chestwave.io.documents import MALFORMED_DATA_ERRORS
from chestwave.io.formats import cwr_layout as cwr

SCAN_WINDOW_BYTES = 1 << 20
BLOCK_OVERHEAD_BYTES = cwr.BLOCK_STRUCT.size + cwr.CRC_STRUCT.size
# Real damage causes at most one false sync a block. The budget bounds the time for a file full of them.
EXTRA_SCAN_BUDGET_BYTES, FALSE_SYNC_COST_BYTES = 1 << 26, 256
# In a file without a front end, airflow this close to either end gets a clipping notice but keeps its value.
LEGACY_CLIP_MARGIN_COUNTS = 256
SENSOR_FAULT_MESSAGES = {
    protocol.STATUS_MISSING: "did not answer",
    protocol.STATUS_OVERRUN: "was not read in time",
    protocol.STATUS_SHARED: "shared its chip with another position",
}
AIRFLOW_FAULT_MESSAGES = {
    protocol.STATUS_CLIPPED: "was at the end of its range",
    protocol.STATUS_MISSING: "did not answer",
    protocol.STATUS_GARBLED: "gave readings that failed their check",
}


class SampleBuffer:
    """Converts stored rows to calibrated samples. Of its `sample_count` samples, those not set are a gap."""

    def __init__(self, header: cwr.CwrHeader, sample_count: int) -> None:
        sensor_count = len(header.sensors)
        self._header, self._missing_count = header, sample_count
        self._acceleration_g = np.full((sample_count, sensor_count, 3), np.nan, np.float32)
        self._airflow = np.full(sample_count, np.nan, np.float32)
        self._clipped = np.zeros((sample_count, sensor_count), bool)
        self._airflow_calibration = header.calibration.airflow if header.calibration else None
        # A block-diagonal matrix corrects all sensors in one product.
        self._gain = np.zeros((3 * sensor_count, 3 * sensor_count), np.float32)
        self._offset_g = np.zeros(3 * sensor_count, np.float32)
        for column, sensor in enumerate(header.sensors):
            calibration = header.calibration.sensors.get(sensor) if header.calibration else None
            matrix = np.array(calibration.matrix) if calibration else np.eye(4, 3)
            axes = slice(3 * column, 3 * column + 3)
            self._gain[axes, axes] = matrix[:3] / header.counts_per_g
            self._offset_g[axes] = matrix[3]

    def insert_rows(self, index: Ints, rows: cwr.SampleRows) -> None:
        """Set the samples at the indices in `index` from `rows`."""
        # The special cases, a slice and a scalar gain, save over a tenth of the time of `chestwave info`.
        is_contiguous = len(index) > 0 and index[-1] - index[0] + 1 == len(index)
        selection = slice(index[0], index[-1] + 1) if is_contiguous else index
        counts = rows["counts"].reshape(-1, len(self._gain))
        if self._header.calibration and self._header.calibration.sensors:
            values_g = counts.astype(np.float32) @ self._gain + self._offset_g
        else:
            values_g = counts * self._gain[0, 0]
        values_g = values_g.reshape(rows["counts"].shape)
        if (rows["status"] != protocol.STATUS_OK).any():
            self._clipped[selection] = clipped_mask = rows["status"] == protocol.STATUS_CLIPPED
            values_g[(rows["status"] != protocol.STATUS_OK) & ~clipped_mask] = np.nan
        self._acceleration_g[selection] = values_g
        if calibration := self._airflow_calibration:
            airflow: Floats = (rows["airflow"] - float(calibration.zero_counts)) * calibration.l_s_per_count
        else:
            airflow = cwr.FRONT_ENDS[self._header.front_end or protocol.ADC].convert_counts(rows["airflow"])
        if self._header.front_end:
            airflow[get_airflow_status(self._header, rows) != protocol.STATUS_OK] = np.nan
        self._airflow[selection] = airflow
        self._missing_count -= len(rows)

    def to_chunk(self) -> Recording:
        """Return the samples without the header's metadata."""
        reference = Reference(self._airflow, "flow", calibrated=bool(self._airflow_calibration))
        return Recording(
            self._acceleration_g,
            self._header.sample_rate_hz,
            self._header.sensors,
            reference=reference if self._header.airflow else None,
            lost_frames=self._missing_count,
            clipped=self._clipped,
        )

    def to_recording(self, **overrides: Any) -> Recording:
        """Return the samples with the header's metadata, and with the `Recording` fields in `overrides`."""
        fields: dict[str, Any] = {
            "subject": self._header.subject,
            "posture": self._header.posture,
            "started": self._header.started,
            "standard_mounting": self._header.standard_mounting,
            "metadata": {"format": "cwr", "format_version": self._header.version, **self._header.to_json()},
        }
        return replace(self.to_chunk(), **fields | overrides)


def read_cwr(path: str | Path) -> Recording:
    return read_cwr_chunked(Path(path)).load()


def read_cwr_chunked(path: Path) -> ChunkedRecording:
    with path.open("rb") as file:
        try:
            reader = _CwrReader(path.absolute(), file)
        except ChestwaveError as error:
            raise ChestwaveError(f"{path.name}: {error}") from None
    header = SampleBuffer(reader.header, 0).to_recording(
        name=path.stem,
        markers=tuple(sorted(reader.markers, key=lambda marker: marker.time_s)),
        lost_frames=reader.sample_count - reader.received_count,
    )
    return ChunkedRecording(header, reader.sample_count, reader.read_chunks)


def read_cwr_header(path: Path) -> cwr.CwrHeader:
    with path.open("rb") as file:
        return find_cwr_header(file)[0]


def find_cwr_header(file: BinaryIO) -> tuple[cwr.CwrHeader, int]:
    """Return the first intact header in `file`, and its CRC."""
    preamble = file.read(cwr.PREAMBLE_STRUCT.size)
    if not cwr.CWR_MAGIC.startswith(preamble[: len(cwr.CWR_MAGIC)]):
        raise ChestwaveError(
            "it does not begin as a Chestwave recording does: check the file and its extension"
        )
    if (version := int.from_bytes(preamble[len(cwr.CWR_MAGIC) :], "little")) > cwr.CWR_VERSION:
        raise ChestwaveError(
            f"it is of version {version}, and this Chestwave reads up to {cwr.CWR_VERSION}: upgrade Chestwave"
        )
    for _, kind, sample_index, payload in iter_cwr_blocks(file, 0):
        if kind == cwr.HEADER_BLOCK:
            crc = zlib.crc32(cwr.encode_block(kind, sample_index, payload)[: -cwr.CRC_STRUCT.size])
            try:
                return cwr.CwrHeader.from_json(json.loads(payload)), crc
            except MALFORMED_DATA_ERRORS as error:
                raise ChestwaveError(f"its header is not valid ({error!s:.200}): use another copy") from None
    raise ChestwaveError(
        "its header is truncated or damaged, so its samples cannot be read: use another copy"
    )


def iter_cwr_blocks(
    file: BinaryIO, header_crc: int, start: int = cwr.PREAMBLE_STRUCT.size
) -> Iterator[tuple[int, bytes, int, bytes]]:
    """Yield the offset, kind, sample index and payload of each block from byte `start` with a valid CRC."""
    budget_bytes = 2 * file.seek(0, os.SEEK_END) + EXTRA_SCAN_BUDGET_BYTES
    while True:
        file.seek(start)
        # The windows overlap by the largest block, so each block lies entirely in the one that it starts in.
        window = file.read(SCAN_WINDOW_BYTES + cwr.MAX_PAYLOAD_BYTES + BLOCK_OVERHEAD_BYTES)
        if (scan_length := min(SCAN_WINDOW_BYTES, len(window) - cwr.BLOCK_STRUCT.size)) <= 0:
            return
        end = 0
        while 0 <= (offset := window.find(cwr.BLOCK_SYNC, end)) < scan_length:
            _, kind, sample_index, length = cwr.BLOCK_STRUCT.unpack_from(window, offset)
            end = offset + length + BLOCK_OVERHEAD_BYTES
            block = window[offset:end]
            crc = zlib.crc32(block, 0 if kind == cwr.HEADER_BLOCK else header_crc)
            if crc == cwr.CRC_RESIDUE and end <= len(window):
                yield start + offset, kind, sample_index, block[cwr.BLOCK_STRUCT.size : -cwr.CRC_STRUCT.size]
            else:
                end = offset + 1
                budget_bytes -= length + FALSE_SYNC_COST_BYTES
                if budget_bytes < 0:
                    raise ChestwaveError("it is damaged beyond repair: use another copy")
        start += max(end, scan_length)


def decode_marker(header: cwr.CwrHeader, sample_index: int, payload: bytes) -> Marker:
    """Parse the `payload` of a marker block, or raise one of `MALFORMED_DATA_ERRORS`."""
    fields = msgspec.convert(json.loads(payload), _MarkerFields)
    text = cwr.sanitize_text(fields.text)[: cwr.MAX_TEXT_LENGTH]
    return Marker(sample_index / header.sample_rate_hz + fields.after_us / 1e6, text)


def get_airflow_status(header: cwr.CwrHeader, rows: cwr.SampleRows) -> NDArray[np.uint8]:
    """Return the airflow status of `rows`. Version 1 does not store it, so it is derived from the counts."""
    if header.version > 1:
        return rows["airflow_status"]
    margin_counts = protocol.ADC_MARGIN if header.front_end else LEGACY_CLIP_MARGIN_COUNTS
    return cwr.compute_adc_status(rows["airflow"], margin_counts)


class _MarkerFields(msgspec.Struct):
    text: str
    after_us: Annotated[float, msgspec.Meta(ge=0, le=1e6)] = 0


class _CwrReader:
    """Indexes the blocks of `file`, and reopens it by its `path` for each pass over the samples."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self.header, header_crc = find_cwr_header(file)
        self.markers: list[Marker] = []
        self.sample_count = self.received_count = self._damaged_bytes = 0
        self._path, self._file_stat = path, os.fstat(file.fileno())
        self._is_finished = False
        #: A row for each data block: the offset of its payload, its first sample index and its row count.
        self._data_blocks = np.frombuffer(self._index_blocks(file, header_crc), np.int64).reshape(-1, 3)
        if reason := self.header.find_limit_violation(self.sample_count, self.received_count):
            raise ChestwaveError(f"{reason}: no recorder wrote that, so use another copy")

    def read_chunks(self, chunk_size: int) -> Generator[Recording, None, tuple[str, ...]]:
        starts = self._data_blocks[:, 1].copy()
        stops = starts + self._data_blocks[:, 2]
        sensor_faults = np.zeros((len(SENSOR_FAULT_MESSAGES), len(self.header.sensors)), np.int64)
        airflow_status_counts = np.zeros(256, np.int64)
        with self._path.open("rb") as file:
            if not os.path.samestat(os.fstat(file.fileno()), self._file_stat):
                raise ChestwaveError(f"{self._path.name}: it was replaced while it was read: try again")
            for start in range(0, self.sample_count, chunk_size):
                stop = min(start + chunk_size, self.sample_count)
                blocks = self._data_blocks[stops.searchsorted(start, "right") : starts.searchsorted(stop)]
                index, rows = self._read_rows(file, blocks, start, stop)
                if (rows["status"] > protocol.STATUS_CLIPPED).any():
                    sensor_faults += [(rows["status"] == code).sum(axis=0) for code in SENSOR_FAULT_MESSAGES]
                airflow_status_counts += np.bincount(get_airflow_status(self.header, rows), minlength=256)
                buffer = SampleBuffer(self.header, stop - start)
                buffer.insert_rows(index - start, rows)
                yield buffer.to_chunk()
        return tuple(self._iter_notices(sensor_faults, airflow_status_counts))

    def _index_blocks(self, file: BinaryIO, header_crc: int) -> array[int]:
        data_blocks, row_bytes = array("q"), self.header.row_dtype.itemsize
        next_sample, valid_end = 0, cwr.PREAMBLE_STRUCT.size
        for offset, kind, sample_index, payload in iter_cwr_blocks(file, header_crc):
            report_progress(min(offset / self._file_stat.st_size, 1))
            if kind == cwr.DATA_BLOCK:
                row_count, remainder = divmod(len(payload), row_bytes)
                if remainder or not row_count or sample_index < next_sample:
                    continue
                data_blocks.extend((offset + cwr.BLOCK_STRUCT.size, sample_index, row_count))
                self.received_count += row_count
                next_sample = sample_index + row_count
            elif kind == cwr.MARKER_BLOCK:
                try:
                    self.markers.append(decode_marker(self.header, sample_index, payload))
                except MALFORMED_DATA_ERRORS:
                    continue
                if len(self.markers) > cwr.MAX_MARKER_COUNT:
                    raise ChestwaveError(f"it has over {cwr.MAX_MARKER_COUNT} markers: use another copy")
            if kind in (cwr.MARKER_BLOCK, cwr.END_BLOCK):
                self.sample_count = max(self.sample_count, sample_index)
                self._is_finished |= kind == cwr.END_BLOCK
            self._damaged_bytes += offset - valid_end
            valid_end = offset + len(payload) + BLOCK_OVERHEAD_BYTES
        if self._is_finished:
            self._damaged_bytes += file.seek(0, os.SEEK_END) - valid_end
        self.sample_count = max(self.sample_count, next_sample)
        return data_blocks

    def _read_rows(self, file: BinaryIO, blocks: Ints, start: int, stop: int) -> tuple[Ints, cwr.SampleRows]:
        """Return the indices and the rows of the samples from `start` to `stop` in `blocks`."""
        row_dtype, data = self.header.row_dtype, bytearray()
        for offset, _, row_count in blocks.tolist():
            file.seek(offset)
            data += file.read(row_count * row_dtype.itemsize)
        _, first_samples, row_counts = blocks.T
        if len(data) < row_counts.sum() * row_dtype.itemsize:
            raise ChestwaveError(f"{self._path.name}: it became shorter while it was read: try again")
        first_rows = row_counts.cumsum() - row_counts
        index = np.repeat(first_samples - first_rows, row_counts) + np.arange(row_counts.sum())
        selection = slice(*index.searchsorted([start, stop]))
        return index[selection], np.frombuffer(data, row_dtype)[selection]

    def _iter_notices(self, sensor_faults: Ints, airflow_status_counts: Ints) -> Iterator[str]:
        header, rate_hz = self.header, self.header.sample_rate_hz
        if not self._is_finished:
            yield (
                "The recording was cut short, or is still being made: "
                f"it is read up to {self.sample_count / rate_hz:.1f} s."
            )
        if self._damaged_bytes:
            yield f"{self._damaged_bytes} damaged bytes were skipped: any samples in them are gaps."
        for message, counts in zip(SENSOR_FAULT_MESSAGES.values(), sensor_faults, strict=True):
            for column in np.flatnonzero(counts):
                yield f"Sensor {header.sensors[column]} {message} for {counts[column] / rate_hz:.2f} s."
        for code, message in AIRFLOW_FAULT_MESSAGES.items():
            if airflow_status_counts[code] and header.airflow:
                yield f"The airflow input {message} for {airflow_status_counts[code] / rate_hz:.2f} s."
        calibrated = header.calibration.sensors if header.calibration else {}
        if calibrated and (others := [str(sensor) for sensor in header.sensors if sensor not in calibrated]):
            yield f"These sensors are not calibrated, and keep the nominal scale: {', '.join(others)}."
