"""Write a ``.cwr`` recording by appending blocks, so that it is readable wherever the writing stops."""

import os
import time
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path

import numpy as np

from chestwave.core.errors import ChestwaveError
from chestwave.dsp.arrays import Ints
from chestwave.io.formats import cwr_layout as cwr

# The data that a power cut can lose. A killed process loses nothing that was appended.
FSYNC_INTERVAL_S = 1.0


def validate_cwr_suffix(path: Path) -> None:
    if path.suffix.lower() != ".cwr":
        raise ChestwaveError(
            f"{path} would be a Chestwave recording: end its name in .cwr (`chestwave export` converts it)"
        )


def require_new_path(path: Path) -> None:
    if os.path.lexists(path):
        raise ChestwaveError(f"{path} exists, and a recording is never overwritten: choose another name")


class CwrWriter:
    """Appends to a new file at `path`. Each method passes its bytes to the kernel before it returns."""

    def __init__(self, path: Path, header: cwr.CwrHeader) -> None:
        cwr.validate_text_length("the subject", header.subject)
        cwr.validate_text_length("the posture", header.posture)
        if len(header_json := cwr.encode_json(header.to_json())) > cwr.MAX_PAYLOAD_BYTES:
            raise ChestwaveError(
                f"the recording's header has {len(header_json)} bytes: shorten it to {cwr.MAX_PAYLOAD_BYTES}"
            )
        require_new_path(path)
        self.header = header
        #: The length so far with gaps, and without.
        self.sample_count = self.received_count = 0
        self._marker_count = 0
        self._header_block = cwr.encode_block(cwr.HEADER_BLOCK, 0, header_json)
        (self._header_crc,) = cwr.CRC_STRUCT.unpack(self._header_block[-cwr.CRC_STRUCT.size :])
        # fsync can block for seconds, in which the board's buffer would overflow.
        self._fsync_executor = ThreadPoolExecutor(1, "cwr-sync")
        self._fsync_future: Future[None] | None = None
        self._last_fsync_s = time.monotonic()
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = path.open("xb", buffering=0)
        try:
            self._write_bytes(cwr.PREAMBLE_STRUCT.pack(cwr.CWR_MAGIC, header.version) + self._header_block)
        except OSError as error:
            self.close()
            path.unlink()
            raise OSError(error.errno, error.strerror, str(path)) from None

    def append(self, index: Ints, rows: cwr.SampleRows) -> None:
        """Store `rows` at the increasing sample indices in `index`. Skipped indices are a gap."""
        if not len(rows):
            return
        if index[0] < self.sample_count or (np.diff(index) < 1).any():
            raise ValueError(f"index must increase from {self.sample_count}")
        self._validate_duration(int(index[-1]) + 1, self.received_count + len(rows))
        # A block ends at each gap, and when it is full.
        gap_ends = np.flatnonzero(np.diff(index) > 1) + 1
        bounds = {*range(0, len(rows), cwr.MAX_PAYLOAD_BYTES // rows.itemsize), *gap_ends.tolist(), len(rows)}
        for start, stop in pairwise(sorted(bounds)):
            self._write_block(cwr.DATA_BLOCK, int(index[start]), rows[start:stop].tobytes())
            self.sample_count = int(index[stop - 1]) + 1
            self.received_count += stop - start

    def add_marker(self, sample_position: float, text: str) -> None:
        """Store a marker with `text` at `sample_position`, which may be fractional."""
        cwr.validate_text_length("the marker", text)
        sample_index = int(sample_position)
        after_us = round((sample_position - sample_index) / self.header.sample_rate_hz * 1e6)
        self._validate_duration(sample_index, self.received_count)
        if self._marker_count == cwr.MAX_MARKER_COUNT:
            raise ChestwaveError(f"the recording has reached its limit of {cwr.MAX_MARKER_COUNT} markers")
        fields = {"text": text, "after_us": after_us} if after_us else {"text": text}
        self._write_block(cwr.MARKER_BLOCK, sample_index, cwr.encode_json(fields))
        self._marker_count += 1

    def finish(self, sample_count: int = 0) -> None:
        """Mark the recording as complete. If it is shorter than `sample_count`, it ends with a gap."""
        self._validate_duration(sample_count, self.received_count)
        self.sample_count = max(self.sample_count, sample_count)
        self._write_bytes(self._header_block)  # A backup, in case the first copy is damaged.
        self._write_block(cwr.END_BLOCK, self.sample_count, b"")
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._fsync_executor.shutdown()
        self._file.close()

    def __enter__(self) -> CwrWriter:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _validate_duration(self, sample_count: int, received_count: int) -> None:
        if reason := self.header.find_limit_violation(sample_count, received_count):
            raise ChestwaveError(f"the recording cannot continue, as {reason}: start another")

    def _write_block(self, kind: bytes, sample_index: int, payload: bytes) -> None:
        self._write_bytes(cwr.encode_block(kind, sample_index, payload, self._header_crc))
        previous = self._fsync_future
        if time.monotonic() - self._last_fsync_s > FSYNC_INTERVAL_S and (not previous or previous.done()):
            if previous:
                previous.result()  # A network drive reports a full disk only here.
            self._fsync_future = self._fsync_executor.submit(os.fsync, self._file.fileno())
            self._last_fsync_s = time.monotonic()

    def _write_bytes(self, data: bytes) -> None:
        while data:
            data = data[self._file.write(data) :]
