"""A linear volume model, fitted once against a reference by ridge regression and then applied without one.

Tilt is proportional to volume, so the model is a weighted sum of the axes, and flow is its derivative. The
delayed fit of flow in Siqueira et al. 2019 (`mmse`) approximates that derivative at one frequency only.
"""

from dataclasses import KW_ONLY, dataclass
from itertools import compress

import numpy as np

from chestwave.core.annotations import Span, mask_to_spans
from chestwave.core.errors import ChestwaveError
from chestwave.core.positions import format_sensors
from chestwave.core.recording import Recording
from chestwave.dsp.arrays import Floats, compute_angle_deg
from chestwave.dsp.filters import apply_bandpass, integrate_cumulative, interpolate_gaps
from chestwave.dsp.resampling import compute_block_means
from chestwave.dsp.running import dilate_mask
from chestwave.estimation.axis_fusion import BREATHING_BAND_HZ, FUSION_SEGMENT_S, make_overlapping_slices
from chestwave.estimation.decimation import get_decimation_factor
from chestwave.estimation.mmse import FOLD_COUNT, require_sensors
from chestwave.estimation.reference import require_reference
from chestwave.estimation.waveform import DRIFT_CUTOFF_HZ, Score, Waveform, build_waveform_from_volume

# Attenuates 60 breaths per minute by 4 %, and rejects most of the heartbeat.
MODEL_CUTOFF_HZ = 1.5
# Five breaths, one for each fold of the cross-validation.
MIN_MODEL_FIT_S = 20.0
# Relative to the mean power of an axis. It prevents large opposing weights, which a slipping sensor upsets.
RIDGE_PENALTY = 0.03
# Deep breaths tilt a sensor by up to this angle from its mean. More is motion, and is excluded from the fit.
MAX_STATIONARY_TILT_DEG = 15.0
MOVEMENT_MARGIN_S = 1.5
# With a larger cross-validated error, volumes in litres are unreliable.
MAX_MODEL_NMSE = 0.3
# A sensor is displaced where its mean over this window deviates by this angle.
DISPLACEMENT_THRESHOLD_DEG, DISPLACEMENT_WINDOW_S = 10.0, 10.0
# A displacement gets a notice if it lasts for this fraction of the recording, or for this duration.
MIN_DISPLACED_FRACTION, MIN_DISPLACED_S = 0.1, 60.0
# A larger deviation is a different posture, in which the model's volumes are withheld.
MAX_DISPLACEMENT_DEG = 30.0
# A rotation about gravity shows only in the direction of the response, and only in a contributing sensor.
MAX_RESPONSE_ROTATION_DEG, MIN_SENSOR_CONTRIBUTION = 45.0, 0.1
REFIT_ADVICE = "fit again, as flow and volume may be wrong in size and sign"


@dataclass(frozen=True, eq=False)
class VolumeModel:
    """Volume as a weighted sum of the axes. The arrays have shape (sensors, 3)."""

    sensors: tuple[int, ...]
    #: Volume per g: litres if ``calibrated``, and otherwise the reference's unit (times seconds, for a mask).
    weights: Floats
    #: The mean gravity vector of each sensor during the fit.
    gravity_g: Floats
    #: The change of each axis per unit of volume.
    response_g: Floats
    _: KW_ONLY
    calibrated: bool
    #: The error of flow against a mask, or of volume against a belt, without rescaling or shifting.
    nmse: float
    cv_nmse: float
    fitted_s: float
    subject: str = ""
    posture: str = ""

    @property
    def contribution(self) -> Floats:
        """Each sensor's fraction of the volume during the fit. The fractions sum to 1."""
        return np.asarray((self.weights * self.response_g).sum(axis=1))

    @property
    def score(self) -> Score:
        return Score(self.nmse, 0.0, self.cv_nmse)


def fit_model(recording: Recording, span: Span | None = None) -> VolumeModel:
    """Fit a volume model by ridge regression, and evaluate it by blocked cross-validation.

    Parameters
    ----------
    recording
        A recording with a reference. All of its sensors are used, and must be active.
    span
        The interval to fit. By default it is the entire recording.
    """
    if span is not None:
        if not 0 <= span.start_s < min(span.end_s, recording.duration_s):
            raise ChestwaveError(
                f"the interval to fit is {span.start_s:g} to {span.end_s:g} s: "
                f"give one within the recording's {recording.duration_s:.0f} s"
            )
        recording = recording.between(span.start_s, span.end_s)
    reference = require_reference(recording)
    require_sensors(recording)
    gravity_g, levels, slopes, fitted_s = _prepare_training_data(recording)
    axes, volume = levels[:, :-1], levels[:, -1]
    scored_signals = slopes if reference.kind == "flow" else levels
    weights = _solve_ridge_regression(axes, volume)
    fold_predictions = [
        scored_signals[fold, :-1]
        @ _solve_ridge_regression(np.delete(axes, fold, axis=0), np.delete(volume, fold))
        for fold in np.array_split(np.arange(len(volume)), FOLD_COUNT)
    ]
    cv_nmse = _compute_nmse(np.concatenate(fold_predictions), scored_signals[:, -1])
    if not cv_nmse < 1:
        raise ChestwaveError(
            f"the sensors do not predict the reference (cross-validated NMSE {cv_nmse:.2f}): "
            "fit on an interval of quiet breathing, and check that both share a clock"
        )
    return VolumeModel(
        recording.sensors,
        weights.reshape(-1, 3),
        gravity_g,
        (volume @ axes / (volume @ volume)).reshape(-1, 3),
        calibrated=reference.calibrated,
        nmse=_compute_nmse(scored_signals[:, :-1] @ weights, scored_signals[:, -1]),
        cv_nmse=cv_nmse,
        fitted_s=fitted_s,
        subject=recording.subject,
        posture=recording.posture,
    )


def apply_model(model: VolumeModel, recording: Recording) -> Waveform:
    """Return the waveform that `model` predicts, withheld where the sensors' orientation has changed.

    Parameters
    ----------
    model
        The result of `fit_model`.
    recording
        A recording with all sensors of `model`, at any sample rate. Its reference is ignored.
    """
    if missing_sensors := [sensor for sensor in model.sensors if sensor not in recording.sensors]:
        raise ChestwaveError(
            f"the model needs {format_sensors(missing_sensors)}, absent, dead or left out here: "
            "record with all of its sensors, or fit a model on fewer (--sensors)"
        )
    rate_hz = recording.sample_rate_hz
    if recording.duration_s < DISPLACEMENT_WINDOW_S:
        raise ChestwaveError(
            f"the recording lasts {recording.duration_s:.1f} s: "
            f"a model needs {DISPLACEMENT_WINDOW_S:g} s or more"
        )
    columns = [recording.sensors.index(sensor) for sensor in model.sensors]
    combined = np.zeros(recording.samples)
    for column, weights in zip(columns, model.weights, strict=True):
        combined += recording.acceleration_g[:, column] @ weights
    if np.isnan(combined).all():
        raise ChestwaveError(
            f"{format_sensors(model.sensors)} never all work at once: fit a model on fewer (--sensors)"
        )
    factor = get_decimation_factor(rate_hz)
    decimated_g = compute_block_means(recording.acceleration_g, factor)[:, columns]
    window = round(DISPLACEMENT_WINDOW_S * rate_hz / factor)
    deviation_deg = compute_angle_deg(compute_block_means(decimated_g, window), model.gravity_g)
    notices = _build_displacement_notices(model, deviation_deg) or _build_rotation_notices(
        model, decimated_g, rate_hz / factor
    )
    displaced_contribution = (deviation_deg > MAX_DISPLACEMENT_DEG) @ np.abs(model.contribution)
    # The adjacent windows contain part of the displacement.
    displaced_windows = dilate_mask(displaced_contribution > MIN_SENSOR_CONTRIBUTION, 1)
    displaced_mask = np.repeat(displaced_windows, window * factor)[: recording.samples]
    is_valid = not (displaced_mask | np.isnan(combined)).all()
    if not is_valid:
        notices.append(
            "the model's scale and sign hold nowhere in this recording, so the units are arbitrary"
        )
        displaced_mask[:] = False
    elif displaced_mask.any():
        notices.append(
            f"there is no estimate for the {displaced_mask.mean():.0%} in which sensors lie far from the fit"
        )
    if model.subject and recording.subject and model.subject != recording.subject:
        notices.append(
            f"the model was fitted on {model.subject!r}, not {recording.subject!r}: {REFIT_ADVICE}"
        )
    if model.cv_nmse > MAX_MODEL_NMSE:
        notices.append(f"the model fitted poorly (cross-validated NMSE {model.cv_nmse:.2f}): {REFIT_ADVICE}")
    combined[displaced_mask] = np.nan
    return build_waveform_from_volume(
        _apply_model_bandpass(combined, rate_hz, DRIFT_CUTOFF_HZ),
        rate_hz,
        sensors=model.sensors,
        polarity="measured" if model.calibrated and is_valid else "unknown",
        calibrated=model.calibrated and is_valid,
        withheld=mask_to_spans(displaced_mask, rate_hz, "the sensors have moved since the fit"),
        notices=tuple(notices),
    )


def _apply_model_bandpass(
    values: Floats, sample_rate_hz: float, low_hz: float = BREATHING_BAND_HZ[0]
) -> Floats:
    return apply_bandpass(
        apply_bandpass(values, sample_rate_hz, None, MODEL_CUTOFF_HZ, order=4), sample_rate_hz, low_hz, None
    )


def _prepare_training_data(recording: Recording) -> tuple[Floats, Floats, Floats, float]:
    """Return the mean gravity, the stationary samples (axes, then volume), their slopes and duration."""
    reference, factor = require_reference(recording), get_decimation_factor(recording.sample_rate_hz)
    rate_hz, volume = recording.sample_rate_hz / factor, reference.values
    if reference.kind == "flow":
        flow = interpolate_gaps(volume) - np.nanmean(volume)
        volume = np.where(np.isnan(volume), np.nan, integrate_cumulative(flow, recording.sample_rate_hz))
    decimated_g = compute_block_means(recording.acceleration_g, factor)
    table = np.column_stack([decimated_g.reshape(len(decimated_g), -1), compute_block_means(volume, factor)])
    usable_mask = ~np.isnan(table).any(axis=1)
    gravity_g = np.median(decimated_g[usable_mask], axis=0) if usable_mask.any() else decimated_g[0]
    motion_mask = (compute_angle_deg(decimated_g, gravity_g) > MAX_STATIONARY_TILT_DEG).any(axis=1)
    usable_mask &= ~dilate_mask(motion_mask, MOVEMENT_MARGIN_S * rate_hz)
    fitted_s = float(usable_mask.sum() / rate_hz)
    if fitted_s < MIN_MODEL_FIT_S:
        raise ChestwaveError(
            f"only {fitted_s:.0f} s contain the reference and every sensor at rest, and a model needs "
            f"{MIN_MODEL_FIT_S:g} s: record for longer, or leave out loose sensors (--sensors)"
        )
    # Summing only the usable differences keeps the columns' relation, and leaves no step to cause ringing.
    levels = _apply_model_bandpass(
        np.cumsum(np.diff(table, axis=0)[usable_mask[1:] & usable_mask[:-1]], axis=0), rate_hz
    )
    return decimated_g[usable_mask].mean(axis=0), levels, np.gradient(levels, axis=0), fitted_s


def _solve_ridge_regression(axes: Floats, volume: Floats) -> Floats:
    """Return ridge weights rescaled to unit gain, because shrinkage would bias every tidal volume low."""
    gram, cross = axes.T @ axes, volume @ axes
    if not cross.any():
        return np.zeros(len(cross))
    weights = np.linalg.solve(gram + RIDGE_PENALTY * np.diag(gram).mean() * np.eye(len(gram)), cross)
    return np.asarray(weights * (volume @ volume) / (weights @ cross))


def _compute_nmse(estimate: Floats, reference: Floats) -> float:
    return float(np.sum((estimate - reference) ** 2) / (reference @ reference)) if reference.any() else np.inf


def _build_displacement_notices(model: VolumeModel, deviation_deg: Floats) -> list[str]:
    displaced_mask = deviation_deg > DISPLACEMENT_THRESHOLD_DEG
    sensor_mask = (displaced_mask.mean(axis=0) >= MIN_DISPLACED_FRACTION) | (
        displaced_mask.sum(axis=0) * DISPLACEMENT_WINDOW_S >= MIN_DISPLACED_S
    )
    if not (sensors := list(compress(model.sensors, sensor_mask))):
        return []
    window_mask = displaced_mask[:, sensor_mask].any(axis=1)
    return [
        f"since the model was fitted, {format_sensors(sensors)} moved or the posture changed, "
        f"by up to {deviation_deg[displaced_mask].max():.0f} degrees, "
        f"for {window_mask.mean():.0%} of the recording, "
        f"first at {window_mask.argmax() * DISPLACEMENT_WINDOW_S:g} s: {REFIT_ADVICE}"
    ]


def _build_rotation_notices(model: VolumeModel, decimated_g: Floats, rate_hz: float) -> list[str]:
    axes: Floats = np.nan_to_num(_apply_model_bandpass(decimated_g, rate_hz))
    volume: Floats = np.tensordot(axes, model.weights)
    segments = make_overlapping_slices(len(axes), round(FUSION_SEGMENT_S * rate_hz))
    responses: list[Floats] = [np.tensordot(volume[segment], axes[segment], 1) for segment in segments]
    rotation_deg = np.median(compute_angle_deg(np.array(responses), model.response_g), axis=0)
    rotated_mask = (rotation_deg > MAX_RESPONSE_ROTATION_DEG) & (model.contribution > MIN_SENSOR_CONTRIBUTION)
    if not (sensors := list(compress(model.sensors, rotated_mask))):
        return []
    return [
        f"the breath tilts {format_sensors(sensors)} in another direction than during the fit, "
        f"as after a move on the skin: {REFIT_ADVICE}"
    ]
