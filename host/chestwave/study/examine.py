"""What each pass of a study computes from one recording. Results are small, since a worker returns them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from chestwave.core.chunked import AnyRecording, ChunkedRecording
from chestwave.core.errors import ChestwaveError
from chestwave.core.positions import POSITION_NAMES
from chestwave.core.progress import scale_progress
from chestwave.dsp.arrays import Floats
from chestwave.dsp.resampling import compute_block_means
from chestwave.estimation.blind import estimate_from_decimated
from chestwave.estimation.decimation import WORKING_RATE_HZ, decimate_recording
from chestwave.estimation.mmse import compute_moments, fit_mmse
from chestwave.estimation.reference import build_reference_waveform, require_reference
from chestwave.estimation.score import compute_blind_score
from chestwave.estimation.siqueira_2019 import estimate_robustica
from chestwave.estimation.waveform import Waveform
from chestwave.measures.by_posture import PostureSummary
from chestwave.measures.rate_methods import estimate_rate_by_wavelet
from chestwave.pipeline.apply_corrections import mask_excluded_reference
from chestwave.pipeline.corrections import Correction
from chestwave.pipeline.offline import analyze_recording
from chestwave.pipeline.settings import DEFAULT_SETTINGS, AnalysisSettings
from chestwave.study.manifest import ManifestEntry
from chestwave.study.placement import Placement, search_usable_placement, select_usable_sensors
from chestwave.study.rate_agreement import COMBINED_AXIS, RatePair

#: The best four and the best eight of Siqueira et al. 2019, Table IV.
STUDY_SUBSET_SIZES = (4, 8)
#: The supervised method, then the blind ones.
STUDY_METHODS = ("mmse", "robustica", "auto")
# A recording is split into equal windows of at least this length, near that of Hughes's runs (70 s).
RATE_WINDOW_S = 60.0
# Acceleration up to this size is loaded once, and more is read again for each fit.
MAX_IN_MEMORY_BYTES = 30e6


@dataclass(frozen=True, eq=False)
class FirstPassResult:
    #: None without a reference, and for a single sensor at a named site, whose number is not a position.
    placement: Placement | None
    rates: tuple[RatePair, ...]
    notices: tuple[str, ...]
    duration_s: float
    sensors: tuple[int, ...]
    rate_bpm: float | None
    by_posture: PostureSummary
    #: See `AppliedCorrections.compute_totals`. Empty without corrections.
    correction_totals: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class MethodTrial:
    """The error of one method on the cohort's best ``size`` positions, of which ``sensors`` were active."""

    method: str
    size: int
    sensors: tuple[int, ...]
    nmse: float
    cv_nmse: float = np.nan


@dataclass(frozen=True, eq=False)
class ValidationResult:
    #: The cross-validated error of the top one, two, three and so on of the ranking. NaN if none is active.
    cv_nmse: tuple[float, ...]
    trials: tuple[MethodTrial, ...]
    notices: tuple[str, ...]


def run_first_pass(
    entry: ManifestEntry,
    recording: AnyRecording,
    corrections: Sequence[Correction] = (),
    settings: AnalysisSettings = DEFAULT_SETTINGS,
) -> FirstPassResult:
    """Analyse `recording`. If it has a reference, also fit every subset and measure each axis's rate."""
    with scale_progress(0, 0.5):
        result = _summarize_analysis(entry, recording, corrections, settings)
    if not result.rates:
        cause = "there is no reference, so"
        if recording.reference and not result.sensors:
            cause = "there is no sensor, so the reference is measured, and"
        return replace(result, notices=(*result.notices, f"{cause} placement and agreement are left out"))
    with scale_progress(0.5, 1):
        usable, notices = _prepare_for_fits(recording, corrections)
        has_positions = not entry.site or len(recording.sensors) > 1
        placement = search_usable_placement(usable, notices) if has_positions else None
        rates = (*result.rates, *_iter_axis_rate_pairs(entry, recording, usable))
    notices = result.notices + (placement.notices if placement else notices)
    return replace(result, placement=placement, rates=rates, notices=tuple(dict.fromkeys(notices)))


def evaluate_ranking(
    ranking: Sequence[int],
    recording: AnyRecording,
    corrections: Sequence[Correction] = (),
    settings: AnalysisSettings = DEFAULT_SETTINGS,
) -> ValidationResult:
    """Score the top positions of the cohort's `ranking` on `recording`. This is the second pass."""
    usable, _ = _prepare_for_fits(recording, corrections)
    moments = compute_moments(usable)
    subsets = [tuple(s for s in usable.sensors if s in ranking[:size]) for size in range(1, len(ranking) + 1)]
    scores = {sensors: fit_mmse(moments.select(sensors)).score for sensors in subsets if sensors}
    cv_nmse = {sensors: score.cv_nmse for sensors, score in scores.items() if score.cv_nmse is not None}
    trials, notices = [], []
    for size in sorted({min(size, len(ranking)) for size in STUDY_SUBSET_SIZES}):
        if sensors := subsets[size - 1]:
            trials.append(MethodTrial("mmse", size, sensors, scores[sensors].nmse, cv_nmse[sensors]))
            selected = usable.select(sensors)
            for method in STUDY_METHODS[1:]:
                try:
                    nmse = compute_blind_score(_estimate_blind(method, selected, settings), selected).nmse
                except ChestwaveError as error:
                    nmse = np.nan
                    notices.append(f"{method} gave nothing on the best {size}: {error}")
                trials.append(MethodTrial(method, size, sensors, nmse))
    errors = tuple(cv_nmse.get(sensors, np.nan) for sensors in subsets)
    return ValidationResult(errors, tuple(trials), tuple(notices))


def _summarize_analysis(
    entry: ManifestEntry,
    recording: AnyRecording,
    corrections: Sequence[Correction],
    settings: AnalysisSettings,
) -> FirstPassResult:
    """Analyse `recording` and keep only the summary, so that the memory is free for the fits."""
    analysis = analyze_recording(recording, settings, corrections=corrections)
    pairs = []
    if reference := analysis.reference:
        site = _format_site(entry, recording, "all sensors")
        pairs = [
            _build_rate_pair(entry, site, COMBINED_AXIS, reference.rates.rate_bpm, analysis.rates.rate_bpm)
        ]
    return FirstPassResult(
        placement=None,
        rates=tuple(pairs),
        notices=analysis.notices,
        duration_s=recording.duration_s,
        sensors=analysis.waveform.sensors,
        rate_bpm=analysis.rate_bpm,
        by_posture=analysis.by_posture,
        correction_totals=analysis.review.compute_totals() if analysis.review else {},
    )


def _prepare_for_fits(
    recording: AnyRecording, corrections: Sequence[Correction]
) -> tuple[AnyRecording, tuple[str, ...]]:
    """Return the usable sensors with excluded intervals masked, and notices that name the other sensors."""
    chunked = ChunkedRecording.from_recording(recording)
    byte_count = chunked.samples * len(chunked.sensors) * 3 * chunked.header.acceleration_g.itemsize
    source: AnyRecording = chunked.load() if byte_count <= MAX_IN_MEMORY_BYTES else chunked
    return select_usable_sensors(mask_excluded_reference(source, corrections))


def _estimate_blind(method: str, recording: AnyRecording, settings: AnalysisSettings) -> Waveform:
    blind = recording.with_fields(reference=None)
    if method == "robustica":
        return estimate_robustica(blind)
    decimated = replace(decimate_recording(blind)[0], rate_range_bpm=settings.rate_range_bpm)
    return estimate_from_decimated(decimated)[0]


def _iter_axis_rate_pairs(
    entry: ManifestEntry, recording: AnyRecording, usable: AnyRecording
) -> Iterator[RatePair]:
    reference = build_reference_waveform(require_reference(usable), usable.sample_rate_hz)
    reference_bpm = _compute_wavelet_rates(
        lambda start, stop: reference.volume[start:stop], len(reference.volume), reference.sample_rate_hz
    )
    axes_bpm = _compute_wavelet_rates(usable.read_acceleration, usable.samples, usable.sample_rate_hz)
    for sensor_index, sensor in enumerate(usable.sensors):
        site = _format_site(entry, recording, f"{sensor} {POSITION_NAMES.get(sensor, '')}".strip())
        for axis, rates_bpm in zip("xyz", axes_bpm[:, sensor_index].T, strict=True):
            yield _build_rate_pair(entry, site, axis, reference_bpm, rates_bpm)


def _compute_wavelet_rates(
    read_signals: Callable[[int, int], Floats], sample_count: int, sample_rate_hz: float
) -> Floats:
    """Return the rate of each signal in each window. Time is the first axis of the signals and the result."""
    # The method uses only frequencies below 1 Hz. Decimating by a power of two keeps its wavelet's band.
    step = 2 ** max(0, int(np.log2(sample_rate_hz / WORKING_RATE_HZ)))
    window_count = max(1, int(sample_count / sample_rate_hz / RATE_WINDOW_S))
    window_length, remainder = divmod(-(-sample_count // step), window_count)
    edges = [step * (window_length * window + min(window, remainder)) for window in range(window_count + 1)]
    windows = (compute_block_means(read_signals(start, stop), step) for start, stop in pairwise(edges))
    return np.array(
        [np.apply_along_axis(estimate_rate_by_wavelet, 0, w, sample_rate_hz / step) for w in windows]
    )


def _build_rate_pair(
    entry: ManifestEntry, site: str, axis: str, reference_bpm: Floats, estimate_bpm: Floats
) -> RatePair:
    """Average `reference_bpm` and `estimate_bpm` over the windows that have both."""
    valid_mask = ~np.isnan(reference_bpm + estimate_bpm)
    reference_mean, estimate_mean = (
        float(rates[valid_mask].mean()) if valid_mask.any() else np.nan
        for rates in (reference_bpm, estimate_bpm)
    )
    coverage = float(valid_mask.mean())
    return RatePair(
        entry.subject, entry.posture, entry.run, site, axis, reference_mean, estimate_mean, coverage
    )


def _format_site(entry: ManifestEntry, recording: AnyRecording, sensor_name: str) -> str:
    if not entry.site:
        return sensor_name
    return entry.site if len(recording.sensors) == 1 else f"{entry.site}: {sensor_name}"
