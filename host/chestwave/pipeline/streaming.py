"""The causal estimator behind `chestwave.Stream`.

Every few seconds the offline estimator is refitted to the recent samples. That gives the rate and the other
measures, and the spatial filter with which `CausalFilter` turns each new sample into flow and volume.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from chestwave.core.annotations import Span
from chestwave.core.errors import ChestwaveError
from chestwave.core.recording import Recording
from chestwave.dsp.arrays import Floats, Ints, find_runs
from chestwave.estimation.blind import estimate_from_decimated, validate_sample_rate
from chestwave.estimation.causal import CausalFilter
from chestwave.estimation.decimation import (
    DecimatedAcceleration,
    SensorStatistics,
    StreamingDecimator,
    get_inhale_times_s,
)
from chestwave.estimation.health import SensorState, classify_sensor_states
from chestwave.estimation.polarity import invert_waveform
from chestwave.estimation.segmentation import ROUNDING_TOLERANCE_G
from chestwave.estimation.spatial_filter import FIT_BLOCK_S
from chestwave.estimation.waveform import POLARITY_RANK, Polarity, Waveform
from chestwave.measures.activity import ActivityClassifier, withhold_activity
from chestwave.measures.asynchrony import PARADOX_THRESHOLD_DEG, compute_asynchrony
from chestwave.measures.breaths import build_breaths
from chestwave.measures.events import RespiratoryEvents, find_events
from chestwave.measures.posture import classify_posture
from chestwave.measures.quality import QUALITY_CONTEXT_S
from chestwave.pipeline.settings import DEFAULT_SETTINGS, AnalysisSettings, validate_settings

REFIT_INTERVAL_S = 2.0
# Below this rate, a refit needs `QUALITY_CONTEXT_S` instead of `FIT_BLOCK_S` to separate breaths from drift.
SLOW_BREATHING_BPM = 9.0
# The rate window is the longer of this duration and this breath count. Its last breath is incomplete.
LIVE_RATE_WINDOW_S, MIN_WINDOW_BREATH_COUNT = 30.0, 3
# The first rate needs this duration and this number of complete cycles.
MIN_FIRST_RATE_S, MIN_FIRST_RATE_CYCLE_COUNT = 14.0, 2
SENSOR_STATE_WINDOW_S = 5.0
# Edge effects make the end of a refit unreliable, so an interval that ends within this margin is ongoing.
END_MARGIN_S = 1.0
# An interval of this length without effort is tracked as a pause candidate.
MIN_PAUSE_CANDIDATE_S = 1.5
# A pause ends when the flow RMS exceeds this fraction of the baseline, the median of this many breaths.
RESUMPTION_FLOW_RATIO, BASELINE_BREATH_COUNT = 0.7, 7
# A longer pause is latched, because a refit starts to take its noise for the baseline.
PAUSE_LATCH_S = 30.0
# Flow above this multiple of the baseline RMS is a motion artifact that no refit has seen yet.
TRANSIENT_FLOW_RATIO = 6.0
# The median of three breaths rejects one outlier, and follows a change within two breaths.
RECENT_BREATH_COUNT = 3
STARTING_REASON = "starting"


@dataclass(frozen=True, eq=False)
class Update:
    """The new waveform samples, if any, and the measures after the last of them.

    >>> update = chestwave.Stream().push(recording.between(0, 1))
    >>> update.rate_bpm, update.reason
    (None, 'starting')
    """

    time_s: Floats = field(default_factory=lambda: np.empty(0))
    flow: Floats = field(default_factory=lambda: np.empty(0))
    volume: Floats = field(default_factory=lambda: np.empty(0))
    #: Over the last 30 s. None if it is withheld for ``reason``.
    rate_bpm: float | None = None
    quality: float = 0.0
    reason: str = STARTING_REASON
    #: The duration of the current pause once it has reached ``min_pause_s``, otherwise 0.
    pause_s: float = 0.0
    #: Empty unless the mounting is known.
    posture: str = ""
    sensor_states: Mapping[int, SensorState] = field(default_factory=dict)
    #: Medians of the last three breaths. None whenever ``rate_bpm`` is None.
    ti_s: float | None = None
    te_s: float | None = None
    ttot_s: float | None = None
    #: The thoracoabdominal phase angle of the same breaths. None if it is withheld for ``phase_reason``.
    phase_deg: float | None = None
    phase_reason: str = "no rate"
    #: Speech, coughs and laughter of the last minutes, with the activity class as each span's ``reason``.
    activity: tuple[Span, ...] = ()

    @property
    def paradox(self) -> bool:
        return self.phase_deg is not None and self.phase_deg > PARADOX_THRESHOLD_DEG


class Stream:
    """Estimates breathing causally and in constant memory. The result does not depend on the block sizes.

    Parameters
    ----------
    min_pause_s
        Shortest interval without breathing that counts as a pause.
    min_quality
        Lowest quality, from 0 to 1, at which a rate is reported.
    review_s
        Interval between refits, from 1 to 30 s. The measures change only at a refit.
    rate_range_bpm
        Lowest and highest rate to expect. It limits the search, and a rate outside it is withheld.

    Examples
    --------
    >>> stream = chestwave.Stream(min_pause_s=10)
    >>> updates = [stream.push(recording.between(second, second + 1)) for second in range(22)]
    >>> updates[-1].rate_bpm > 0
    True
    """

    def __init__(
        self,
        *,
        min_pause_s: float = DEFAULT_SETTINGS.min_pause_s,
        min_quality: float = DEFAULT_SETTINGS.min_quality,
        review_s: float = REFIT_INTERVAL_S,
        rate_range_bpm: tuple[float, float] | None = None,
    ) -> None:
        if not 1 <= review_s <= LIVE_RATE_WINDOW_S:
            raise ChestwaveError(f"review_s is {review_s:g}: give 1 to {LIVE_RATE_WINDOW_S:g} s")
        self._settings = validate_settings(
            AnalysisSettings(min_pause_s=min_pause_s, min_quality=min_quality, rate_range_bpm=rate_range_bpm)
        )
        self._refit_interval_s = review_s
        self._estimator: StreamingEstimator | None = None

    def push(self, block: Recording) -> Update:
        """Process the next `block`. Blocks must be contiguous, with NaN for lost samples.

        >>> update = chestwave.Stream().push(recording.between(0, 20))
        >>> update.flow.shape == update.time_s.shape
        True
        """
        self._estimator = self._estimator or StreamingEstimator(block, self._settings, self._refit_interval_s)
        return self._estimator.push(block)


class StreamingEstimator:
    """The implementation of `Stream`, for validated `settings` and blocks in the format of `first_block`."""

    def __init__(self, first_block: Recording, settings: AnalysisSettings, refit_interval_s: float) -> None:
        if not first_block.sensors:
            raise ChestwaveError("the block has no sensors: give a recording with acceleration")
        validate_sample_rate(first_block.sample_rate_hz)
        self._sensors, self._input_rate_hz = first_block.sensors, first_block.sample_rate_hz
        self._standard_mounting, self._settings = first_block.standard_mounting, settings
        self._decimator = StreamingDecimator(self._input_rate_hz, len(self._sensors))
        self._rate_hz = self._decimator.sample_rate_hz
        self._refit_sample_count = round(refit_interval_s * self._rate_hz)
        self._filter = CausalFilter(len(self._sensors), self._rate_hz)
        self._classifier = ActivityClassifier(self._input_rate_hz, self._sensors)
        self._gravity_g: deque[Floats] = deque(maxlen=round(QUALITY_CONTEXT_S * self._rate_hz))
        self._flow: deque[float] = deque(maxlen=self._gravity_g.maxlen)
        # The number of clipped input samples of each sensor, by decimated sample index.
        self._clipped_counts: dict[int, Ints] = {}
        self._inhale_s: list[float] = []
        self._sample_count = 0
        self._period_s = 0.0
        self._measures = Update()
        self._polarity: Polarity = "unknown"
        self._pause_start_s: float | None = None
        self._baseline_flow_rms = np.inf

    def push(self, block: Recording) -> Update:
        if (block.sensors, block.sample_rate_hz) != (self._sensors, self._input_rate_hz):
            raise ChestwaveError(
                f"the block has sensors {block.sensors} at {block.sample_rate_hz:g} Hz, "
                f"expected {self._sensors} at {self._input_rate_hz:g} Hz: start a new Stream"
            )
        offset = self._decimator.statistics.sample_count
        self._inhale_s += [offset / block.sample_rate_hz + time_s for time_s in get_inhale_times_s(block)]
        if block.clipped is not None:
            for input_index in np.flatnonzero(block.clipped.any(axis=1)).tolist():
                index = (offset + input_index) // self._decimator.factor
                self._clipped_counts[index] = block.clipped[input_index] + self._clipped_counts.get(index, 0)
        self._classifier.push(block.acceleration_g)
        rows = [self._process_sample(sample.copy()) for sample in self._decimator.push(block.acceleration_g)]
        time_s, flow, volume = np.reshape([row for row in rows if row[0] >= 0], (-1, 3)).T
        update = replace(self._measures, time_s=time_s, flow=flow, volume=volume)
        if self._pause_s < self._settings.min_pause_s:
            return update
        return Update(
            time_s,
            flow,
            volume,
            reason="pause",
            pause_s=self._pause_s,
            posture=update.posture,
            sensor_states=update.sensor_states,
            activity=update.activity,
        )

    @property
    def _output_time_s(self) -> float:
        return (self._sample_count - 1 - self._filter.delay) / self._rate_hz

    @property
    def _pause_s(self) -> float:
        return 0.0 if self._pause_start_s is None else self._output_time_s - self._pause_start_s

    def _process_sample(self, gravity_g: Floats) -> tuple[float, float, float]:
        self._gravity_g.append(gravity_g)
        flow, volume = self._filter.process_sample(gravity_g)
        if abs(flow) > TRANSIENT_FLOW_RATIO * self._baseline_flow_rms:
            self._filter.spatial_filter = None
            flow = volume = np.nan
        self._flow.append(flow)
        # The output belongs to an earlier input sample, which may lie in a gap.
        delay = self._filter.delay
        if len(self._gravity_g) > delay and np.isnan(self._gravity_g[-1 - delay]).all():
            flow = volume = np.nan
        self._sample_count += 1
        if np.isnan(flow) or self._filter.flow_rms > RESUMPTION_FLOW_RATIO * self._baseline_flow_rms:
            self._pause_start_s = None
        if self._sample_count % self._refit_sample_count == 0:
            self._refit()
        return self._output_time_s, flow, volume

    def _get_history(self, duration_s: float) -> tuple[float, DecimatedAcceleration]:
        """Return the start time and the samples of the last `duration_s`."""
        gravity_g = np.array(list(self._gravity_g)[-round(duration_s * self._rate_hz) :])
        start_s = (self._sample_count - len(gravity_g)) / self._rate_hz
        end_s = self._sample_count / self._rate_hz
        self._inhale_s = [time_s for time_s in self._inhale_s if time_s >= end_s - QUALITY_CONTEXT_S]
        return start_s, DecimatedAcceleration(
            gravity_g,
            self._rate_hz,
            self._sensors,
            self._standard_mounting,
            inhale_s=tuple(time_s - start_s for time_s in self._inhale_s if start_s <= time_s < end_s),
            rate_range_bpm=self._settings.rate_range_bpm,
        )

    def _refit(self) -> None:
        is_slow = self._period_s >= 60 / SLOW_BREATHING_BPM
        start_s, history = self._get_history(QUALITY_CONTEXT_S if is_slow else FIT_BLOCK_S)
        waveform, spatial_filter = estimate_from_decimated(history)
        activity = self._classifier.classify_interval(start_s, start_s + history.duration_s)
        waveform = withhold_activity(waveform, activity)
        if self._resolve_polarity_flip(waveform):
            waveform = invert_waveform(waveform)
            spatial_filter = spatial_filter and spatial_filter.with_sign(-1)
        events = find_events(waveform, self._settings.min_pause_s, rate_range_bpm=history.rate_range_bpm)
        self._period_s = 1 / float(events.trace.unfiltered.ridge.fundamental_hz[-1])
        spans = tuple(Span(start_s + s.start_s, start_s + s.end_s, s.reason) for s in activity.spans)
        measures = self._add_rate(replace(self._assess_sensors(), activity=spans), events, history.duration_s)
        self._filter.attached_mask = np.array([state != "loose" for state in measures.sensor_states.values()])
        if measures.rate_bpm:
            self._filter.set_frequency(measures.rate_bpm / 60)
            measures = _add_breath_timing(measures, history, waveform, events)
        self._measures = measures
        self._track_pause(events)
        unusable_spans = waveform.withheld + waveform.walking_spans
        if any(span.end_s > history.duration_s - END_MARGIN_S for span in unusable_spans):
            self._filter.spatial_filter = self._pause_start_s = None
        elif spatial_filter and self._pause_start_s is None:
            self._filter.spatial_filter = spatial_filter

    def _assess_sensors(self) -> Update:
        _, recent = self._get_history(SENSOR_STATE_WINDOW_S)
        first_index = self._sample_count - len(recent.gravity_g)
        self._clipped_counts = {i: counts for i, counts in self._clipped_counts.items() if i >= first_index}
        zeros = np.zeros(len(self._sensors), int)
        clipped_counts = sum((n for i, n in self._clipped_counts.items() if i < self._sample_count), zeros)
        range_g = np.fmax.reduce(recent.gravity_g) - np.fmin.reduce(recent.gravity_g)
        # The decimated samples of a constant input differ by rounding errors.
        varying_mask = np.asarray((range_g > ROUNDING_TOLERANCE_G).any(axis=1))
        present_mask = np.asarray(recent.valid_mask.any(axis=0))
        statistics = SensorStatistics(
            len(recent.gravity_g), present_mask, varying_mask, clipped_counts, zeros
        )
        posture = classify_posture(recent)
        return Update(
            posture=posture.label[0] if posture else "",
            sensor_states=classify_sensor_states(recent, statistics),
        )

    def _add_rate(self, measures: Update, events: RespiratoryEvents, history_s: float) -> Update:
        has_few_cycles = len(events.cycles.start_s) < MIN_FIRST_RATE_CYCLE_COUNT
        if history_s < (LIVE_RATE_WINDOW_S if has_few_cycles else MIN_FIRST_RATE_S):
            return measures
        window_s = max(LIVE_RATE_WINDOW_S, MIN_WINDOW_BREATH_COUNT * self._period_s)
        end_s = np.array([history_s])
        rates = events.compute_rates(np.maximum(end_s - window_s, 0), end_s, self._settings.min_quality)
        (reason,) = rates.reason
        return replace(
            measures,
            rate_bpm=None if reason else float(rates.rate_bpm[0]),
            quality=float(rates.quality[0]),
            reason="too few breaths since the pause" if reason == "pause" else reason,
        )

    def _track_pause(self, events: RespiratoryEvents) -> None:
        """Track an ongoing interval without effort, so that a pause is detected between two refits."""
        if self._pause_s > PAUSE_LATCH_S:
            # Breaths that are too shallow to end the pause by their flow end it by having a rate.
            self._pause_start_s = None if self._measures.rate_bpm else self._pause_start_s
            return
        history_length = len(events.no_effort_mask)
        start, stop = [(0, 0), *find_runs(events.no_effort_mask)][-1]
        is_ongoing = (
            stop - start >= MIN_PAUSE_CANDIDATE_S * self._rate_hz
            and history_length - stop <= END_MARGIN_S * self._rate_hz
        )
        # Only a breath after the last movement shows that the spatial filter still detects breathing.
        motion_end_s = max((span.end_s for span in events.unobserved_spans), default=0.0)
        if is_ongoing and (events.cycles.start_s > motion_end_s).any():
            self._baseline_flow_rms = _compute_baseline_flow_rms(events, start / self._rate_hz)
            self._pause_start_s = (self._sample_count - history_length + start) / self._rate_hz
        else:
            has_rate = bool(self._measures.rate_bpm)
            self._baseline_flow_rms = _compute_baseline_flow_rms(events) if has_rate else np.inf
            self._pause_start_s = None

    def _resolve_polarity_flip(self, waveform: Waveform) -> bool:
        """Return whether `waveform` must be inverted to match the flow that was already emitted.

        If its polarity has better evidence than the stream's, invert the stream instead.
        """
        emitted_flow = np.array(self._flow)[-len(waveform.flow) :][self._filter.delay :]
        is_opposed = bool(np.nansum(emitted_flow * waveform.flow[: len(emitted_flow)]) < 0)
        polarity = waveform.polarity
        if polarity != "measured" and POLARITY_RANK[polarity] <= POLARITY_RANK[self._polarity]:
            return is_opposed
        self._polarity = polarity
        if is_opposed:
            self._flow = deque((-flow for flow in self._flow), self._flow.maxlen)
            if spatial_filter := self._filter.spatial_filter:
                self._filter.spatial_filter = spatial_filter.with_sign(-1)
        return False


def _add_breath_timing(
    measures: Update, history: DecimatedAcceleration, waveform: Waveform, events: RespiratoryEvents
) -> Update:
    breaths = build_breaths(events.inspirations, events.trace)
    recent_mask = breaths.onset_s + breaths.ttot_s > history.duration_s - LIVE_RATE_WINDOW_S
    if not recent_mask.any():
        return measures
    breaths = breaths.select(np.flatnonzero(recent_mask)[-RECENT_BREATH_COUNT:])
    asynchrony = compute_asynchrony(history, waveform, breaths)
    ti_s, te_s = float(np.median(breaths.ti_s)), float(np.median(breaths.te_s))
    return replace(
        measures,
        ti_s=ti_s,
        te_s=te_s,
        ttot_s=ti_s + te_s,
        phase_deg=asynchrony.median_phase_deg,
        phase_reason=asynchrony.withheld_reason,
    )


def _compute_baseline_flow_rms(events: RespiratoryEvents, before_s: float = np.inf) -> float:
    """Return the median flow RMS of the last breaths before `before_s`, as sinusoids. Infinite if none."""
    inspirations = events.inspirations.select(events.inspirations.middle_s < before_s)
    mean_flow = inspirations.amplitude / (inspirations.end_s - inspirations.onset_s)
    return float(np.median(mean_flow[-BASELINE_BREATH_COUNT:]) * np.pi / 8**0.5) if len(mean_flow) else np.inf
