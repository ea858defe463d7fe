"""The sources of view states, a running recorder or a replayed file, and the controller of the window.

All of this runs in the main process, which owns the board and the file.
"""

import time
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

from chestwave.core.errors import ChestwaveError
from chestwave.core.provenance import has_sensor_positions
from chestwave.core.recording import Recording
from chestwave.device.port import VIRTUAL_PORT_NAME, list_picos
from chestwave.device.recorder import RecorderStatus
from chestwave.estimation.blind import validate_sample_rate
from chestwave.estimation.health import select_active_sensors
from chestwave.gui.monitor import LiveMonitor
from chestwave.gui.state import StatusText, ViewState, WindowAction
from chestwave.io.read import read_recording
from chestwave.pipeline.acquisition import RecordOptions
from chestwave.pipeline.live import LiveEstimator, LivePipeline
from chestwave.pipeline.settings import DEFAULT_SETTINGS, AnalysisSettings
from chestwave.pipeline.streaming import Update

# After a seek, the estimator first processes this much, so that there is a rate at once.
SEEK_WARMUP_S = 40.0
REPLAY_BLOCK_S = 1.0
# After the window has stalled, a replay resumes where it was instead of jumping ahead.
MAX_REPLAY_STEP_S = 0.5


class CaptureSession:
    """Runs the recorder of `pipeline` on a new thread, and calls `on_finished` there when it has ended.

    `get_outputs` returns `ViewState.outputs`, and is called with the pipeline's lock held.
    """

    def __init__(
        self,
        pipeline: LivePipeline,
        on_finished: Callable[[], None],
        get_outputs: Callable[[], Mapping[str, StatusText]],
    ) -> None:
        self.recorder = pipeline.recorder
        self._pipeline, self._get_outputs = pipeline, get_outputs
        self._monitor: LiveMonitor | None = None
        pipeline.listeners.append(self._append_block)
        executor = ThreadPoolExecutor(1, "recorder")
        #: The result is the final status, or what the recorder raised.
        self.future = executor.submit(self.recorder.run)
        self._cleanup = executor.submit(on_finished)
        executor.shutdown(wait=False)

    def wait(self, timeout_s: float | None = None) -> bool:
        """Wait for the end of the recording. Return whether it has ended and its file is closed."""
        return bool(wait([self._cleanup], timeout_s).done)

    def get_view(self) -> ViewState:
        recorder, status = self.recorder, self.recorder.status
        error = self.future.exception() if status.state == "finished" else None
        with self._pipeline.lock:
            self._pipeline.poll()
            view = ViewState(
                "recording" if recorder.path else "preview",
                status,
                recorder.path,
                recorder.seconds,
                error=str(error or ""),
                outputs=self._get_outputs(),
            )
            return self._monitor.complete_view(view) if self._monitor else view

    def _append_block(self, block: Recording, update: Update) -> None:
        self._monitor = self._monitor or LiveMonitor(block, self._pipeline.estimator)
        self._monitor.append(block, update)


class ReplaySession:
    """Plays `recording`, which was read from `path`, through the live estimator at the pace of `clock`."""

    def __init__(
        self,
        path: Path,
        recording: Recording,
        settings: AnalysisSettings = DEFAULT_SETTINGS,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._recording, exclusion_notices = select_active_sensors(recording)
        if not self._recording.sensors:
            raise ChestwaveError(f"{path} has no working accelerometer to replay: see `chestwave info`")
        validate_sample_rate(recording.sample_rate_hz)
        self.notices = (*recording.notices, *exclusion_notices)
        self._path, self._settings, self._clock = path, settings, clock
        self._gaps, self._has_positions = recording.gaps, has_sensor_positions(recording)
        self._position_s, self._speed = 0.0, 1.0
        self._last_view_s: float | None = None
        self._restart(0.0)

    def play(self, speed: float) -> None:
        """Set the `speed`, where 0 pauses. At the end of the file, rewind."""
        if speed and self._position_s >= self._recording.duration_s:
            self.seek(0)
        self._speed = speed

    def seek(self, time_s: float) -> None:
        recording = self._recording
        time_s = min(time_s, recording.duration_s)
        if not 0 <= time_s - self._position_s <= SEEK_WARMUP_S:
            self._restart(max(0, time_s - SEEK_WARMUP_S))
        self._position_s, estimator = time_s, self._estimator
        while (
            block := recording.between(estimator.end_s, min(estimator.end_s + REPLAY_BLOCK_S, time_s))
        ).samples:
            self._monitor.append(block, estimator.push(block, recording.markers))
        if time_s == recording.duration_s:
            self._speed = 0.0

    def get_view(self) -> ViewState:
        now_s, recording = self._clock(), self._recording
        if self._last_view_s is not None:
            self.seek(self._position_s + self._speed * min(now_s - self._last_view_s, MAX_REPLAY_STEP_S))
        self._last_view_s, position_s = now_s, self._position_s
        lost_s = sum(
            min(gap.end_s, position_s) - gap.start_s for gap in self._gaps if gap.start_s < position_s
        )
        status = RecorderStatus(
            "finished" if position_s == recording.duration_s else "recording",
            elapsed_s=position_s,
            duration_s=position_s,
            lost_frames=round(lost_s * recording.sample_rate_hz),
            rate_hz=recording.sample_rate_hz,
            markers=recording.markers,
        )
        view = ViewState(
            "replay",
            status,
            self._path,
            recording.duration_s,
            has_positions=self._has_positions,
            speed=self._speed,
            notices=self.notices,
        )
        return self._monitor.complete_view(view)

    def _restart(self, start_s: float) -> None:
        self._estimator = LiveEstimator(self._settings, start_s)
        self._monitor = LiveMonitor(self._recording, self._estimator)


class WindowController:
    """Executes the requests of the window.

    Parameters
    ----------
    options
        The initial values of the form.
    source
        What the window shows at first.
    start_capture
        Called with the form's options and whether it is a preview. If None, the window shows only `source`.
    settings
        The settings for files that are replayed from the window.
    """

    def __init__(
        self,
        options: RecordOptions,
        source: CaptureSession | ReplaySession | None = None,
        start_capture: Callable[[RecordOptions, bool], CaptureSession] | None = None,
        settings: AnalysisSettings = DEFAULT_SETTINGS,
    ) -> None:
        self._options, self._source = options, source
        self._start_capture, self._settings = start_capture, settings
        #: The recordings that the window has started. The terminal removes and follows them.
        self.started_captures: deque[CaptureSession] = deque()
        self.is_quitting = False

    def handle_request(self, action: WindowAction, value: Any = None) -> object:
        """Execute `action` with its `value`, and return the new `ViewState`.

        "setup" instead returns the form's options, whether the window can start recordings, and the ports.
        """
        match action, self._source:
            case "setup", _:
                return self._options, bool(self._start_capture), (*sorted(list_picos()), VIRTUAL_PORT_NAME)
            case "preview" | "record", _ if self._start_capture:
                self._release_source()
                self._source = capture = self._start_capture(value, action == "preview")
                if action == "record":
                    self.started_captures.append(capture)
                if self.is_quitting:  # Ctrl-C came while the board was being opened.
                    self.stop()
            case "replay", _:
                self._release_source()
                self._source = ReplaySession(value, read_recording(value), self._settings)
            case "stop", _:
                self.stop()
            case "mark", CaptureSession() as capture:
                capture.recorder.add_marker(value)
            case "play", ReplaySession() as replay:
                replay.play(value)
            case "seek", ReplaySession() as replay:
                replay.seek(value)
        return self._source.get_view() if self._source else ViewState()

    def stop(self) -> None:
        """Stop the recorder, and wait until the board is released."""
        if isinstance(source := self._source, CaptureSession):
            source.recorder.stop()
            source.wait()

    def quit(self) -> None:
        """Stop the current recorder and any later one, without waiting. Safe in a signal handler."""
        self.is_quitting = True
        if isinstance(source := self._source, CaptureSession):
            source.recorder.stop()

    def _release_source(self) -> None:
        if self._source and self._source.get_view().is_writing:
            raise ChestwaveError("a recording is in progress: stop it first")
        self.stop()
