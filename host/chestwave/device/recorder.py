"""Recording of a board's stream to a ``.cwr`` file.

One thread calls `Recorder.run`. Any other may call `stop` and `add_marker`, read `status` and drain a
`SampleQueue`. They share only deques and immutable values, so an observer can never block the recording.
"""

from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

import chestwave_protocol as protocol
from chestwave.core.annotations import Marker
from chestwave.core.errors import ChestwaveError
from chestwave.core.recording import Recording
from chestwave.device.link import BoardLink
from chestwave.device.stream import FrameChunk, FrameStream, RecordingSettings
from chestwave.dsp.arrays import Ints
from chestwave.io.formats import cwr_layout as cwr
from chestwave.io.formats.cwr_read import get_airflow_status
from chestwave.io.formats.cwr_write import CwrWriter, require_new_path

# With reads of 0.1 s, a killed recorder loses at most half a second, and a night takes only 70,000 blocks.
WRITE_INTERVAL_S = 0.4
# One minute of reads.
MAX_QUEUED_CHUNK_COUNT = 600

SLEEP_NOT_INHIBITED_NOTICE = (
    "this computer cannot be kept awake automatically: disable its sleep, which would leave a gap"
)
MARKER_LIMIT_NOTICE = (
    f"a file holds {cwr.MAX_MARKER_COUNT:,} markers, and later ones are discarded: send fewer"
)
AIRFLOW_NOTICES = {
    protocol.STATUS_CLIPPED: "the airflow input clipped, which leaves a gap in the flow: "
    "run `chestwave doctor`, or give --no-airflow if there is no mask",
    protocol.STATUS_MISSING: "the airflow front end does not respond, which leaves a gap in the flow: "
    "check its four wires",
    protocol.STATUS_GARBLED: "an airflow reading was corrupt, which leaves a gap in the flow: "
    "shorten the front end's wires",
}


@dataclass(frozen=True)
class RecorderStatus:
    #: "waiting" means that the board is disconnected.
    state: Literal["starting", "recording", "waiting", "finished"] = "starting"
    #: The time since the first sample. It also advances while waiting.
    elapsed_s: float = 0.0
    #: The length of the recording, lost frames included.
    duration_s: float = 0.0
    lost_frames: int = 0
    #: Frames received per second of host time.
    rate_hz: float = 0.0
    #: Each sensor's latest state, from the protocol's STATUS_NAMES.
    sensors: Mapping[int, str] = field(default_factory=dict)
    #: The total time without a value, and the total time clipped, of each affected sensor.
    missing_s: Mapping[int, float] = field(default_factory=dict)
    clipped_s: Mapping[int, float] = field(default_factory=dict)
    #: From the user, from the sync input, and for each disconnection and reconnection.
    markers: tuple[Marker, ...] = ()
    #: The reason why the board is disconnected, or was when the recording ended.
    link_error: str = ""
    #: One-line messages for the user. Append-only.
    notices: tuple[str, ...] = ()


class SampleQueue:
    """The samples for one observer. If it lags by over a minute, the oldest are replaced with NaN."""

    def __init__(self) -> None:
        self.chunks: deque[FrameChunk] = deque(maxlen=MAX_QUEUED_CHUNK_COUNT)
        self._consumed_count = 0

    def drain(self) -> Iterator[Recording]:
        """Yield the samples queued since the last call as contiguous blocks, without waiting."""
        # Bounded by the current length, or an observer that is slower than the board would never finish.
        for _ in range(len(self.chunks)):
            for block in self.chunks.popleft().iter_blocks(self._consumed_count):
                self._consumed_count += block.samples
                yield block


class Recorder:
    """Records a board to a file, and publishes its samples and status to observers.

    Parameters
    ----------
    link
        The open board. The caller closes it.
    path
        The file to create, or None for a preview, which stores nothing.
    settings
        The signals to record and their metadata. By default, all that the board has.
    seconds
        The duration, or None to record until `stop`.
    """

    def __init__(
        self,
        link: BoardLink,
        path: Path | None,
        settings: RecordingSettings | None = None,
        seconds: float | None = None,
    ) -> None:
        if path:
            require_new_path(path)
        self.path, self.seconds = path, seconds
        self.settings = (settings or RecordingSettings()).restrict_to_board(link.identity.settings)
        self.status = RecorderStatus()
        self._max_sample_count = cwr.duration_to_sample_count(
            cwr.MAX_DURATION_H * 3600 if seconds is None else seconds, self.settings.configuration.rate_hz
        )
        self._link = link
        self._stop_requested = False
        self._pending_markers: deque[tuple[float, int | None, str]] = deque()
        self._queues: tuple[SampleQueue, ...] = ()
        self._pending_chunks: list[FrameChunk] = []
        self._last_write_s = link.port.now_s()
        # Samples received, by sensor and by 4-bit status code.
        self._status_counts = np.zeros((len(self.settings.configuration.sensors), 16), dtype=np.int64)

    def subscribe(self) -> SampleQueue:
        queue = SampleQueue()
        self._queues += (queue,)
        return queue

    def stop(self) -> None:
        """Request that `run` finish. Safe in a signal handler."""
        self._stop_requested = True

    def add_marker(self, text: str, sample_index: int | None = None) -> None:
        """Add a marker with `text` at the current time, or at an already recorded `sample_index`."""
        cwr.validate_text_length("the marker", text)
        if self.status.state == "finished":
            raise ChestwaveError("the recording has ended, so it accepts no more markers")
        self._pending_markers.append((self._link.port.now_s(), sample_index, text))

    def run(self) -> RecorderStatus:
        """Record, and return the final status. The file is readable however the recording ends."""
        try:
            with inhibit_sleep() if self.path else nullcontext(True) as is_sleep_inhibited:
                stream = FrameStream(self._link, self.settings, self._max_sample_count)
                if not is_sleep_inhibited:
                    stream.notices.append(SLEEP_NOT_INHIBITED_NOTICE)
                try:
                    with CwrWriter(self.path, stream.header) if self.path else nullcontext() as writer:
                        self._consume_stream(stream, writer)
                finally:
                    if self._link.streaming:
                        stream.stop()
        finally:
            self.status = replace(self.status, state="finished")
        return self.status

    def _consume_stream(self, stream: FrameStream, writer: CwrWriter | None) -> None:
        try:
            try:
                while not (self._stop_requested or stream.has_ended):
                    self._process_chunk(stream.read(), stream, writer)
                self._process_chunk(stream.stop(), stream, writer, is_last=True)
            finally:
                self._flush_chunks(writer)
            if writer:
                writer.finish(stream.sample_count)
        except OSError as error:
            if not writer:
                raise
            raise ChestwaveError(
                f"{self.path} cannot be written ({error.strerror}), and keeps its first "
                f"{writer.sample_count / stream.header.sample_rate_hz:.1f} s: "
                "free some space, or record to another disk"
            ) from None

    def _process_chunk(
        self, chunk: FrameChunk, stream: FrameStream, writer: CwrWriter | None, is_last: bool = False
    ) -> None:
        now_s, rate_hz = self._link.port.now_s(), stream.header.sample_rate_hz
        if len(chunk.rows):
            self._pending_chunks.append(chunk)
        if stream.link_error or now_s - self._last_write_s >= WRITE_INTERVAL_S:
            self._flush_chunks(writer)
            self._last_write_s = now_s
        while self._pending_markers:
            marked_s, marker_index, text = self._pending_markers.popleft()
            stream.events.append(
                (stream.get_sample_index(marked_s) if marker_index is None else marker_index, text)
            )
        markers = self.status.markers
        while stream.events:
            sample_index, text = stream.events.pop(0)
            if len(markers) == cwr.MAX_MARKER_COUNT:  # The writer would reject one more.
                _add_notice(stream, MARKER_LIMIT_NOTICE)
                continue
            if is_last and not stream.link_error:
                # A marker after the last sample would extend the recording with a gap.
                sample_index = min(sample_index, stream.sample_count)
            if writer:
                writer.add_marker(sample_index, text[: cwr.MAX_TEXT_LENGTH])
            markers += (Marker(sample_index / rate_hz, text),)
        if chunk.end / rate_hz > self.status.duration_s:
            for queue in self._queues:
                queue.chunks.append(chunk)
        self._update_status(chunk, stream, markers)

    def _flush_chunks(self, writer: CwrWriter | None) -> None:
        chunks, self._pending_chunks = self._pending_chunks, []
        if chunks and writer:
            index = np.concatenate([chunk.index for chunk in chunks])
            writer.append(index, np.concatenate([chunk.rows for chunk in chunks]))

    def _update_status(self, chunk: FrameChunk, stream: FrameStream, markers: tuple[Marker, ...]) -> None:
        sensors, rate_hz = stream.header.sensors, stream.header.sample_rate_hz
        codes, states = chunk.rows["status"], self.status.sensors
        np.add.at(self._status_counts, (np.arange(len(sensors)), codes), 1)
        if len(codes):
            # Clipping lasts one or two samples, so it would almost never be the last status of a chunk.
            states = {
                sensor: "clipped" if protocol.STATUS_CLIPPED in column else protocol.STATUS_NAMES[column[-1]]
                for sensor, column in zip(sensors, codes.T, strict=True)
            }
        for code, notice in AIRFLOW_NOTICES.items():
            if stream.header.airflow and code in get_airflow_status(stream.header, chunk.rows):
                _add_notice(stream, notice)
        received_count = int(self._status_counts[0].sum())
        clipped_counts = self._status_counts[:, protocol.STATUS_CLIPPED]
        missing_counts = received_count - clipped_counts - self._status_counts[:, protocol.STATUS_OK]
        self.status = RecorderStatus(
            state="waiting" if stream.link_error else "recording",
            elapsed_s=max(chunk.end, stream.get_sample_index(self._link.port.now_s())) / rate_hz,
            duration_s=chunk.end / rate_hz,
            lost_frames=chunk.end - received_count,
            rate_hz=stream.rate_hz,
            sensors=states,
            missing_s=_to_durations_s(missing_counts, stream.header),
            clipped_s=_to_durations_s(clipped_counts, stream.header),
            markers=markers,
            link_error=stream.link_error,
            notices=tuple(stream.notices),
        )


@contextmanager
def inhibit_sleep() -> Iterator[bool]:
    """Prevent idle sleep, which would suspend USB, and yield whether that succeeded."""
    exit_stack, is_active = ExitStack(), False
    with suppress(Exception):  # No failure of the desktop's power manager may prevent a recording.
        from wakepy import keep

        is_active = bool(exit_stack.enter_context(keep.running(on_fail="pass")).active)
    try:
        yield is_active
    finally:
        with suppress(RuntimeError):  # The desktop session may have ended, and the inhibitor with it.
            exit_stack.close()


def _add_notice(stream: FrameStream, notice: str) -> None:
    if notice not in stream.notices:
        stream.notices.append(notice)


def _to_durations_s(sample_counts: Ints, header: cwr.CwrHeader) -> dict[int, float]:
    return {
        sensor: count / header.sample_rate_hz
        for sensor, count in zip(header.sensors, sample_counts.tolist(), strict=True)
        if count
    }
