"""Connects a running recording to LSL: maps its clock, publishes its samples and imports markers."""

import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from chestwave.core.errors import ChestwaveError
from chestwave.core.recording import Recording
from chestwave.core.text import format_count
from chestwave.device.stream import FrameChunk
from chestwave.dsp.arrays import Floats
from chestwave.io.formats.cwr_layout import MAX_EXTERNAL_MARKER_COUNT
from chestwave.lsl.inlet import MarkerInlet
from chestwave.lsl.outlets import (
    LslOutlets,
    compute_source_id,
    format_lsl_error,
    load_pylsl,
    measure_clock_offset_s,
)
from chestwave.pipeline.live import MAX_GAP_S, LivePipeline
from chestwave.pipeline.streaming import Update

# Long enough to estimate the drift to 1 ppm, and short enough to follow a crystal that warms up.
CLOCK_FIT_WINDOW_S = 120
#: Sorted by magnitude, so that the smallest wins a tie. Crystals are within 200 ppm.
DRIFT_CANDIDATES = np.array(sorted(range(-300, 301), key=abs)) * 1e-6
# Timestamps converge on a new fit with this time constant, at no more than this relative rate.
SLEW_TIME_CONSTANT_S, MAX_SLEW_RATE = 4.0, 0.1
# The first samples are held until arrivals from this many seconds are known, as one arrival is imprecise.
CLOCK_WARMUP_S = 3
# The waveform lags the raw samples, and its timestamps are interpolated from theirs.
TIMESTAMP_HISTORY_S = 60
# A minute of updates. It bounds the memory if the relay's thread stalls.
MAX_PENDING_UPDATE_COUNT = 600
# A flood of markers must not keep the recorder from reading the board.
MAX_MARKERS_PER_POLL = 10
POLL_INTERVAL_S = 0.01
# A thread that is stuck in liblsl must not block the next recording.
THREAD_JOIN_TIMEOUT_S = 10.0
# liblsl discards unsent samples when an outlet closes.
OUTLET_DRAIN_DELAY_S = 0.3
# A marker stream that is on the network has been resolved by this time.
STREAM_DISCOVERY_TIMEOUT_S = 3.0


class BoardClock:
    """Maps the board's time to the host's during one uninterrupted run of the board.

    USB and scheduling only ever delay a sample. The map is therefore the lower envelope of the arrivals: the
    line below all of them with the least mean distance. A least-squares line would move with the host's load.
    """

    def __init__(self) -> None:
        #: For each second, the smallest lag of an arrival and its board time.
        self.min_lag_points: deque[tuple[float, float]] = deque(maxlen=CLOCK_FIT_WINDOW_S)
        #: The host's seconds per second of the board, minus 1.
        self.drift = 0.0
        self._offset_s = 0.0
        self._last_timestamp: tuple[float, float] | None = None

    def record_arrival(self, board_s: float, arrival_s: float) -> None:
        """Refit the map, given that the sample at `board_s` had arrived by the host time `arrival_s`."""
        point = arrival_s - board_s, board_s
        if self.min_lag_points and self.min_lag_points[-1][1] // 1 == board_s // 1:
            point = min(point, self.min_lag_points.pop())
        self.min_lag_points.append(point)
        lag_s, time_s = np.array(self.min_lag_points).T
        min_lags_s = (lag_s - DRIFT_CANDIDATES[:, None] * (time_s - time_s.mean())).min(axis=1)
        self.drift = float(DRIFT_CANDIDATES[min_lags_s.argmax()])
        self._offset_s = float(min_lags_s.max() - self.drift * time_s.mean())

    def to_host_time(self, board_s: float) -> float:
        return self._offset_s + (1 + self.drift) * board_s

    def to_board_time(self, host_s: float) -> float:
        return (host_s - self._offset_s) / (1 + self.drift)

    def compute_timestamps(self, board_s: Floats, in_gap: bool = False) -> Floats:
        """Return host times for the next samples. They slew toward the current fit, or step if `in_gap`."""
        if self._last_timestamp is None or in_gap:
            self._last_timestamp = float(board_s[0]), self.to_host_time(float(board_s[0]))
        last_board_s, last_host_s = self._last_timestamp
        error_s = self.to_host_time(last_board_s) - last_host_s
        slew_rate = error_s / max(SLEW_TIME_CONSTANT_S, board_s[-1] - last_board_s)
        clock_rate = 1 + self.drift + float(np.clip(slew_rate, -MAX_SLEW_RATE, MAX_SLEW_RATE))
        timestamps_s: Floats = last_host_s + (board_s - last_board_s) * clock_rate
        self._last_timestamp = float(board_s[-1]), float(timestamps_s[-1])
        return timestamps_s


class LslRelay:
    """The LSL traffic of one recording. Create it before the recorder of `pipeline` runs.

    `get_outlets` returns the outlets for a block's format. If it is None, nothing is published.
    """

    def __init__(self, pipeline: LivePipeline, get_outlets: Callable[[Recording], LslOutlets] | None) -> None:
        self.recorder = pipeline.recorder
        self.imported_marker_count = 0
        self._pipeline, self._get_outlets = pipeline, get_outlets
        self._queue = self.recorder.subscribe()
        self._rate_hz = self.recorder.settings.configuration.rate_hz
        self._outlets: LslOutlets | None = None
        self._clock, self._frame_offset = BoardClock(), 0
        self._pending_chunks: deque[FrameChunk] = deque()
        self._pending_updates: deque[Update] = deque(maxlen=MAX_PENDING_UPDATE_COUNT)
        self._next_index = self._published_marker_count = 0
        # The recording time and the timestamp of the latest published samples, shape (2, sample_count).
        self._history_s: Floats = np.empty((2, 0))
        # Imported markers, which must not be published back to LSL.
        self._echo_counts: Counter[str] = Counter()
        # A bound method would make a reference cycle, and outlets close only when they are deallocated.
        updates = self._pending_updates
        pipeline.listeners.append(lambda _, update: updates.append(update))

    @property
    def is_full(self) -> bool:
        return max(self.imported_marker_count, len(self.recorder.status.markers)) >= MAX_EXTERNAL_MARKER_COUNT

    def publish(self, final: bool = False) -> None:
        """Publish what was recorded since the last call. If `final`, do not wait for the clock's warm-up."""
        while self._queue.chunks:
            chunk = self._queue.chunks.popleft()
            if len(chunk.index):
                if chunk.frame_offset != self._frame_offset:  # The board has restarted.
                    self._flush_pending()
                    self._clock, self._frame_offset = BoardClock(), chunk.frame_offset
                arrival_s = chunk.received_s + measure_clock_offset_s()
                self._clock.record_arrival(chunk.index[-1] / self._rate_hz, arrival_s)
            if self._get_outlets:
                self._outlets = self._outlets or self._get_outlets(next(chunk.iter_blocks(chunk.end - 1)))
                self._pending_chunks.append(chunk)
        if final or len(self._clock.min_lag_points) >= CLOCK_WARMUP_S or self.recorder.status.link_error:
            self._flush_pending()

    def import_markers(self, received_markers: deque[tuple[float, str]], now_s: float) -> None:
        """Move the `received_markers` up to LSL time `now_s` into the recording. Drop those outside it."""
        if not self._clock.min_lag_points:
            return
        for _ in range(min(len(received_markers), MAX_MARKERS_PER_POLL)):
            timestamp_s, text = received_markers.popleft()
            time_s = self._clock.to_board_time(timestamp_s)
            if timestamp_s > now_s:
                received_markers.append((timestamp_s, text))
            elif 0 <= time_s <= (self.recorder.seconds or np.inf) and not self.is_full:
                try:
                    self.recorder.add_marker(text, round(time_s * self._rate_hz))
                except ChestwaveError:  # The recording has just ended.
                    return
                self._echo_counts[text] += 1
                self.imported_marker_count += 1

    def _flush_pending(self) -> None:
        if not self._outlets:
            return
        while self._pending_chunks:
            self._publish_chunk(self._outlets, self._pending_chunks.popleft())
        markers = self.recorder.status.markers
        for marker in markers[self._published_marker_count :]:
            if self._echo_counts[marker.text]:
                self._echo_counts[marker.text] -= 1
            else:
                self._outlets.push_marker(marker.text, self._clock.to_host_time(marker.time_s))
        self._published_marker_count = len(markers)

    def _publish_chunk(self, outlets: LslOutlets, chunk: FrameChunk) -> None:
        """Publish a short gap as NaN rows, for consumers that count samples. Omit a long one."""
        self._pipeline.poll()
        edges = np.concatenate([[self._next_index - 1], chunk.index, [chunk.end]])
        for block in chunk.iter_blocks(self._next_index):
            indices = self._next_index + np.arange(block.samples)
            self._next_index += block.samples
            next_edges = np.searchsorted(edges, indices)
            measured_mask = edges[next_edges] == indices
            row_mask = measured_mask | (np.diff(edges)[next_edges - 1] <= MAX_GAP_S * self._rate_hz)
            time_s = indices / self._rate_hz
            timestamps_s = self._clock.compute_timestamps(time_s, in_gap=not measured_mask[0])
            # The host times the gap of a restarted board, and may count one sample too many.
            row_mask &= timestamps_s > self._history_s[1].max(initial=-np.inf)
            outlets.push_raw(block, np.where(row_mask, timestamps_s, np.nan))
            history_s = np.hstack([self._history_s, [time_s[row_mask], timestamps_s[row_mask]]])
            self._history_s = history_s[:, -TIMESTAMP_HISTORY_S * self._rate_hz :]
            self._publish_updates(outlets, end_s=time_s[-1])

    def _publish_updates(self, outlets: LslOutlets, end_s: float) -> None:
        time_s, timestamps_s = self._history_s
        # Another consumer may have polled the pipeline beyond the raw samples that were published.
        while self._pending_updates and (self._pending_updates[0].time_s <= end_s).all():
            update = self._pending_updates.popleft()
            if len(time_s):
                outlets.push_breathing(update, np.interp(update.time_s, time_s, timestamps_s, right=np.nan))


class LslBridge:
    """Keeps the LSL outlets and the inlet open from one recording to the next.

    It has its own threads, so it cannot delay a recorder. After construction it raises no errors, but
    reports them in `get_status`.

    Parameters
    ----------
    publish
        Whether to publish the recordings.
    marker_stream
        The name of the stream whose markers are imported, or empty for none.
    """

    def __init__(self, publish: bool, marker_stream: str = "") -> None:
        self._pylsl = load_pylsl()
        self.publish, self.marker_stream = publish, marker_stream
        self._inlet = MarkerInlet(marker_stream) if marker_stream else None
        self._outlets: LslOutlets | None = None
        self._relay: LslRelay | None = None
        self._thread: threading.Thread | None = None
        self._error_message = ""

    def open_outlets(self, block: Recording) -> None:
        """Open the outlets for recordings in the format of `block`."""
        with self._capture_errors():
            self._get_outlets(block)

    def attach(self, pipeline: LivePipeline) -> None:
        """Relay the recorder of `pipeline`, which is about to run. The previous one must have ended."""
        self._join_thread()
        self._error_message = ""
        with self._capture_errors():
            self._relay = relay = LslRelay(pipeline, self._get_outlets if self.publish else None)
            self._thread = threading.Thread(target=self._run_relay, args=(relay,), name="LSL", daemon=True)
            self._thread.start()

    def describe_imported_markers(self) -> str:
        count = self._relay.imported_marker_count if self._relay else 0
        return f"{format_count(count, 'marker')} from {self.marker_stream}"

    def get_status(self) -> tuple[str, str]:
        """Return a summary for the user and the current problem, which is empty if there is none."""
        parts = []
        if self.publish:
            outlets = self._outlets
            parts.append(
                f"published, {'being read' if outlets and outlets.has_consumers else 'not read yet'}"
            )
        if not self._inlet:
            return "".join(parts), self._error_message
        hosts = ", ".join(sorted(set(self._inlet.hosts)))
        parts.append(self.describe_imported_markers() + (f" on {hosts}" if hosts else ""))
        return "; ".join(parts), self._error_message or self._describe_inlet_problem(self._inlet)

    def close(self) -> None:
        self._join_thread()
        if self._inlet:
            self._inlet.close()
        if self._outlets and self._outlets.has_consumers:
            time.sleep(OUTLET_DRAIN_DELAY_S)
        self._outlets = self._relay = None

    def _describe_inlet_problem(self, inlet: MarkerInlet) -> str:
        relay, stream_count = self._relay, len(inlet.hosts)
        if relay and relay.is_full:
            return f"with {MAX_EXTERNAL_MARKER_COUNT:,} markers, the file takes no more from LSL"
        if inlet.problem:
            return inlet.problem
        if stream_count > 1:
            return f"{stream_count} streams are called {inlet.name}, and the markers of all are recorded"
        if not stream_count and relay and relay.recorder.status.elapsed_s > STREAM_DISCOVERY_TIMEOUT_S:
            return f"no LSL stream is called {inlet.name} now: start it, or check its name"
        return ""

    def _get_outlets(self, block: Recording) -> LslOutlets:
        if self._outlets is None or self._outlets.source_id != compute_source_id(block):
            self._outlets = LslOutlets(block)
        return self._outlets

    def _join_thread(self) -> None:
        # Clearing the attribute also ends the loop of `_run_relay`.
        thread, self._thread = self._thread, None
        if thread and thread.is_alive():
            thread.join(THREAD_JOIN_TIMEOUT_S)

    def _run_relay(self, relay: LslRelay) -> None:
        with self._capture_errors():
            while relay.recorder.status.state != "finished" and self._thread:
                relay.publish()
                if self._inlet:
                    relay.import_markers(self._inlet.received_markers, self._pylsl.local_clock())
                time.sleep(POLL_INTERVAL_S)
            relay.publish(final=True)

    @contextmanager
    def _capture_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._error_message = format_lsl_error(error)
