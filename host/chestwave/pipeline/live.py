"""The streaming pipeline that the window, the terminal, Lab Streaming Layer and the server share."""

import threading
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from chestwave.core.annotations import Marker, Span
from chestwave.core.recording import Recording
from chestwave.device.recorder import Recorder
from chestwave.measures.quality import QUALITY_CONTEXT_S
from chestwave.pipeline.settings import DEFAULT_SETTINGS, AnalysisSettings
from chestwave.pipeline.streaming import REFIT_INTERVAL_S, StreamingEstimator, Update

#: After a longer gap the estimator restarts, so that it does not process hours of NaN.
MAX_GAP_S = 30.0
#: How long a pause stays in `LiveEstimator.pauses` after its end.
PAUSE_HISTORY_S = 600.0


class LiveEstimator:
    """Runs the streaming estimator on the recording's time axis, across long gaps and estimator errors.

    Parameters
    ----------
    settings
        Validated settings. `min_pause_s`, `min_quality` and `rate_range_bpm` apply.
    start_s
        Time of the first sample in the recording.
    refit_interval_s
        Refits happen at multiples of this time in the recording, wherever the estimator starts.
    """

    def __init__(
        self,
        settings: AnalysisSettings = DEFAULT_SETTINGS,
        start_s: float = 0.0,
        refit_interval_s: float = REFIT_INTERVAL_S,
    ) -> None:
        self._settings, self._refit_interval_s = settings, refit_interval_s
        #: The end of the latest block, and the end of the latest sample that is not NaN.
        self.end_s = self.valid_end_s = start_s
        #: The result of the latest `push`.
        self.update = Update()
        #: The recent pauses. The last one is ongoing while ``update.pause_s`` is positive.
        self.pauses: list[Span] = []
        #: What the estimator raised. It does not run again after an error.
        self.error: Exception | None = None
        self._estimator: StreamingEstimator | None = None
        self._origin_s = start_s
        self._delivered_markers: set[Marker] = set()

    def push(self, block: Recording, markers: Iterable[Marker] = ()) -> Update:
        """Process the next `block`. An estimator error is not raised, but becomes the update's ``reason``.

        Parameters
        ----------
        block
            The next few seconds at most, with NaN for lost samples. Its own markers are ignored.
        markers
            All markers known so far, in recording time. Each reaches the estimator once, whether it
            becomes known before or after its sample.
        """
        rate_hz = block.sample_rate_hz
        start_index = round(self.end_s * rate_hz)
        self.end_s = (start_index + block.samples) / rate_hz
        valid_indices = np.flatnonzero(~np.isnan(block.acceleration_g).all(axis=(1, 2)))
        if len(valid_indices):
            self.valid_end_s = (start_index + int(valid_indices[-1]) + 1) / rate_hz
        if self.end_s - self.valid_end_s > MAX_GAP_S:
            self._estimator = None
            self.update = Update(reason="gap")
        elif not self.error:
            try:
                self.update = self._estimate(block, start_index, markers)
            except Exception as error:  # A bug in the estimator must not end a recording.
                self.error = error
        if self.error:
            self.update = Update(reason=f"the estimator failed ({type(self.error).__name__}: {self.error})")
        self._record_pause()
        return self.update

    def _estimate(self, block: Recording, start_index: int, markers: Iterable[Marker]) -> Update:
        rate_hz = block.sample_rate_hz
        if self._estimator is None:
            self._estimator = StreamingEstimator(block, self._settings, self._refit_interval_s)
            # NaN padding aligns the refits, so that a backlog gives the same measures as live data.
            padding_count = start_index % round(self._refit_interval_s * rate_hz)
            padding_g = np.full((padding_count, len(block.sensors), 3), np.nan)
            self._estimator.push(Recording(padding_g, rate_hz, block.sensors))
            self._origin_s = (start_index - padding_count) / rate_hz
        new_markers = self._select_new_markers(markers, start_index / rate_hz)
        update = self._estimator.push(replace(block, markers=new_markers))
        origin_s = self._origin_s
        activity = tuple(Span(origin_s + s.start_s, origin_s + s.end_s, s.reason) for s in update.activity)
        return replace(update, time_s=origin_s + update.time_s, activity=activity)

    def _select_new_markers(self, markers: Iterable[Marker], start_s: float) -> tuple[Marker, ...]:
        """Return the undelivered `markers` in the estimator's history, with times relative to `start_s`."""
        oldest_s = max(self._origin_s, start_s - QUALITY_CONTEXT_S)
        due_markers = {marker for marker in markers if oldest_s <= marker.time_s < self.end_s}
        new_markers = sorted(due_markers - self._delivered_markers, key=lambda marker: marker.time_s)
        self._delivered_markers = due_markers
        return tuple(replace(marker, time_s=marker.time_s - start_s) for marker in new_markers)

    def _record_pause(self) -> None:
        self.pauses = [pause for pause in self.pauses if self.end_s - pause.end_s < PAUSE_HISTORY_S]
        if self.update.pause_s and len(self.update.time_s):
            end_s = float(self.update.time_s[-1])
            current = Span(end_s - self.update.pause_s, end_s, "pause")
            self.pauses = [*(pause for pause in self.pauses if pause.end_s < current.start_s), current]


class LivePipeline:
    """Feeds a `recorder` to one `LiveEstimator` for all consumers. Create it before the recorder runs.

    It has no thread: whichever consumer calls `poll` does the work, so a stalled one delays no other.
    The recorder never waits for `lock`.
    """

    def __init__(self, recorder: Recorder, settings: AnalysisSettings = DEFAULT_SETTINGS) -> None:
        self.recorder, self.estimator = recorder, LiveEstimator(settings)
        #: Called with each block and its update while `lock` is held. They must not block.
        self.listeners: list[Callable[[Recording, Update], None]] = []
        self.lock = threading.RLock()
        self._queue = recorder.subscribe()

    def poll(self) -> None:
        """Process the samples that were recorded since the last call. Safe on any thread."""
        with self.lock:
            for block in self._queue.drain():
                update = self.estimator.push(block, self.recorder.status.markers)
                for listener in self.listeners:
                    listener(block, update)
