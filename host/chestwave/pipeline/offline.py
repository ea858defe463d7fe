"""The analysis of a complete recording. `analyze_recording` shows the path of a sample.

`chestwave.io` supplies its input, and `chestwave.report` turns its result into tables and a report.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from chestwave.core.chunked import AnyRecording, ChunkedRecording
from chestwave.core.errors import ChestwaveError
from chestwave.core.progress import scale_progress
from chestwave.core.recording import Recording
from chestwave.dsp.parallel import prefetch
from chestwave.estimation.decimation import DecimatedAcceleration, SensorStatistics, decimate_recording
from chestwave.estimation.health import assess_sensor_health, build_health_notices, find_active_sensors
from chestwave.estimation.methods import ESTIMATION_METHODS, build_model_method, estimate_waveform
from chestwave.estimation.model import VolumeModel
from chestwave.estimation.reference import build_reference_waveform, find_reference_fault
from chestwave.estimation.waveform import Waveform
from chestwave.measures.activity import Activity, ActivityClassifier
from chestwave.measures.posture import classify_posture
from chestwave.measures.results import Measures
from chestwave.pipeline.apply_corrections import apply_corrections, mask_excluded_reference
from chestwave.pipeline.corrections import Correction
from chestwave.pipeline.measuring import compute_measures, measure_with_settings
from chestwave.pipeline.result import Analysis, AnalysisSignals
from chestwave.pipeline.settings import AnalysisSettings

MIN_RECORDING_S = 2.0
# Large, so that the reading thread and the decimating thread rarely synchronise.
PREPROCESS_CHUNK_SAMPLE_COUNT = 1 << 15
# The fractions of a night's analysis time at which these steps end. Measuring takes the rest.
READ_PROGRESS_END, ESTIMATE_PROGRESS_END = 0.3, 0.85


def analyze_recording(
    recording: AnyRecording,
    settings: AnalysisSettings,
    sensors: Iterable[int] | None = None,
    model: VolumeModel | None = None,
    corrections: Sequence[Correction] = (),
) -> Analysis:
    """Estimate the breathing waveform of a recording, and measure it.

    Parameters
    ----------
    recording
        The samples. The default method reads a `ChunkedRecording` once, and never loads all of it.
    settings
        The options, as returned by `validate_settings`.
    sensors
        The sensors to use, or None for all.
    model
        A fitted model, which replaces ``settings.method``.
    corrections
        Manual corrections of the result.
    """
    chunked = ChunkedRecording.from_recording(recording)
    _validate_duration(chunked, settings)
    selected_sensors = chunked.header.sensors if sensors is None else chunked.header.select(sensors).sensors

    # 1. Read the samples: decimate them to about 10 Hz, and classify speech and coughs at the full rate.
    with scale_progress(0, READ_PROGRESS_END):
        decimated, statistics, activity = _read_samples(chunked, selected_sensors, settings)

    # 2. Leave out the sensors and the reference that carry no signal.
    health = tuple(r for r in assess_sensor_health(decimated, statistics) if r.sensor in selected_sensors)
    active_sensors, exclusion_notices = find_active_sensors(decimated, statistics, selected_sensors)
    decimated = decimated.select(active_sensors)
    reference = _build_reference(recording, settings, decimated.inhale_s)
    if recording.reference and not reference:
        exclusion_notices += ("left out the reference: it is empty, or never changes",)
    notices = recording.notices + exclusion_notices + build_health_notices(health)

    if active_sensors:
        # 3. Estimate one waveform from all axes. A supervised method is not fitted to excluded intervals.
        method = build_model_method(model) if model else ESTIMATION_METHODS[settings.method]
        fit_recording = recording if method.blind else mask_excluded_reference(recording, corrections)
        with scale_progress(READ_PROGRESS_END, ESTIMATE_PROGRESS_END):
            waveform = estimate_waveform(method, fit_recording, decimated, statistics)
        decimated.clear_cached_properties()
        notices += _build_estimate_notices(waveform, decimated, activity)

        # 4. Measure breaths, rates, pauses and posture, and the agreement with the reference.
        signals = AnalysisSignals(waveform, reference, decimated, activity)
        analysis = replace(
            compute_measures(recording, settings, signals), posture=classify_posture(decimated)
        )
    else:
        analysis = _measure_reference_only(recording, settings, reference)
    analysis = replace(analysis, health=health, model=model, notices=notices + analysis.notices)

    # 5. Measure again with the corrections.
    return apply_corrections(analysis, corrections) if corrections else analysis


def measure_with_rate_method(analysis: Analysis, rate_method: str) -> Measures:
    """Measure the waveform of `analysis` with `rate_method`, without estimating it again."""
    if rate_method == analysis.settings.rate_method:
        return analysis.measures
    settings = replace(analysis.settings, rate_method=rate_method)
    return measure_with_settings(analysis.waveform, analysis.recording, settings)


def _validate_duration(chunked: ChunkedRecording, settings: AnalysisSettings) -> None:
    if chunked.duration_s < MIN_RECORDING_S or chunked.samples < 2:
        raise ChestwaveError(
            f"the recording lasts {chunked.duration_s:.3g} s, too short for a breath: record 30 s or more"
        )
    if (last_inhale_s := max(settings.inhale_at_s, default=0)) >= chunked.duration_s:
        raise ChestwaveError(
            f"the inhale time is {last_inhale_s:g} s: give one under {chunked.duration_s:.0f} s"
        )


def _read_samples(
    chunked: ChunkedRecording, selected_sensors: tuple[int, ...], settings: AnalysisSettings
) -> tuple[DecimatedAcceleration, SensorStatistics, Activity]:
    """Make one pass over `chunked`, in which one thread reads and classifies while another decimates."""
    classifier = ActivityClassifier(chunked.sample_rate_hz, chunked.sensors, selected_sensors)

    def read_chunks() -> Iterator[Recording]:
        for chunk in chunked.iter_chunks(PREPROCESS_CHUNK_SAMPLE_COUNT, keep_reference=True):
            classifier.push(chunk.acceleration_g)
            yield chunk

    decimated, statistics = decimate_recording(chunked, prefetch(read_chunks()))
    inhale_s = decimated.inhale_s + settings.inhale_at_s
    decimated = replace(decimated, inhale_s=inhale_s, rate_range_bpm=settings.rate_range_bpm)
    return decimated, statistics, classifier.classify_interval(0, chunked.duration_s)


def _build_reference(
    recording: AnyRecording, settings: AnalysisSettings, inhale_s: tuple[float, ...]
) -> Waveform | None:
    """Return the waveform of the mask or belt, or None if it is absent, empty or constant."""
    reference = recording.reference
    if reference is None or find_reference_fault(reference):
        return None
    return build_reference_waveform(reference, recording.sample_rate_hz, settings.reference_sign, inhale_s)


def _build_estimate_notices(
    waveform: Waveform, decimated: DecimatedAcceleration, activity: Activity
) -> tuple[str, ...]:
    notices = waveform.notices
    if decimated.inhale_s and waveform.polarity != "measured" and not waveform.fit:
        notices += (
            "the moments of inhaling do not settle the sign throughout: mark a clear breath in each posture",
        )
    if activity.reason:
        notices += (f"did not judge speech and coughs: {activity.reason}",)
    return notices


def _measure_reference_only(
    recording: AnyRecording, settings: AnalysisSettings, reference: Waveform | None
) -> Analysis:
    if reference is None:
        raise ChestwaveError(
            "every signal is empty or constant: check the sensors' cables, or the choice of columns"
        )
    if settings.method != "auto":
        raise ChestwaveError(
            f"no live sensor for {settings.method}: leave the option out to measure the reference"
        )
    analysis = compute_measures(recording, replace(settings, method="reference"), AnalysisSignals(reference))
    return replace(analysis, notices=("there is no live sensor: the measures are those of the reference",))
