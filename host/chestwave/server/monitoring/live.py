"""The live measures of recordings that are still being uploaded. This runs in the estimator processes."""

import math
import time
from dataclasses import dataclass
from itertools import pairwise, takewhile
from pathlib import Path
from typing import Any

from chestwave.core.recording import Recording
from chestwave.io.output import to_json_value
from chestwave.pipeline.live import LiveEstimator
from chestwave.pipeline.settings import DEFAULT_SETTINGS, AnalysisSettings
from chestwave.pipeline.streaming import Update
from chestwave.server.monitoring.tails import (
    REFIT_INTERVAL_S,
    WARMUP_DURATION_S,
    CwrTailReader,
    PhoneTailReader,
)
from chestwave.server.phone import JOURNAL_SUFFIX

# After this long without data, the tail reader would restart the estimator anyway.
SESSION_IDLE_TIMEOUT_S = WARMUP_DURATION_S + 30.0
AMPLITUDE_WINDOW_S = 30
#: The hint of `analyze` for an unknown mounting, and its replacement for users of the web page.
MOUNTING_HINT_REPLACEMENT = "name a stretch of normal breathing", "record with --standard-mounting"
#: The attributes of `Update` that are served under the same names.
LIVE_MEASURE_FIELDS = (
    *("rate_bpm", "reason", "quality", "pause_s", "posture"),
    *("ti_s", "te_s", "ttot_s", "phase_deg", "paradox"),
)


@dataclass(frozen=True)
class LiveUpdate:
    """The result for a file's new bytes, as JSON values. Times are relative to the recording's start."""

    #: The object ``now`` of ``/api/recordings``.
    measures: dict[str, Any]
    #: The new waveform samples.
    time_s: list[float]
    volume: list[float | None]
    #: These three describe the `TailBlock` that was processed.
    is_restart: bool
    end_s: float
    buffered_s: float
    #: The peak-to-peak volume when there last was a rate. As the minimum plot range, it keeps a pause flat.
    amplitude: float


class _LiveSession:
    """The tail reader and the estimator of one file."""

    def __init__(self, path: Path, settings: AnalysisSettings) -> None:
        self.last_used_s = 0.0
        self._reader = PhoneTailReader(path) if path.suffix == JOURNAL_SUFFIX else CwrTailReader(path)
        self._settings, self._estimator = settings, LiveEstimator()
        self._recent_samples: list[tuple[float, float]] = []
        self._amplitude = 0.0

    def read_update(self) -> LiveUpdate | None:
        if not (tail := self._reader.read()):
            return None
        if tail.is_restart:
            self._estimator = LiveEstimator(self._settings, tail.start_s, REFIT_INTERVAL_S)
            self._recent_samples, self._amplitude = [], 0.0
        updates = [self._push(block) for block in _split_at_seconds(tail.block, tail.start_s)]
        # The recording is not at risk here, so the worker reports the error and the session starts again.
        if self._estimator.error:
            raise self._estimator.error
        return LiveUpdate(
            _format_measures(self._estimator),
            [round(time_s, 3) for update in updates for time_s in update.time_s.tolist()],
            [_round_significant(volume) for update in updates for volume in update.volume.tolist()],
            tail.is_restart,
            self._estimator.end_s,
            tail.buffered_s,
            self._amplitude,
        )

    def _push(self, block: Recording) -> Update:
        update = self._estimator.push(block, self._reader.markers)
        samples = [*self._recent_samples, *zip(update.time_s.tolist(), update.volume.tolist(), strict=True)]
        oldest_s = self._estimator.end_s - AMPLITUDE_WINDOW_S
        self._recent_samples = [
            (t, volume) for t, volume in samples if t >= oldest_s and math.isfinite(volume)
        ]
        if update.rate_bpm and (volumes := [volume for _, volume in self._recent_samples]):
            self._amplitude = max(volumes) - min(volumes)
        return update


#: By path and header CRC, with the least recently used session first.
_sessions: dict[tuple[Path, int | None], _LiveSession] = {}


def compute_live_update(
    path: Path, header_crc: int | None, settings: AnalysisSettings = DEFAULT_SETTINGS
) -> LiveUpdate | None:
    """Process the samples that were appended to a file since the last call. Return None if there are none.

    Parameters
    ----------
    path
        A ``.cwr`` file or a phone's journal.
    header_crc
        Distinguishes the file from a later one at the same path.
    settings
        Validated settings. They are read at the first call for a file.
    """
    now_s = time.monotonic()
    expiry_s = now_s - SESSION_IDLE_TIMEOUT_S
    for key in list(takewhile(lambda key: _sessions[key].last_used_s < expiry_s, _sessions)):
        del _sessions[key]
    # The session is removed while it runs, so that one that raises is discarded.
    session = _sessions.pop((path, header_crc), None) or _LiveSession(path, settings)
    update = session.read_update()
    session.last_used_s = now_s
    _sessions[path, header_crc] = session
    return update


def _split_at_seconds(block: Recording, start_s: float) -> list[Recording]:
    """Split `block` at whole seconds of the recording, so that pauses and gaps inside it are detected."""
    seconds = range(math.floor(start_s) + 1, math.ceil(start_s + block.duration_s))
    edges_s = [0, *(second - start_s for second in seconds), block.duration_s]
    return [block.between(*interval_s) for interval_s in pairwise(edges_s)]


def _round_significant(value: float) -> float | None:
    return float(f"{value:.4g}") if math.isfinite(value) else None


def _format_measures(estimator: LiveEstimator) -> dict[str, Any]:
    update, end_s = estimator.update, estimator.end_s
    ended_pauses = estimator.pauses[:-1] if update.pause_s else estimator.pauses
    return {name: to_json_value(getattr(update, name)) for name in LIVE_MEASURE_FIELDS} | {
        "phase_reason": update.phase_reason.replace(*MOUNTING_HINT_REPLACEMENT),
        "sensors": len(update.sensor_states),
        "faults": {str(sensor): state for sensor, state in update.sensor_states.items() if state != "good"},
        "activity": [
            {"kind": span.reason, "ago_s": round(max(0.0, end_s - span.end_s), 1)} for span in update.activity
        ],
        "recent_pauses": [
            {"ago_s": round(end_s - pause.end_s, 1), "length_s": round(pause.duration_s, 1)}
            for pause in ended_pauses
        ],
    }
