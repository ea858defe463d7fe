"""Decoding of the board's binary frames. `chestwave_protocol` defines the layout."""

import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

import chestwave_protocol as protocol
from chestwave.dsp.arrays import Floats, Mask
from chestwave.io.formats.cwr_layout import CRC_RESIDUE, compute_adc_status

# A frame of version 1 has its CRC in the position of `extras`, so this layout fits both versions.
FRAME_DTYPE = np.dtype(
    [
        ("sync", "S2"),
        ("version", "u1"),
        ("sequence", "<u4"),
        ("time_low", "<u4"),
        ("time_high", "<u2"),
        ("airflow", "<u2"),
        ("counts", "<i2", (protocol.SENSOR_COUNT, 3)),
        ("status", "u1", (protocol.SENSOR_COUNT // 2,)),
        ("extras", "<i4"),
    ]
)
# A lookahead, so that a corrupt frame does not hide a valid one that starts inside it.
FRAME_PATTERN = re.compile(
    b"(?=(%s))"
    % b"|".join(
        re.escape(protocol.SYNC + bytes([version])) + b".{%d}" % (size - protocol.SEQUENCE_OFFSET)
        for version, size in protocol.FRAME_SIZES.items()
    ),
    re.DOTALL,
)


@dataclass(frozen=True, eq=False)
class Frames:
    """Frames that passed their CRC, one per row. Column i belongs to sensor i + 1, in use or not."""

    sequence: NDArray[np.int64]
    time_us: NDArray[np.int64]
    airflow: NDArray[np.uint16]
    #: Shape (frames, 10, 3), in units of 1/COUNTS_PER_G g; NO_VALUE where a sensor has no value.
    counts: NDArray[np.int16]
    #: Shape (frames, 10): the protocol's STATUS_ codes.
    status: NDArray[np.uint8]
    airflow_status: NDArray[np.uint8]
    #: The protocol's EDGE_ codes for the sync input, and the board time of each edge.
    edge: NDArray[np.uint8]
    edge_us: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.sequence)

    def __getitem__(self, rows: slice | Mask) -> Frames:
        return Frames(*(getattr(self, field.name)[rows] for field in fields(self)))

    @staticmethod
    def concatenate(chunks: Sequence[Frames]) -> Frames:
        columns = zip(*(vars(chunk).values() for chunk in (NO_FRAMES, *chunks)), strict=True)
        return Frames(*(np.concatenate(arrays) for arrays in columns))

    @property
    def valid_mask(self) -> Mask:
        """Shape (frames, 10): True where a sensor has a value."""
        return np.isin(self.status, (protocol.STATUS_OK, protocol.STATUS_CLIPPED))

    @property
    def acceleration_g(self) -> Floats:
        """The uncalibrated acceleration at the nominal scale, with NaN where there is no value."""
        return np.where(self.valid_mask[:, :, None], self.counts / protocol.COUNTS_PER_G, np.nan)


class FrameDecoder:
    """Incremental decoder for a byte stream that may be corrupt and split anywhere.

    `next_sequence` is the first sequence number expected, or None when joining a running stream.
    """

    def __init__(self, next_sequence: int | None = 0) -> None:
        self.next_sequence = next_sequence
        #: Sequence numbers missing before the latest frame.
        self.lost_frames = 0
        self._remainder = b""

    def feed(self, chunk: bytes) -> Frames:
        """Return the frames that `chunk` completes."""
        data = self._remainder + chunk
        valid_frames, end = [], 0
        for match in FRAME_PATTERN.finditer(data):
            if match.start() >= end and zlib.crc32(match[1]) == CRC_RESIDUE:
                valid_frames.append(match[1][: FRAME_DTYPE.itemsize])
                end = match.end(1)
        self._remainder = data[max(end, len(data) - protocol.MAX_FRAME_BYTES + 1) :]
        frames = _unpack_frames(b"".join(valid_frames))
        for sequence in frames.sequence.tolist():
            if self.next_sequence is not None:
                # A sequence number that does not increase belongs to a new stream, which started at 0.
                self.lost_frames += (
                    sequence if sequence < self.next_sequence else sequence - self.next_sequence
                )
            self.next_sequence = sequence + 1
        return frames

    def finish(self, frame_count: int) -> None:
        """Count the frames missing at the end of a stream in which `frame_count` were scheduled."""
        if self.next_sequence is not None:
            self.lost_frames += max(0, frame_count - self.next_sequence)
        self.next_sequence = frame_count


def _unpack_frames(frame_bytes: bytes) -> Frames:
    rows = np.frombuffer(frame_bytes, FRAME_DTYPE)
    nibbles = np.stack([rows["status"] & 0x0F, rows["status"] >> 4], axis=-1)
    time_us = rows["time_high"].astype(np.int64) << 32 | rows["time_low"]
    has_extras = rows["version"] > 1
    extras = rows["extras"] * has_extras
    airflow_status = np.where(has_extras, extras & 0x0F, compute_adc_status(rows["airflow"]))
    return Frames(
        sequence=rows["sequence"].astype(np.int64),
        time_us=time_us,
        airflow=rows["airflow"].astype(np.uint16),
        counts=rows["counts"].astype(np.int16),
        status=nibbles.reshape(len(rows), protocol.SENSOR_COUNT),
        airflow_status=airflow_status.astype(np.uint8),
        edge=(extras >> 4 & 0x0F).astype(np.uint8),
        edge_us=time_us + (extras >> 8),
    )


NO_FRAMES = _unpack_frames(b"")
