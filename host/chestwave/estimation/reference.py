"""Conversion of a mask or belt signal to a `Waveform`, so that it gets the same measures as an estimate."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from chestwave.core.annotations import Span, mask_to_spans
from chestwave.core.chunked import AnyRecording
from chestwave.core.errors import ChestwaveError
from chestwave.core.recording import Reference
from chestwave.dsp.arrays import Floats
from chestwave.dsp.filters import apply_bandpass, interpolate_gaps
from chestwave.dsp.parallel import apply_in_chunks
from chestwave.estimation.decimation import (
    FLATLINE_REASON,
    RATE_TOLERANCE,
    WORKING_RATE_HZ,
    detect_flatline,
    get_decimation_factor,
)
from chestwave.estimation.polarity import invert_waveform, orient_waveform
from chestwave.estimation.siqueira_preprocess import CHEBYSHEV_SETTLING_S, apply_chebyshev_lowpass
from chestwave.estimation.waveform import (
    DRIFT_CUTOFF_HZ,
    Waveform,
    build_waveform_from_flow,
    build_waveform_from_volume,
)

# Far below the slowest respiration, so that only the transducer's offset and drift are removed.
OFFSET_CUTOFF_HZ = 0.01


@dataclass(frozen=True, eq=False)
class MaskedReference(Reference):
    """A reference that is NaN in the `excluded` intervals. Unlike a gap, they apply to the estimate too."""

    excluded: tuple[Span, ...] = ()


def get_exclusions(recording: AnyRecording) -> tuple[Span, ...]:
    return recording.reference.excluded if isinstance(recording.reference, MaskedReference) else ()


def find_reference_fault(reference: Reference) -> str:
    """Return "empty" or "constant" if `reference` is unusable, and otherwise an empty string."""
    low = np.fmin.reduce(reference.values, initial=np.inf)
    high = np.fmax.reduce(reference.values, initial=-np.inf)
    return "empty" if low > high else "constant" if low == high else ""


def require_reference(recording: AnyRecording) -> Reference:
    """Return the reference of `recording`, or raise `ChestwaveError` if it is absent or unusable."""
    if (reference := recording.reference) is None:
        raise ChestwaveError(
            "there is no reference to fit or score against: give a recording with a flow or a belt, "
            "name its column with --columns, or add --reference FILE"
        )
    if fault := find_reference_fault(reference):
        raise ChestwaveError(
            f"the {reference.kind} reference is {fault}: check that its transducer was connected"
        )
    return reference


def build_reference_waveform(
    reference: Reference, sample_rate_hz: float, sign: str | None = None, inhale_s: tuple[float, ...] = ()
) -> Waveform:
    """Return the reference as a waveform at 20 to 40 Hz, or at its sample rate if that is lower.

    Parameters
    ----------
    reference, sample_rate_hz
        The mask or belt, and its sample rate.
    sign
        "up" or "down": its direction in inspiration. By default a belt or a calibrated flow goes up.
    inhale_s
        The times of inhale markers.
    """
    step, is_flow = get_decimation_factor(sample_rate_hz / 2), reference.kind == "flow"
    values, rate_hz = reference.values, sample_rate_hz / step
    if (flatline_mask := detect_flatline(values[:, None], sample_rate_hz, is_flow=is_flow)).any():
        values = np.where(flatline_mask, np.nan, values)
    if step > 1:
        margin, full_rate_values = round(CHEBYSHEV_SETTLING_S * sample_rate_hz), values
        values = apply_in_chunks(
            lambda chunk: apply_chebyshev_lowpass(full_rate_values[chunk], sample_rate_hz),
            len(full_rate_values),
            margin,
            step,
        )
    values = apply_bandpass(values, rate_hz, OFFSET_CUTOFF_HZ if is_flow else DRIFT_CUTOFF_HZ, None)
    waveform = (build_waveform_from_flow if is_flow else build_waveform_from_volume)(
        values,
        rate_hz,
        calibrated=reference.calibrated,
        airflow_only=is_flow and not reference.calibrated,
        polarity="measured" if sign or reference.calibrated else "unknown" if is_flow else "inferred",
        withheld=mask_to_spans(flatline_mask, sample_rate_hz, FLATLINE_REASON),
    )
    # Markers refer to the sensors' polarity, and may invert a mask but never a belt.
    return orient_waveform(
        invert_waveform(waveform) if sign == "down" else waveform, inhale_s if is_flow else ()
    )


def upsample_waveform(waveform: Waveform) -> Waveform:
    """Upsample `waveform` to at least `WORKING_RATE_HZ` by cubic splines. Gaps stay gaps."""
    factor = int(np.ceil(WORKING_RATE_HZ / waveform.sample_rate_hz - RATE_TOLERANCE))
    if factor <= 1:
        return waveform
    old_grid = np.arange(len(waveform.flow))
    new_grid = np.arange(old_grid[-1] * factor + 1) / factor

    def interpolate_linear(values: Floats | None) -> Floats | None:
        return None if values is None else np.interp(new_grid, old_grid, values)

    def interpolate_spline(values: Floats) -> Floats:
        gap_mask = np.isnan(np.interp(new_grid, old_grid, values))
        resampled: Floats = CubicSpline(old_grid, interpolate_gaps(values))(new_grid)
        resampled[gap_mask] = np.nan
        return resampled

    if unfiltered := waveform.unfiltered:
        unfiltered = replace(
            unfiltered,
            tilt_rate=interpolate_spline(unfiltered.tilt_rate),
            ridge=replace(unfiltered.ridge, hop=unfiltered.ridge.hop * factor),
            residual_rms_g_s=interpolate_linear(unfiltered.residual_rms_g_s),
        )
    return replace(
        waveform,
        flow=interpolate_spline(waveform.flow),
        volume=interpolate_spline(waveform.volume),
        sample_rate_hz=waveform.sample_rate_hz * factor,
        artifact_power_gain=interpolate_linear(waveform.artifact_power_gain),
        unfiltered=unfiltered,
    )
