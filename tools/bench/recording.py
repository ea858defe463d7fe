"""Measure how the CPU time and peak memory of recording, simulating and reading scale with the duration.

Each job runs in its own process, on a night of ten sensors and on an eighth of it. The recorder receives
frames through the real link from a port that replays one second of the virtual board, and has a subscriber
that never reads. Requires a POSIX system. The exit status is 1 if a target is missed.
"""

import argparse
import multiprocessing
import struct
import sys
import tempfile
import time
import zlib
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from threadpoolctl import threadpool_limits

import chestwave_protocol as protocol
from bench.usage import get_peak_memory_mb
from chestwave.device.link import RESPONSE_PATTERN, BoardLink
from chestwave.device.recorder import Recorder
from chestwave.io.formats.cwr_read import read_cwr
from chestwave.simulation.board import VirtualBoard
from chestwave.simulation.simulate import write_simulation
from chestwave.simulation.torso import Torso

RATE_HZ = protocol.DEFAULT_RATE_HZ
FRAME_BYTES = max(protocol.FRAME_SIZES.values())
CRC_BYTES = 4
#: The peak memory of writing a night, relative to that of an eighth of it.
MAX_WRITE_MEMORY_RATIO = 1.05
#: The memory that reading allocates, relative to the size of the result.
MAX_READ_MEMORY_RATIO = 1.25


class ReplayBoard(VirtualBoard):
    """Repeats the virtual board's first second of frames without delay, with new sequence numbers."""

    def __init__(self) -> None:
        super().__init__(paced=False)
        #: Without their CRCs.
        self._frames: list[bytes] = []
        self._replayed_count = 0
        self._is_stopping = False

    def now_s(self) -> float:
        return super().now_s() + self._replayed_count / RATE_HZ

    def write(self, data: bytes) -> None:
        self._is_stopping = self._replayed_count > 0
        super().write(data)

    def read(self, wait_s: float) -> bytes:
        if self._is_stopping:
            return b"".join(match[0] for match in RESPONSE_PATTERN.finditer(super().read(wait_s)))
        if len(self._frames) < RATE_HZ:
            data = super().read(wait_s)
            if data.startswith(protocol.SYNC):
                offsets = range(0, len(data), FRAME_BYTES)
                self._frames += [data[offset : offset + FRAME_BYTES - CRC_BYTES] for offset in offsets]
            return data
        return b"".join(self._build_next_frame() for _ in range(round(wait_s * RATE_HZ)))

    def _build_next_frame(self) -> bytes:
        frame = bytearray(self._frames[self._replayed_count % RATE_HZ])
        struct.pack_into("<I", frame, protocol.SEQUENCE_OFFSET, len(self._frames) + self._replayed_count)
        self._replayed_count += 1
        return bytes(frame) + struct.pack("<I", zlib.crc32(frame))


def record_file(path: Path, duration_s: float) -> None:
    with BoardLink(ReplayBoard()) as link:
        recorder = Recorder(link, path, seconds=duration_s)
        recorder.subscribe()
        recorder.run()


def simulate_file(path: Path, duration_s: float) -> None:
    write_simulation(path.with_name("simulated.cwr"), Torso(), duration_s)


def read_file(path: Path, duration_s: float) -> None:
    recording = read_cwr(path)
    if (recording.duration_s, recording.lost_frames, recording.notices) != (duration_s, 0, ()):
        raise RuntimeError(
            f"{path} has {recording.duration_s} s, {recording.lost_frames} lost frames and the notices "
            f"{recording.notices}, expected {duration_s} s and neither"
        )


def measure_job(
    job: Callable[[Path, float], None], directory: str, duration_s: int
) -> tuple[float, float, float]:
    """Run `job` for `duration_s`. Return its CPU seconds, and the peak memory in MB before and after it."""
    with threadpool_limits(1):
        initial_mb, start_s = get_peak_memory_mb(), time.process_time()
        job(Path(directory, f"{duration_s}.cwr"), duration_s)
        return time.process_time() - start_s, initial_mb, get_peak_memory_mb()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=8)
    night_s = round(parser.parse_args().hours * 3600)
    meets_targets = True
    with (
        tempfile.TemporaryDirectory() as directory,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as executor,
    ):
        for label, job in (("record", record_file), ("simulate", simulate_file), ("read", read_file)):
            short_s, _, short_mb = executor.submit(measure_job, job, directory, night_s // 8).result()
            long_s, initial_mb, long_mb = executor.submit(measure_job, job, directory, night_s).result()
            if job is read_file:
                result_mb = night_s * RATE_HZ * (3 * protocol.SENSOR_COUNT + 1) * 4 / 1e6
                ratio = (long_mb - initial_mb) / result_mb
                limit, baseline = MAX_READ_MEMORY_RATIO, "the float32 result"
            else:
                ratio = long_mb / short_mb
                limit, baseline = MAX_WRITE_MEMORY_RATIO, "the short run"
            meets_targets &= ratio <= limit
            print(
                f"{label:8} {long_s:6.1f} s of CPU ({long_s / short_s:.1f} x the short run), "
                f"peak {long_mb:.0f} MB: {ratio:.2f} x {baseline} (limit {limit})"
            )
    return 0 if meets_targets else 1


if __name__ == "__main__":
    sys.exit(main())
