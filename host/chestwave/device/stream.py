"""Assignment of sample indices to a board's frames, across disconnections and resets.

The board's sequence numbers give the indices while it keeps counting. After a restart, the host's clock
gives the length of the gap.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

import numpy as np

import chestwave_protocol as protocol
from chestwave.core.errors import ChestwaveError
from chestwave.core.recording import Recording
from chestwave.device.frames import NO_FRAMES, Frames
from chestwave.device.link import BoardLink, FirmwareError
from chestwave.device.port import BoardDisconnectedError
from chestwave.device.responses import SamplingConfiguration
from chestwave.device.settings import BoardSettings
from chestwave.dsp.arrays import Ints
from chestwave.io.calibration import Calibration, load_calibration
from chestwave.io.formats.cwr_layout import MAX_EXTERNAL_MARKER_COUNT, CwrHeader, SampleRows
from chestwave.io.formats.cwr_read import SampleBuffer

STREAM_READ_INTERVAL_S = 0.1
RECONNECT_INTERVAL_S = 0.25
# Short, because the first reads determine the stream's origin in host time.
INITIAL_READ_INTERVAL_S = 0.01
# The origin is accepted once this many reads agree within the tolerance, or after the maximum count.
MIN_CONSISTENT_READ_COUNT, ORIGIN_TOLERANCE_S = 4, 0.015
MAX_INITIAL_READ_COUNT = 100
# The maximum relative frequency difference between the board's crystal and the host's.
MAX_CRYSTAL_DRIFT = 200e-6
MAX_BLOCK_DURATION_S = 10

EDGE_MARKER_TEXTS = {protocol.EDGE_RISING: "sync rising", protocol.EDGE_FALLING: "sync falling"}
# The board reports the first edge of every bounce. This token bucket limits an input that is noisy for hours.
MAX_BURST_EDGE_COUNT = 200
MAX_EDGES_PER_S = 4
# Contact bounce is shorter than this; longer activity is noise.
MAX_BOUNCE_S = 1.0
DEBOUNCE_RESET_S = 0.25

NOISY_SYNC_NOTICE = "the sync input changes too fast, so edges are left out: check its wire and its source"
SYNC_LIMIT_NOTICE = (
    f"the sync input has given {MAX_EXTERNAL_MARKER_COUNT} edges, and later ones are left out: "
    "pulse it less often"
)
FRONT_END_MISMATCH_NOTICE = (
    "the airflow calibration was made with another front end, and is not used: "
    "run `chestwave calibrate --only airflow`"
)


@dataclass(frozen=True)
class RecordingSettings:
    """The signals to record, and the metadata to store with them."""

    configuration: SamplingConfiguration = field(default_factory=SamplingConfiguration)
    airflow: bool = True
    standard_mounting: bool = False
    subject: str = ""
    posture: str = ""
    #: None selects the calibration saved for the board, if there is one.
    calibration: Calibration | None = None

    def restrict_to_board(self, board_settings: BoardSettings) -> RecordingSettings:
        """Return these settings without the signals that `board_settings` lacks."""
        return replace(
            self,
            configuration=self.configuration.restrict_to_board(board_settings),
            airflow=self.airflow and board_settings.has_airflow,
        )


@dataclass(frozen=True, eq=False)
class FrameChunk:
    """The rows received in one read, with their sample indices."""

    header: CwrHeader
    index: Ints
    rows: SampleRows
    #: The length of the recording after this chunk, lost frames included.
    end: int
    #: `time.perf_counter` just after the read, so every row was sampled before it.
    received_s: float
    #: The sample index of the board's frame 0. It changes when the board is restarted.
    frame_offset: int

    def iter_blocks(self, start: int) -> Iterator[Recording]:
        """Yield the samples from index `start` to `end`, with NaN for those that are not in this chunk."""
        header = self.header
        max_length = round(MAX_BLOCK_DURATION_S * header.sample_rate_hz)
        for block_start in range(start, self.end, max_length):
            block_stop = min(block_start + max_length, self.end)
            mask = (block_start <= self.index) & (self.index < block_stop)
            buffer = SampleBuffer(header, block_stop - block_start)
            buffer.insert_rows(self.index[mask] - block_start, self.rows[mask])
            offset = timedelta(seconds=block_start / header.sample_rate_hz)
            yield buffer.to_recording(started=header.started and header.started + offset)


class FrameStream:
    """A running stream that reconnects to its board. Constructing it starts the board.

    Parameters
    ----------
    link
        The open board. The caller closes it.
    settings
        The signals to record, and the metadata for `header`.
    max_sample_count
        The length at which `has_ended` becomes true.
    """

    def __init__(self, link: BoardLink, settings: RecordingSettings, max_sample_count: int) -> None:
        identity, rate_hz = link.identity, settings.configuration.rate_hz
        settings = settings.restrict_to_board(identity.settings)
        self._link, self._max_sample_count = link, max_sample_count
        self._configuration, self._board_settings = settings.configuration, identity.settings
        saved_calibration = settings.calibration or load_calibration(identity.board_id)
        calibration = saved_calibration and saved_calibration.for_front_end(identity.settings.airflow)
        is_mismatched = settings.airflow and calibration != saved_calibration
        #: Distinct one-line messages for the user. Append-only.
        self.notices = [FRONT_END_MISMATCH_NOTICE] if is_mismatched else []
        self._pending_frames, origin_s = _start_stream(link, self._configuration)
        # A frame's sample index is its sequence number plus this offset.
        self._frame_offset = -int(self._pending_frames.sequence[0])
        # The host time at which the period of sample 0 began.
        self._origin_s = origin_s - self._frame_offset / rate_hz
        self._last_received_s = self._start_s = _get_host_time_s(link)
        if not self._pending_frames.valid_mask.any():
            link.stop()
            raise ChestwaveError("none of the sensors responds: run `chestwave doctor` for wiring hints")
        self.header = CwrHeader(
            float(rate_hz),
            dict(sorted(self._configuration.ranges_g.items())),
            airflow=settings.airflow,
            front_end=identity.settings.airflow if identity.settings.has_airflow else None,
            # The simulated torso always uses the standard mounting.
            standard_mounting=settings.standard_mounting or identity.platform == "virtual",
            subject=settings.subject,
            posture=settings.posture,
            started=datetime.now().astimezone()
            - timedelta(seconds=_get_host_time_s(link) - self._origin_s - 1 / rate_hz),
            calibration=calibration,
            source={
                "board": identity.board_id,
                "firmware": identity.firmware,
                "platform": identity.platform,
                "runtime": identity.runtime,
                **({"settings": identity.settings.to_json()} if identity.frame_version > 1 else {}),
            },
        )
        #: The length of the recording so far, lost frames included.
        self.sample_count = 0
        #: Frames received per second of host time.
        self.rate_hz = 0.0
        #: The reason why the board is disconnected. Empty while it is connected.
        self.link_error = ""
        #: (sample index, text) of each sync edge, disconnection and reconnection. The caller removes them.
        self.events: list[tuple[float, str]] = []
        self._sync_filter = SyncEdgeFilter(self.notices)
        # Whether `_frame_offset` applies to the stream that is running on the board.
        self._is_offset_valid = True
        self._received_count = 0

    @property
    def has_ended(self) -> bool:
        length = self.get_sample_index(self._link.port.now_s()) if self.link_error else self.sample_count
        return length >= self._max_sample_count

    def get_sample_index(self, now_s: float) -> int:
        """Return the sample index at the port's time `now_s`, limited to the maximum length."""
        return min(self._time_to_sample_index(now_s + get_suspended_time_s()), self._max_sample_count)

    def read(self) -> FrameChunk:
        """Wait briefly for frames. If the board is disconnected, try to reconnect instead."""
        frames, self._pending_frames = self._pending_frames, NO_FRAMES
        if self.link_error:
            self._link.port.sleep(RECONNECT_INTERVAL_S)
            # Even "busy" and "no permission" are transient: the system probes a new port before releasing it.
            with suppress(ChestwaveError):
                self._reconnect()
        elif not frames:
            try:
                frames = self._link.read(STREAM_READ_INTERVAL_S)
            except (BoardDisconnectedError, FirmwareError) as error:
                self._handle_link_loss(str(error))
            if frames:
                self._received_count += len(frames)
                self.rate_hz = self._received_count / (_get_host_time_s(self._link) - self._start_s)
        return self._build_chunk(frames)

    def stop(self) -> FrameChunk:
        """Stop the board, and return the remaining frames."""
        frames, expected_count = self._pending_frames, 0
        if not self.link_error:
            with suppress(BoardDisconnectedError, FirmwareError):  # The recording is ending anyway.
                frames = Frames.concatenate([frames, self._link.stop()])
                expected_count = self._link.read_statistics().frame_count + self._frame_offset
        return self._build_chunk(frames, expected_count)

    def _time_to_sample_index(self, time_s: float) -> int:
        return max(0, round((time_s - self._origin_s) * self.header.sample_rate_hz))

    def _build_chunk(self, frames: Frames, expected_count: int = 0) -> FrameChunk:
        received_s = time.perf_counter()
        increasing_mask = np.diff(frames.sequence + self._frame_offset, prepend=self.sample_count - 1) > 0
        if not increasing_mask.all():
            frames = frames[: int(increasing_mask.argmin())]
            self._handle_link_loss("the board began a new stream: close any other program that uses it")
            self._is_offset_valid = False
        if frames:
            self.sample_count = int(frames.sequence[-1]) + self._frame_offset + 1
            self._update_clock_origin()
        self.sample_count = min(max(self.sample_count, expected_count), self._max_sample_count)
        frames = frames[frames.sequence + self._frame_offset < self._max_sample_count]
        columns = [sensor - 1 for sensor in self._configuration.sensors]
        rows = np.empty(len(frames), self.header.row_dtype)
        rows["airflow"] = frames.airflow
        rows["counts"], rows["status"] = frames.counts[:, columns], frames.status[:, columns]
        if self.header.version > 1:
            rows["airflow_status"] = frames.airflow_status
        rate_hz = self._configuration.rate_hz
        for frame_index in np.flatnonzero(frames.edge):
            time_s = self._frame_offset / rate_hz + int(frames.edge_us[frame_index]) / 1e6
            if time_s >= 0 and (text := self._sync_filter.filter_edge(int(frames.edge[frame_index]), time_s)):
                self.events.append((time_s * rate_hz, text))
        index = frames.sequence + self._frame_offset
        return FrameChunk(self.header, index, rows, self.sample_count, received_s, self._frame_offset)

    def _update_clock_origin(self) -> None:
        # Latency is never negative, so the earliest origin that any frame implies is the best estimate.
        now_s = _get_host_time_s(self._link)
        max_origin_s = self._origin_s + MAX_CRYSTAL_DRIFT * (now_s - self._last_received_s)
        self._origin_s = min(max_origin_s, now_s - self.sample_count / self.header.sample_rate_hz)
        self._last_received_s = now_s

    def _handle_link_loss(self, message: str) -> None:
        self.link_error = message
        self.events.append((self.sample_count, f"link lost: {message}"))

    def _reconnect(self) -> None:
        link = self._link
        link.reopen()
        if link.identity.settings != self._board_settings:
            return  # The board was reflashed, so the header no longer describes its counts.
        if self._is_offset_valid and link.streaming and link.identity.configuration == self._configuration:
            sample_index = self.get_sample_index(link.port.now_s())
            detail = "the board kept counting"
        else:
            self._is_offset_valid = False  # Remains so if the restart fails.
            self._pending_frames, origin_s = _start_stream(link, self._configuration)
            sample_index = self._frame_offset = max(self.sample_count, self._time_to_sample_index(origin_s))
            self._is_offset_valid = True
            detail = "the board was started again, so the computer timed the gap"
        if sample_index < self._max_sample_count:
            self.link_error = ""
            self.events.append((sample_index, f"link restored: {detail}"))
        else:
            self._pending_frames = NO_FRAMES


@dataclass
class SyncEdgeFilter:
    """Converts edges on the sync input to marker texts, with limits on their rate and total count."""

    #: The first edge that exceeds a limit appends a notice here, and gets that notice as its marker text.
    notices: list[str]
    _token_count: float = MAX_BURST_EDGE_COUNT
    _marker_count: int = 0
    _last_edge_s: float = -np.inf
    _bounce_start_s: float = -np.inf

    def filter_edge(self, edge: int, time_s: float) -> str:
        """Return the marker text for the EDGE_ code `edge` at `time_s`, or "" to discard it."""
        elapsed_s, self._last_edge_s = time_s - self._last_edge_s, time_s
        self._token_count = min(MAX_BURST_EDGE_COUNT, self._token_count + MAX_EDGES_PER_S * elapsed_s)
        if edge in EDGE_MARKER_TEXTS or elapsed_s > DEBOUNCE_RESET_S:
            self._bounce_start_s = time_s
        if edge not in EDGE_MARKER_TEXTS:
            is_noise = time_s - self._bounce_start_s > MAX_BOUNCE_S
            return self._add_notice(NOISY_SYNC_NOTICE) if is_noise else ""
        if self._marker_count == MAX_EXTERNAL_MARKER_COUNT:
            return self._add_notice(SYNC_LIMIT_NOTICE)
        if self._token_count < 1:
            return self._add_notice(NOISY_SYNC_NOTICE)
        self._token_count -= 1
        self._marker_count += 1
        return EDGE_MARKER_TEXTS[edge]

    def _add_notice(self, notice: str) -> str:
        if notice in self.notices:
            return ""
        self.notices.append(notice)
        return notice


def capture_frames(link: BoardLink, configuration: SamplingConfiguration, seconds: float) -> Frames:
    """Stream from `link` with `configuration` for `seconds`, and return all frames received."""
    frames, _ = _start_stream(link, configuration)
    frame_count = round(seconds * configuration.rate_hz)
    while frames.sequence[-1] < frame_count:
        frames = Frames.concatenate([frames, link.read(STREAM_READ_INTERVAL_S)])
    link.stop()
    return frames[frames.sequence < frame_count]


def get_suspended_time_s() -> float:
    """Return the time in system sleep that `time.perf_counter` omits. Setting the clock has no effect."""
    if sys.platform == "linux":
        running_s, total_s = map(time.clock_gettime, (time.CLOCK_MONOTONIC, time.CLOCK_BOOTTIME))
    elif sys.platform == "darwin":
        running_s, total_s = map(time.clock_gettime, (time.CLOCK_UPTIME_RAW, time.CLOCK_MONOTONIC_RAW))
    else:
        running_s = total_s = 0.0  # On Windows the counter runs during sleep.
    return round(total_s - running_s, 3)


def _get_host_time_s(link: BoardLink) -> float:
    return link.port.now_s() + get_suspended_time_s()


def _start_stream(link: BoardLink, configuration: SamplingConfiguration) -> tuple[Frames, float]:
    """Start a stream. Return its first frames, and the host time at which the period of frame 0 began.

    One read cannot determine that time: after a stall of the host, frames are stale until the backlog clears.
    """
    link.configure(configuration)
    link.start()
    chunks: list[Frames] = []
    origins_s: list[float] = []
    consistent_count = 0
    while consistent_count < MIN_CONSISTENT_READ_COUNT and len(chunks) < MAX_INITIAL_READ_COUNT:
        if frames := link.read(INITIAL_READ_INTERVAL_S):
            chunks.append(frames)
            origins_s.append(_get_host_time_s(link) - (int(frames.sequence[-1]) + 1) / configuration.rate_hz)
            consistent_count = sum(origin_s < min(origins_s) + ORIGIN_TOLERANCE_S for origin_s in origins_s)
    return Frames.concatenate(chunks), min(origins_s)
