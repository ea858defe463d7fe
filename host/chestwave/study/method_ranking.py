"""Every waveform method and rate method on one recording, ranked against its reference."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from chestwave.core.errors import ChestwaveError
from chestwave.core.progress import scale_progress
from chestwave.core.recording import Recording
from chestwave.dsp.arrays import Floats
from chestwave.estimation.axis_fusion import (
    FUSION_SEGMENT_S,
    compute_relative_snr_db,
    make_overlapping_slices,
)
from chestwave.estimation.health import select_active_sensors
from chestwave.estimation.methods import ESTIMATION_METHODS
from chestwave.estimation.mmse import require_sensors
from chestwave.estimation.reference import require_reference
from chestwave.measures.agreement import AGREEMENT_TOLERANCE_BPM
from chestwave.measures.rate_methods import RATE_METHODS
from chestwave.measures.results import Rates
from chestwave.pipeline.offline import analyze_recording, measure_with_rate_method
from chestwave.pipeline.result import Analysis
from chestwave.pipeline.settings import DEFAULT_SETTINGS, AnalysisSettings

# These methods filter to the band of the SNR. A narrower filter would lower the noise floor, and inflate it.
SNR_METHODS = ("best-axis", "rss", "pca", "full-angle", "hybrid-pca")


@dataclass(frozen=True)
class WaveformRow:
    method: str
    blind: bool
    nmse: float
    cv_nmse: float | None
    delay_s: float
    relative_snr_db: float | None


@dataclass(frozen=True)
class RateRow:
    method: str
    rate_method: str
    #: Fractions of the windows that have a reference rate. The remainder was withheld.
    right: float
    wrong: float
    #: The mean absolute error of the rates that were not withheld.
    mean_error_bpm: float | None


@dataclass(frozen=True)
class MethodRanking:
    """The result of `compare_methods`, best first. The field names are the keys of ``compare --json``."""

    reference: str
    sensors: tuple[int, ...]
    window_s: float
    #: The number of windows that have a reference rate. Without any, ``rates`` is empty.
    windows: int
    waveforms: tuple[WaveformRow, ...]
    rates: tuple[RateRow, ...]
    notices: tuple[str, ...]


def compare_methods(
    recording: Recording, sensors: Iterable[int] | None = None, settings: AnalysisSettings = DEFAULT_SETTINGS
) -> MethodRanking:
    """Analyse the `sensors` of `recording` with each method, and otherwise with `settings`."""
    kind = require_reference(recording).kind
    active, notices = select_active_sensors(recording if sensors is None else recording.select(sensors))
    require_sensors(active)
    waveforms, failures, window_count = [], {}, 0
    rates: list[RateRow] = []
    for index, (name, method) in enumerate(ESTIMATION_METHODS.items()):
        try:
            with scale_progress(index / len(ESTIMATION_METHODS), (index + 1) / len(ESTIMATION_METHODS)):
                analysis = analyze_recording(active, replace(settings, method=name))
        except ChestwaveError as error:
            failures[name] = error
            continue
        score, reference = analysis.score, analysis.reference
        assert score, "there are active sensors and a usable reference"
        assert reference
        snr_db = _compute_median_snr_db(active, analysis, reference.rates) if name in SNR_METHODS else None
        waveforms.append(WaveformRow(name, method.blind, score.nmse, score.cv_nmse, score.delay_s, snr_db))
        window_count = int(np.sum(~np.isnan(reference.rates.rate_bpm)))
        # A supervised waveform's rates would be scored on the reference that it was fitted to.
        if method.blind and window_count:
            rates.extend(_iter_rate_rows(analysis, reference.rates))
    if not waveforms:
        raise next(iter(failures.values()))
    notices = (*recording.notices, *notices, *(f"left out {key}: {cause}" for key, cause in failures.items()))
    if not window_count:
        notices += ("the reference has no rate in any window, so the rate methods cannot be ranked",)
    waveforms.sort(key=lambda row: row.nmse if row.cv_nmse is None else row.cv_nmse)
    rates.sort(key=lambda row: (round((row.wrong - row.right) * window_count), row.mean_error_bpm or 0))
    return MethodRanking(
        kind, active.sensors, settings.window_s, window_count, tuple(waveforms), tuple(rates), notices
    )


def score_rate_errors(errors_bpm: Floats) -> tuple[float, float, float | None]:
    """Return the last three fields of a `RateRow`. `errors_bpm` is NaN where a window's rate is withheld."""
    absolute_errors = np.abs(errors_bpm[~np.isnan(errors_bpm)])
    right_count = int(np.sum(absolute_errors <= AGREEMENT_TOLERANCE_BPM))
    wrong_count = len(absolute_errors) - right_count
    mean_error_bpm = float(absolute_errors.mean()) if len(absolute_errors) else None
    return right_count / len(errors_bpm), wrong_count / len(errors_bpm), mean_error_bpm


def _iter_rate_rows(analysis: Analysis, reference: Rates) -> Iterator[RateRow]:
    for name in ("auto", *RATE_METHODS):
        errors_bpm = measure_with_rate_method(analysis, name).rates.rate_bpm - reference.rate_bpm
        scores = score_rate_errors(errors_bpm[~np.isnan(reference.rate_bpm)])
        yield RateRow(analysis.settings.method, name, *scores)


def _compute_median_snr_db(recording: Recording, analysis: Analysis, reference: Rates) -> float | None:
    """Return the median relative SNR over the segments in which `reference` has a rate."""
    rate_hz, gains_db = recording.sample_rate_hz, []
    for segment in make_overlapping_slices(recording.samples, round(FUSION_SEGMENT_S * rate_hz)):
        overlap_mask = (reference.end_s > segment.start / rate_hz) & (
            reference.start_s < segment.stop / rate_hz
        )
        rates_bpm = reference.rate_bpm[overlap_mask & ~np.isnan(reference.rate_bpm)]
        volume, acceleration_g = analysis.waveform.volume[segment], recording.acceleration_g[segment]
        if len(rates_bpm) and not np.isnan(volume).all():
            breathing_hz = float(np.median(rates_bpm)) / 60
            gains_db.append(compute_relative_snr_db(volume, acceleration_g, rate_hz, breathing_hz))
    gains_db = [gain for gain in gains_db if np.isfinite(gain)]
    return float(np.median(gains_db)) if gains_db else None
