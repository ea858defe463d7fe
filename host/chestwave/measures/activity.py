"""Detection of speech, coughing and laughter in full-rate acceleration.

A multilayer perceptron classifies each second from `activity_features`, and the Viterbi algorithm decodes its
probabilities into intervals. The design is this project's own (docs/activity.md). The trained weights are in
``activity_network.npz``, which tools/accuracy/activity/fit.py writes.
"""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.resources import files
from math import ceil, floor
from typing import IO

import numpy as np
from scipy import special

from chestwave.core.annotations import Span, sort_spans, spans_to_array, sum_durations
from chestwave.core.errors import ChestwaveError
from chestwave.core.tables import Tabular
from chestwave.dsp.arrays import Floats, Mask, find_runs, find_viterbi_path
from chestwave.dsp.parallel import (
    apply_in_chunks,
)
from chestwave.dsp.running import dilate_mask
from chestwave.estimation.waveform import Waveform
from chestwave.measures.activity_features import (
    FEATURE_HALF_WINDOW_S,
    FRAME_MARGIN_S,
    DescriptorExtractor,
    compute_activity_features,
)

#: The classes besides "no activity". Singing and eating count as speech.
ACTIVITY_KINDS = SPEECH, COUGH, LAUGH = ("speech", "cough", "laugh")
# Coughs at most this far apart are one bout.
MAX_BOUT_GAP_S = 2.0
HOUR_S = 3600

NETWORK_RESOURCE_NAME, NETWORK_FORMAT_VERSION = "activity_network.npz", 1
# Seconds per chunk, which bounds the memory.
INFERENCE_CHUNK_S = 2048
# Subtracted from each class's log odds against no activity, so that two contradicting sensors detect nothing.
LOG_ODDS_PENALTY = 0.4
# Bounds the log odds of a single second.
PROBABILITY_FLOOR = 0.01
# The log odds that an interval must accumulate. A cough is brief, whereas speech lasts several seconds.
ONSET_COSTS = {SPEECH: 9.0, COUGH: 1.0, LAUGH: 4.0}
# Negative log odds for more than twice this long always end an interval.
CANDIDATE_MARGIN_S = 3
# The transients of a cough extend to 10 Hz. The tolerance allows for a slow clock.
MIN_ACTIVITY_RATE_HZ, ACTIVITY_RATE_TOLERANCE = 25.0, 0.04
NO_SENSOR_REASON = "there is no accelerometer"
NO_SIGNAL_REASON = "no sensor gave a signal for two seconds on end"


@dataclass(frozen=True, eq=False)
class Activity(Tabular):
    """One row per interval, sorted and disjoint. No rows and no ``reason`` mean that none was detected."""

    start_s: Floats = field(default_factory=lambda: np.empty(0))
    end_s: Floats = field(default_factory=lambda: np.empty(0))
    kind: tuple[str, ...] = ()
    #: The classifier's mean probability of that kind.
    probability: Floats = field(default_factory=lambda: np.empty(0))
    #: The intervals in which an activity could have been detected.
    scorable_spans: tuple[Span, ...] = ()
    #: Why nothing could be classified, or an empty string.
    reason: str = ""

    _COLUMN_NAMES = ("start_s", "end_s", "kind", "probability")

    def __len__(self) -> int:
        return len(self.kind)

    @property
    def spans(self) -> tuple[Span, ...]:
        """The intervals, each with its kind as the ``reason``."""
        return tuple(map(Span, self.start_s.tolist(), self.end_s.tolist(), self.kind, strict=True))

    @property
    def scorable_s(self) -> float:
        return sum_durations(self.scorable_spans)

    @property
    def seconds(self) -> dict[str, float]:
        """The total duration of each kind. Empty if nothing could be classified."""
        return {
            kind: sum_durations(span for span in self.spans if span.reason == kind)
            for kind in ACTIVITY_KINDS
            if self.scorable_spans
        }

    @property
    def cough_bout_starts_s(self) -> Floats:
        """The start of each bout of coughing. A bout may contain any number of coughs."""
        cough_mask = np.array([kind == COUGH for kind in self.kind], bool)
        start_s, end_s = self.start_s[cough_mask], self.end_s[cough_mask]
        return np.asarray(start_s[start_s - np.r_[-np.inf, end_s[:-1]] > MAX_BOUT_GAP_S])

    @property
    def cough_bouts_per_hour(self) -> float | None:
        """The number of bouts per hour of scorable time."""
        return len(self.cough_bout_starts_s) * HOUR_S / self.scorable_s if self.scorable_spans else None

    def count_cough_bouts_by_hour(self, duration_s: float) -> list[int | None]:
        """Count the bouts that start in each hour of `duration_s`. An unscorable hour gives None."""
        bout_counts = Counter((self.cough_bout_starts_s // HOUR_S).tolist())
        scorable_hours = {
            hour
            for span in self.scorable_spans
            for hour in range(int(span.start_s / HOUR_S), ceil(span.end_s / HOUR_S))
        }
        return [
            bout_counts[hour] if hour in scorable_hours else None for hour in range(ceil(duration_s / HOUR_S))
        ]

    def exclude_spans(self, excluded: Sequence[Span]) -> Activity:
        """Return the activity without the spans `excluded`, which must be sorted and disjoint."""
        remainders = subtract_sorted_spans(self.spans, excluded)
        scorable_spans = subtract_sorted_spans(self.scorable_spans, excluded)
        start_s, end_s = spans_to_array(remainders).T
        probability = self.probability[np.searchsorted(self.start_s, start_s, "right") - 1]
        reason = self.reason or ("" if scorable_spans else "all of the recording is excluded")
        return Activity(
            start_s, end_s, tuple(span.reason for span in remainders), probability, scorable_spans, reason
        )


@dataclass(frozen=True, eq=False)
class ActivityNetwork:
    """A multilayer perceptron with standardized inputs, one ReLU layer and a softmax output."""

    feature_mean: Floats
    feature_std: Floats
    hidden_weights: Floats
    hidden_bias: Floats
    output_weights: Floats
    output_bias: Floats

    def __call__(self, features: Floats) -> Floats:
        """Return for each row of `features` the probabilities of no activity and of `ACTIVITY_KINDS`."""
        standardized = (features - self.feature_mean) / self.feature_std
        hidden = np.maximum(standardized @ self.hidden_weights + self.hidden_bias, 0)
        return np.asarray(special.softmax(hidden @ self.output_weights + self.output_bias, axis=1))


class ActivityClassifier:
    """Classifies a recording or a live stream, keeping about 500 bytes of descriptors per second.

    Parameters
    ----------
    sample_rate_hz, sensors
        The sample rate and the sensors of the blocks that are pushed.
    selected_sensors
        The sensors to use. By default all are used.
    """

    def __init__(
        self, sample_rate_hz: float, sensors: Sequence[int], selected_sensors: Sequence[int] | None = None
    ) -> None:
        selected_sensors = sensors if selected_sensors is None else selected_sensors
        self._reason = "" if selected_sensors else NO_SENSOR_REASON
        if selected_sensors and sample_rate_hz < MIN_ACTIVITY_RATE_HZ * (1 - ACTIVITY_RATE_TOLERANCE):
            self._reason = (
                f"the sample rate is {sample_rate_hz:.3g} Hz, "
                f"and {MIN_ACTIVITY_RATE_HZ:g} Hz or more is needed"
            )
        self._extractor = (
            None if self._reason else DescriptorExtractor(sample_rate_hz, sensors, selected_sensors)
        )
        self._blocks: list[np.ndarray] = []
        self._discarded_s = 0

    def push(self, acceleration_g: Floats) -> None:
        """Append `acceleration_g`, a block of any length with NaN for missing samples."""
        if self._extractor and len(descriptors := self._extractor.push(acceleration_g)):
            self._blocks.append(descriptors)

    def classify_interval(self, start_s: float, end_s: float) -> Activity:
        """Return the activity from `start_s` to `end_s`, in seconds from `start_s`, using no later sample.

        Earlier descriptors are discarded, so `start_s` must not decrease from one call to the next.
        """
        first = max(self._discarded_s, floor(start_s) - FEATURE_HALF_WINDOW_S)
        # 0.1 s allows for the rounding of a frame's ends to samples.
        stop = floor(end_s - FRAME_MARGIN_S - 0.1)
        if not self._blocks or stop <= first:
            return Activity(reason=self._reason or NO_SIGNAL_REASON)
        descriptors = np.concatenate(self._blocks)[first - self._discarded_s :]
        self._blocks, self._discarded_s = [descriptors], first
        probability = predict_probabilities(descriptors[: stop - first], load_default_model())

        def make_span(begin: int, end: int, reason: str = "") -> Span:
            # The first and last seconds have no complete frame, and take their neighbour's class.
            begin_s = first + begin if first + begin > 1 else 0
            until_s = first + end if first + end < stop else end_s
            return Span(max(begin_s - start_s, 0.0), until_s - start_s, reason)

        valid_runs = find_runs(~np.isnan(probability[:, 0]))
        scorable_spans = tuple(span for run in valid_runs if (span := make_span(*run)).end_s > 0)
        detections = {
            span: confidence
            for begin, end, kind, confidence in decode_activity_intervals(probability)
            if (span := make_span(begin, end, kind)).end_s > 0
        }
        starts_s, ends_s = spans_to_array(detections).T
        return Activity(
            starts_s,
            ends_s,
            tuple(span.reason for span in detections),
            np.array(list(detections.values())),
            scorable_spans,
            "" if scorable_spans else NO_SIGNAL_REASON,
        )


def read_network(file: IO[bytes]) -> ActivityNetwork:
    """Read an .npz `file` that contains ``format_version`` and an array for each field of the network."""
    arrays = dict(np.load(file))
    if (version := arrays.pop("format_version")) != NETWORK_FORMAT_VERSION:
        raise ChestwaveError(
            f"the activity network has format_version {version}, expected {NETWORK_FORMAT_VERSION}: "
            "reinstall Chestwave"
        )
    return ActivityNetwork(**arrays)


@cache
def load_default_model() -> ActivityNetwork:
    with files("chestwave.measures").joinpath(NETWORK_RESOURCE_NAME).open("rb") as file:
        return read_network(file)


def predict_probabilities(descriptors: np.ndarray, network: ActivityNetwork) -> Floats:
    """Return the output of `network` for each second, averaged over the valid sensors, or NaN without any."""
    valid_mask: Mask = ~np.isnan(descriptors["gravity"][..., 0])

    def sum_sensors(seconds: slice) -> Floats:
        total = np.zeros((seconds.stop - seconds.start, 1 + len(ACTIVITY_KINDS)), np.float32)
        for column in np.flatnonzero(valid_mask[seconds].any(axis=0)):
            features = compute_activity_features(descriptors[seconds, column])
            total += network(features) * valid_mask[seconds, column, None]
        return total

    total = apply_in_chunks(
        sum_sensors, len(descriptors), FEATURE_HALF_WINDOW_S, chunk_size=INFERENCE_CHUNK_S
    )
    sensor_counts: Floats = np.where(valid_mask.any(axis=1), valid_mask.sum(axis=1), np.nan)
    return np.asarray(total / sensor_counts[:, None])


def decode_activity_intervals(probability: Floats) -> list[tuple[int, int, str, float]]:
    """Decode `probability`, shape (seconds, classes), by the Viterbi algorithm with a cost for each onset.

    Returns the start, stop, kind and mean probability of each interval. None includes a NaN second.
    """
    log_probability = np.log(np.maximum(probability, PROBABILITY_FLOOR))
    log_odds = log_probability - log_probability[:, :1]
    log_odds[:, 1:] -= LOG_ODDS_PENALTY
    candidate_mask = dilate_mask((log_odds > 0).any(axis=1), CANDIDATE_MARGIN_S)
    onset_costs = np.array([0.0, *(ONSET_COSTS[kind] for kind in ACTIVITY_KINDS)])
    transition_cost = onset_costs - np.diag(onset_costs)
    states = np.zeros(len(probability), int)
    for start, stop in find_runs(candidate_mask & ~np.isnan(log_odds[:, 0])):
        log_odds[start] -= onset_costs
        states[start:stop] = find_viterbi_path(log_odds[start:stop], transition_cost)
    return sorted(
        (start, stop, kind, float(probability[start:stop, state].mean()))
        for state, kind in enumerate(ACTIVITY_KINDS, 1)
        for start, stop in find_runs(states == state)
    )


def withhold_activity(waveform: Waveform, activity: Activity) -> Waveform:
    """Withhold each interval of `activity` in `waveform` with its kind as the reason, replacing any other."""
    if not (spans := activity.spans):
        return waveform
    return replace(
        waveform,
        withheld=sort_spans(subtract_sorted_spans(waveform.withheld, spans) + spans),
        walking_spans=subtract_sorted_spans(waveform.walking_spans, spans),
    )


def subtract_sorted_spans(spans: Sequence[Span], removed: Sequence[Span]) -> tuple[Span, ...]:
    """Return the parts of `spans` outside `removed`, which must be sorted and disjoint."""
    starts_s, ends_s = [span.start_s for span in removed], [span.end_s for span in removed]
    remainders = []
    for span in spans:
        overlapping = slice(bisect_right(ends_s, span.start_s), bisect_left(starts_s, span.end_s))
        edges_s = zip([span.start_s, *ends_s[overlapping]], [*starts_s[overlapping], span.end_s], strict=True)
        remainders += [Span(start_s, end_s, span.reason) for start_s, end_s in edges_s if end_s > start_s]
    return tuple(remainders)
