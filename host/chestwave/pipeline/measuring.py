"""The measuring step of an analysis: from finished waveforms to their measures and their agreement."""

from dataclasses import replace
from functools import partial
from operator import call

import numpy as np

from chestwave.core.annotations import mask_to_spans
from chestwave.core.chunked import AnyRecording
from chestwave.dsp.arrays import interpolate_at
from chestwave.dsp.parallel import map_in_threads
from chestwave.estimation.polarity import invert_waveform
from chestwave.estimation.reference import find_reference_fault, upsample_waveform
from chestwave.estimation.score import align_to_reference
from chestwave.estimation.waveform import POLARITY_RANK, Waveform
from chestwave.measures.activity import withhold_activity
from chestwave.measures.agreement import compute_agreement
from chestwave.measures.asynchrony import compute_asynchrony
from chestwave.measures.events import PauseRevision
from chestwave.measures.measure import measure_waveform
from chestwave.measures.rate_methods import RATE_METHODS
from chestwave.measures.results import Measures
from chestwave.pipeline.result import Analysis, AnalysisSignals
from chestwave.pipeline.settings import AnalysisSettings

# A weaker correlation between two volumes does not determine whether their polarities agree.
MIN_POLARITY_CORRELATION = 0.3
MAX_CORRELATION_SAMPLE_COUNT = 100_000


def compute_measures(
    recording: AnyRecording,
    settings: AnalysisSettings,
    signals: AnalysisSignals,
    revise_pauses: PauseRevision | None = None,
    revise_reference_pauses: PauseRevision | None = None,
) -> Analysis:
    """Measure the estimate and the reference in `signals`, and compare them.

    `revise_pauses` and `revise_reference_pauses` replace the detected pauses. The result has only the notices
    of this step, and no posture or sensor health.
    """
    reference, decimated = signals.reference, signals.decimated
    measure_estimate = partial(measure_with_settings, recording=recording, settings=settings)
    if decimated is None:
        measures = measure_estimate(signals.waveform, revise_pauses=revise_pauses)
        return Analysis(recording, settings, signals, measures)

    # The reference is the ground truth, so neither the sensors' activity nor the rate method applies to it.
    measure_reference = partial(
        measure_estimate,
        settings=replace(settings, rate_method="auto"),
        revise_pauses=revise_reference_pauses,
    )
    waveform = withhold_activity(signals.waveform, signals.activity)
    tasks = [
        partial(measure_estimate, _orient_to_reference(waveform, reference), revise_pauses=revise_pauses)
    ]
    if reference:
        tasks.append(partial(measure_reference, reference))
    results: list[Measures] = map_in_threads(call, tasks, len(decimated.gravity_g))
    measures, reference_measures = results[0], results[-1]
    asynchrony = compute_asynchrony(decimated, measures.waveform, measures.breaths, settings.normal)
    analysis = Analysis(recording, settings, signals, measures, asynchrony=asynchrony)
    if not reference:
        return analysis

    # Corrections can exclude all of the reference.
    if recording.reference and not find_reference_fault(recording.reference):
        dropout_spans = mask_to_spans(~decimated.any_valid_mask, decimated.sample_rate_hz)
        # A supervised fit is compared with the polarity that it was fitted with.
        scored_waveform = waveform if waveform.fit else measures.waveform
        analysis = replace(analysis, alignment=align_to_reference(scored_waveform, recording, dropout_spans))

    # Breaths can be paired only if both waveforms have the same polarity.
    if _correlate_volumes(measures.waveform, reference_measures.waveform) < -MIN_POLARITY_CORRELATION:
        if reference_measures.waveform.polarity == "unknown":
            reference_measures = measure_reference(invert_waveform(reference_measures.waveform))
        else:
            pauses = analysis.pauses
            measures = measure_estimate(invert_waveform(measures.waveform), revise_pauses=lambda _: pauses)
            notice = "the estimate and the reference have opposite signs, so one has Ti and Te swapped"
            analysis = replace(analysis, notices=(notice,))
    agreement = compute_agreement(measures, reference_measures)
    return replace(analysis, reference=reference_measures, agreement=agreement)


def measure_with_settings(
    waveform: Waveform,
    recording: AnyRecording,
    settings: AnalysisSettings,
    revise_pauses: PauseRevision | None = None,
) -> Measures:
    """Measure the breaths, rates and pauses of one `waveform` of `recording`."""
    return measure_waveform(
        upsample_waveform(waveform),
        settings.window_s,
        settings.min_pause_s,
        RATE_METHODS.get(settings.rate_method),
        recording.duration_s,
        settings.min_quality,
        revise_pauses,
        settings.rate_range_bpm,
    )


def _orient_to_reference(waveform: Waveform, reference: Waveform | None) -> Waveform:
    """Give `waveform` the polarity of `reference`, if that is more certain or `waveform` was fitted to it."""
    if reference and (
        POLARITY_RANK[reference.polarity] > POLARITY_RANK[waveform.polarity]
        or (waveform.fit and waveform.polarity != "measured")
    ):
        correlation = _correlate_volumes(waveform, reference)
        if abs(correlation) > MIN_POLARITY_CORRELATION:
            oriented = waveform if correlation > 0 else invert_waveform(waveform)
            return replace(oriented, polarity=reference.polarity)
    return waveform


def _correlate_volumes(first: Waveform, second: Waveform) -> float:
    """Return the cosine similarity of the two volumes, over the samples that both have."""
    indices = np.arange(0, len(first.volume), 1 + len(first.volume) // MAX_CORRELATION_SAMPLE_COUNT)
    second_volume = interpolate_at(second.volume, indices * (second.sample_rate_hz / first.sample_rate_hz))
    volumes = np.array([first.volume[indices], second_volume], float)
    volumes = volumes[:, ~np.isnan(volumes).any(axis=0)]
    norm_product = np.linalg.norm(volumes, axis=1).prod()
    return float(volumes[0] @ volumes[1] / (norm_product + np.finfo(float).tiny))
