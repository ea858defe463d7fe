"""The in-memory state of a served recording, its JSON representation, and the detection of overlaps.

Times named ``*_at`` are POSIX times by the server's clock.
"""

import time
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal
from weakref import WeakValueDictionary

from chestwave.core.text import normalize_label
from chestwave.server.monitoring.live import LiveUpdate
from chestwave.server.monitoring.results import AnalysisSummary
from chestwave.server.phone import JOURNAL_SUFFIX, PhoneClock
from chestwave.server.storage.directory import (
    APPENDABLE_SUFFIXES,
    FileSignature,
    SourceMetadata,
    parse_sender_name,
)
from chestwave.server.storage.origins import RecordingOrigin, resolve_subject

#: ``behind``: data arrives, but is old. ``silent``: no data arrives, and the file was not closed.
type RecordingPhase = Literal["live", "behind", "silent", "ended"]

#: Older data is not live.
STALE_AFTER_S = 10.0
LIVE_WAVEFORM_DURATION_S = 60.0
# The estimated time ranges of consecutive recordings can overlap by this much.
OVERLAP_TOLERANCE_S = 1.5


@dataclass
class LiveWaveform:
    latest_update: LiveUpdate
    #: The time of the last sample that the estimator has processed.
    measured_at: float
    #: Changes when the estimator restarts, and so the waveform is discontinuous.
    run_id: int
    time_s: list[float] = field(default_factory=list)
    volume: list[float | None] = field(default_factory=list)


@dataclass(eq=False)
class RecordingState:
    source: Path
    #: The recording's path relative to the served directory.
    file: str
    results_directory: Path
    origin: RecordingOrigin
    signature: FileSignature
    metadata: SourceMetadata
    #: When the source last changed, and when it last did so through an upload.
    arrived_at: float = 0.0
    uploaded_at: float = 0.0
    #: The time of the newest sample in the source. None until the source is observed to grow.
    measured_at: float | None = None
    corrections_revision: str = ""
    summary: AnalysisSummary | None = None
    is_analysis_requested: bool = False
    next_analysis_at: float = 0.0
    analysis_problem: str = ""
    #: The index of the worker process that holds its live estimator.
    live_worker_index: int | None = None
    is_live_update_queued: bool = False
    estimate: LiveWaveform | None = None
    live_problem: str = ""
    #: None until a push contains gravity.
    phone_clock: PhoneClock | None = None
    #: Recordings of the same subject at the same time.
    overlapping: set[RecordingState] = field(default_factory=set)
    #: True once the same phone has begun another session, which is the only sign that this one has ended.
    is_superseded: bool = False
    #: The subject in the manifest, which overrides the one in the file.
    manifest_subject: str = ""

    @property
    def id(self) -> str:
        return self.results_directory.name

    @property
    def has_ended(self) -> bool:
        return self.metadata.duration_s is not None or self.source.suffix.lower() not in APPENDABLE_SUFFIXES

    @property
    def is_analyzed(self) -> bool:
        return (
            self.summary is not None
            and self.summary.signature == self.signature
            and self.summary.corrections == self.corrections_revision
        )

    @property
    def valid_summary(self) -> AnalysisSummary | None:
        return None if self.summary and self.summary.problem else self.summary

    @property
    def subject(self) -> str:
        declared_subject = self.metadata.subject or (self.summary.subject if self.summary else "")
        return self.manifest_subject or resolve_subject(self.file, declared_subject, self.origin)

    @property
    def phone_id(self) -> str:
        return self.metadata.journal_header.device if self.metadata.journal_header else ""

    def update_phone_clock(self, newest_s: float, arrived_at: float) -> None:
        """Update `measured_at` from a push whose newest reading has the time `newest_s` on the phone."""
        if header := self.metadata.journal_header:
            self.phone_clock = self.phone_clock or PhoneClock(header.first_ns / 1e9, header.received)
            self.phone_clock.record_arrival(newest_s, arrived_at)
            self.measured_at = self.phone_clock.measured_at

    def apply_update(self, update: LiveUpdate, measured_at: float) -> None:
        """Append `update` to the waveform. `measured_at` is the time of the source's newest sample."""
        if update.is_restart or not self.estimate:
            self.estimate = LiveWaveform(update, measured_at, run_id=time.time_ns() // 10**6)
        estimate = self.estimate
        estimate.latest_update, estimate.measured_at = update, measured_at - update.buffered_s
        estimate.time_s += update.time_s
        estimate.volume += update.volume
        expired_count = bisect_left(estimate.time_s, update.end_s - LIVE_WAVEFORM_DURATION_S)
        del estimate.time_s[:expired_count], estimate.volume[:expired_count]

    def get_time_range(self) -> tuple[float, float] | None:
        """Return the estimated times of the first and the last sample, or None if they are unknown."""
        metadata, clock = self.metadata, self.phone_clock
        if clock and metadata.journal_header:
            return metadata.journal_header.first_ns / 1e9 + (clock.offset_s or 0.0), clock.measured_at
        duration_s = metadata.duration_s or (self.summary and self.summary.duration_s) or 0.0
        if metadata.header_crc is not None and not self.has_ended:
            duration_s = self.signature.size / metadata.row_bytes / metadata.sample_rate_hz
        if metadata.started_at is not None:
            return metadata.started_at, metadata.started_at + duration_s
        if self.measured_at and not self.has_ended:
            return self.measured_at - duration_s, self.measured_at
        return None

    def get_waveform(self, run_id: int | None = None, after_s: float = 0.0) -> dict[str, Any] | None:
        """Return the live waveform, or only its samples after `after_s` if `run_id` is the current run."""
        if not (estimate := self.estimate):
            return None
        start_index = bisect_right(estimate.time_s, after_s) if run_id == estimate.run_id else 0
        return {
            "run": estimate.run_id,
            "end_s": estimate.latest_update.end_s,
            "height": estimate.latest_update.amplitude,
            "time_s": estimate.time_s[start_index:],
            "volume": estimate.volume[start_index:],
        }

    def to_json_row(self, now: float) -> dict[str, Any]:
        """Return the recording's element of ``/api/recordings`` at the POSIX time `now`."""
        metadata, update = self.metadata, self.estimate and self.estimate.latest_update
        measured_at = (self.estimate or self).measured_at
        delay_s = None if measured_at is None or self.has_ended else max(0.0, now - measured_at)
        phase = self._get_phase(now, delay_s)
        measures = update.measures if update and phase == "live" else None
        summary = self.summary or AnalysisSummary(self.signature)
        is_final = self.is_analyzed and phase in ("silent", "ended")
        final = summary if is_final else AnalysisSummary(self.signature)
        durations_s = final.duration_s, metadata.duration_s, update and update.end_s, summary.duration_s
        return {
            "id": self.id,
            "subject": self.subject,
            "study": self.origin.study,
            "live": phase == "live",
            "age_s": round(max(0.0, now - self.arrived_at), 2),
            "rate_bpm": measures["rate_bpm"] if measures else final.rate_bpm,
            "state": phase,
            "delay_s": delay_s and round(delay_s, 2),
            "now": measures,
            "file": self.file,
            "bytes": self.signature.size,
            "phone": self.source.suffix == JOURNAL_SUFFIX,
            "simulated": metadata.simulated,
            "started": summary.started or (metadata.started and metadata.started.isoformat()),
            "duration_s": next(filter(None, durations_s), None),
            "pauses": final.pauses,
            "analysed_bytes": summary.signature.size if self.valid_summary else None,
            "analysed": self.is_analyzed,
            "corrections": self.corrections_revision,
            "analysed_corrections": summary.corrections,
            "warnings": self._collect_warnings(),
            "problem": metadata.problem or final.problem or self.analysis_problem or self.live_problem,
        }

    def _get_phase(self, now: float, delay_s: float | None) -> RecordingPhase:
        if self.has_ended:
            return "ended"
        if delay_s is None or now - self.arrived_at > STALE_AFTER_S:
            return "silent"
        return "live" if delay_s <= STALE_AFTER_S else "behind"

    def _collect_warnings(self) -> list[str]:
        warnings = []
        if self.overlapping:
            recordings = self, *self.overlapping
            is_phone = all(recording.metadata.journal_header for recording in recordings)
            senders = sorted({parse_sender_name(recording.file) for recording in recordings})
            warnings.append(
                f"another {'phone' if is_phone else 'device'} records this subject at the same time "
                f"(sent by {', '.join(senders)}): check that it is the same person"
            )
        if (clock := self.phone_clock) and abs(clock.min_lag_s) > STALE_AFTER_S:
            lag = _format_approximate_duration(abs(clock.min_lag_s))
            direction = "behind" if clock.min_lag_s > 0 else "ahead"
            warnings.append(
                f"the readings are dated {lag} ago: they are a backlog, or the phone's clock is wrong"
                if clock.offset_s is None
                else f"the phone's clock seems {lag} {direction}, and the recording's times with it: set it"
            )
        return warnings


class OverlapDetector:
    """Maintains `overlapping` and `is_superseded` among the uploads of each subject.

    The same ID in two studies is two people, and neither study may learn of the other's recordings.
    """

    def __init__(self) -> None:
        # A group disappears with its last recording, so that an erased subject leaves no key.
        self._groups: WeakValueDictionary[tuple[str, str], set[RecordingState]] = WeakValueDictionary()
        self._group_by_recording: dict[RecordingState, set[RecordingState]] = {}
        self._time_ranges: dict[RecordingState, tuple[float, float]] = {}

    def update(self, recording: RecordingState) -> None:
        self.remove(recording)
        if not (parse_sender_name(recording.file) and (time_range := recording.get_time_range())):
            return
        key = normalize_label(recording.origin.study), normalize_label(recording.subject)
        group = self._group_by_recording[recording] = self._groups.setdefault(key, set())
        started_at, ended_at = self._time_ranges[recording] = time_range
        for other in group:
            other_started_at, other_ended_at = self._time_ranges[other]
            if recording.phone_id and recording.phone_id == other.phone_id:
                (other if other_started_at < started_at else recording).is_superseded = True
            if min(ended_at, other_ended_at) - max(started_at, other_started_at) > OVERLAP_TOLERANCE_S:
                recording.overlapping.add(other)
                other.overlapping.add(recording)
        group.add(recording)

    def remove(self, recording: RecordingState) -> None:
        self._group_by_recording.pop(recording, set()).discard(recording)
        self._time_ranges.pop(recording, None)
        while recording.overlapping:
            recording.overlapping.pop().overlapping.discard(recording)


def _format_approximate_duration(seconds: float) -> str:
    if seconds < 7200:
        return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.0f} h" if seconds < 100 * 3600 else f"{seconds / 86400:.0f} days"
