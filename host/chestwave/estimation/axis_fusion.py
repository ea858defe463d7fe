"""The common parts of the published blind methods: segment-wise fusion of axes, and the spectral SNR."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from chestwave.core.chunked import AnyRecording
from chestwave.core.errors import ChestwaveError
from chestwave.dsp.arrays import Floats
from chestwave.dsp.filters import apply_bandpass
from chestwave.estimation.waveform import Waveform, build_waveform_from_volume

#: Maps acceleration, shape (samples, sensors, 3), and its sample rate to a volume of arbitrary sign.
#: A missing sample is NaN on every axis of every sensor, and must be NaN in the volume.
type FusionFunction = Callable[[Floats, float], Floats]

# The segment length of both Jin et al. 2009 and Lee et al. 2020.
FUSION_SEGMENT_S = 60.0
# One typical breath: the minimum for a fit.
MIN_FUSION_SEGMENT_S = 4.0
# A sensor that misses more of a segment is omitted from it, so that its gaps do not mask the other sensors.
MAX_SEGMENT_LOSS_FRACTION = 0.1
# Jin et al. band-pass without stating the band. This is 3 to 60 breaths per minute.
BREATHING_BAND_HZ = (0.05, 1.0)
# The main lobe of a Hann window, which counts as signal.
PEAK_HALF_WIDTH_BINS = 2
# Reduces scalloping loss, so that a peak's height does not depend on its frequency.
SNR_ZERO_PADDING_FACTOR = 4


def fuse_segments(
    recording: AnyRecording, fusion: FusionFunction, segment_s: float = FUSION_SEGMENT_S
) -> Waveform:
    """Estimate a waveform by weighted overlap-add of `fusion` on half-overlapping segments.

    The papers process isolated segments. Here each one takes the sign that correlates with its predecessor,
    and is weighted by a Hann window, which also suppresses the edge transients of its filters.

    Parameters
    ----------
    recording
        The acceleration to fuse.
    fusion
        The method, which is applied to each segment.
    segment_s
        The approximate segment length.
    """
    if not recording.sensors:
        raise ChestwaveError("the recording has no accelerometers: this method needs at least one")
    rate_hz = recording.sample_rate_hz
    total, weight = np.zeros(recording.samples), np.zeros(recording.samples)
    for segment in make_overlapping_slices(recording.samples, round(segment_s * rate_hz)):
        segment_g = _select_usable_sensors(recording.read_acceleration(segment.start, segment.stop), rate_hz)
        if segment_g is not None:
            volume = fusion(segment_g, rate_hz)
            window = np.hanning(len(volume) + 2)[1:-1] * ~np.isnan(volume)
            windowed = window * np.nan_to_num(volume)
            total[segment] += -windowed if windowed @ total[segment] < 0 else windowed
            weight[segment] += window
    if not weight.any():
        raise ChestwaveError(
            f"the recording has less than {MIN_FUSION_SEGMENT_S:g} s in which a sensor varies: "
            "record for longer"
        )
    volume = total / np.where(weight > 0, weight, np.nan)
    return build_waveform_from_volume(volume, rate_hz, sensors=recording.sensors)


def make_overlapping_slices(sample_count: int, length: int) -> list[slice]:
    """Return equal, half-overlapping slices of about `length` samples that cover `sample_count`."""
    edges = np.linspace(0, sample_count, max(2, round(2 * sample_count / length)) + 1).tolist()
    return [slice(round(start), round(stop)) for start, stop in zip(edges, edges[2:], strict=False)]


def apply_breathing_bandpass(values: Floats, sample_rate_hz: float) -> Floats:
    """Band-pass `values` to `BREATHING_BAND_HZ`."""
    return apply_bandpass(values, sample_rate_hz, *BREATHING_BAND_HZ)


def compute_snr_db(signals: Floats, sample_rate_hz: float, breathing_hz: float | None = None) -> Floats:
    """Return the ratio of spectral peak to mean noise floor in the breathing band (after Jin et al. 2009).

    Parameters
    ----------
    signals, sample_rate_hz
        One signal per column, and their sample rate. A constant column gives -inf.
    breathing_hz
        The frequency of the peak. By default it is the highest peak of each column.
    """
    centred: Floats = np.nan_to_num(signals - np.nanmean(signals, axis=0))
    fft_size = fft.next_fast_len(SNR_ZERO_PADDING_FACTOR * len(signals), real=True)
    frequency_hz = fft.rfftfreq(fft_size, 1 / sample_rate_hz)
    band_mask = (BREATHING_BAND_HZ[0] <= frequency_hz) & (frequency_hz <= BREATHING_BAND_HZ[1])
    magnitude = np.abs(fft.rfft(centred * np.hanning(len(signals))[:, None], fft_size, axis=0)[band_mask])
    peak_hz = frequency_hz[band_mask][magnitude.argmax(axis=0)] if breathing_hz is None else breathing_hz
    distance_hz = np.abs(frequency_hz[band_mask, None] - peak_hz)
    peak_mask = distance_hz <= PEAK_HALF_WIDTH_BINS * sample_rate_hz / len(signals)
    noise_floor = (magnitude * ~peak_mask).sum(axis=0) / np.maximum(1, (~peak_mask).sum(axis=0))
    ratio = (magnitude * peak_mask).max(axis=0) / np.where(noise_floor > 0, noise_floor, np.inf)
    with np.errstate(divide="ignore"):
        return np.asarray(20 * np.log10(ratio))


def select_highest_snr(signals: Floats, sample_rate_hz: float) -> Floats:
    """Return the column of `signals` with the highest SNR."""
    return signals[:, compute_snr_db(signals, sample_rate_hz).argmax()]


def compute_relative_snr_db(
    volume: Floats, acceleration_g: Floats, sample_rate_hz: float, breathing_hz: float
) -> float:
    """Return the SNR of `volume` minus that of the best axis of `acceleration_g`, both at `breathing_hz`.

    This is the relative SNR of Jin et al. 2009, equation 1.
    """
    axes = apply_breathing_bandpass(acceleration_g.reshape(len(volume), -1), sample_rate_hz)
    axes = axes[:, ~np.isnan(axes).all(axis=0)]
    ratios_db = compute_snr_db(np.column_stack([volume, axes]), sample_rate_hz, breathing_hz)
    return float(ratios_db[0]) - float(ratios_db[1:].max())


def _select_usable_sensors(segment_g: Floats, sample_rate_hz: float) -> Floats | None:
    """Return the working sensors, with the gaps of each applied to all, or None if too little remains."""
    valid_mask = np.isfinite(segment_g @ np.ones(3))
    counts = valid_mask.sum(axis=0)
    for column in np.flatnonzero(counts).tolist():
        rows = segment_g[valid_mask[:, column], column]
        if (rows == rows[0]).all():
            counts[column] = 0
    sensor_mask = counts >= (1 - MAX_SEGMENT_LOSS_FRACTION) * counts.max()
    complete_mask = valid_mask[:, sensor_mask].all(axis=1)
    if not counts.any() or complete_mask.sum() < round(MIN_FUSION_SEGMENT_S * sample_rate_hz):
        return None
    usable_g = segment_g[:, sensor_mask].astype(np.float64)
    usable_g[~complete_mask] = np.nan
    return usable_g
