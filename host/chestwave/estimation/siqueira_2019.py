"""The blind method of Siqueira et al. 2019 (doi:10.1109/JBHI.2018.2867727), section II-F: RobustICA."""

from collections.abc import Iterator

import numpy as np

from chestwave.core.chunked import AnyRecording
from chestwave.dsp.arrays import Floats
from chestwave.dsp.filters import apply_bandpass
from chestwave.estimation.axis_fusion import BREATHING_BAND_HZ, fuse_segments
from chestwave.estimation.siqueira_preprocess import STOP_BAND_HZ, preprocess_signal
from chestwave.estimation.waveform import Waveform

# The length of the paper's recordings, each of which it fits as one segment.
ROBUSTICA_SEGMENT_S = 360.0
# High enough that the fourth power of the preprocessed signal does not alias to 0 Hz.
ROBUSTICA_SEARCH_RATE_HZ = 4 * STOP_BAND_HZ
# A smaller relative eigenvalue is rounding error, from a constant or duplicated axis.
ICA_RANK_TOLERANCE = 1e-10
# The extraction vector has converged when a step rotates it by less than this.
ICA_CONVERGENCE_RAD = 1e-4
MAX_ICA_ITERATIONS = 1000


def estimate_robustica(recording: AnyRecording) -> Waveform:
    """Return the first sub-Gaussian independent component of all axes of `recording`.

    Deviations from the paper: the component is a combination of tilts, so it is taken as volume, and flow is
    its derivative. It is low-passed first, or that derivative would be mostly heartbeat and noise.
    """
    return fuse_segments(recording, _fuse_robustica, ROBUSTICA_SEGMENT_S)


def iter_independent_components(signals: Floats, *, sub_gaussian: bool, stride: int = 1) -> Iterator[Floats]:
    """Yield independent components by RobustICA (Zarzoso and Comon 2010), with deflation by regression.

    RobustICA optimizes the kurtosis by gradient steps with an exact line search. Here the signals are
    prewhitened, and each component is scaled to its contribution to them.

    Parameters
    ----------
    signals
        One signal per column. Rows of NaN stay NaN.
    sub_gaussian
        Whether to minimize the kurtosis, instead of maximizing its absolute value.
    stride
        The downsampling factor for the optimization, which loses nothing of a low-passed signal.
    """
    centred = signals - np.nanmean(signals, axis=0)
    valid_rows = centred[~np.isnan(centred[:, 0])][::stride]
    eigenvalues, eigenvectors = np.linalg.eigh(valid_rows.T @ valid_rows / len(valid_rows))
    rank_indices = np.flatnonzero(eigenvalues > ICA_RANK_TOLERANCE * eigenvalues[-1])[::-1]
    # The whitening matrix, with the strongest principal component first.
    unmixing = eigenvectors[:, rank_indices] / np.sqrt(eigenvalues[rank_indices])
    while unmixing.shape[1]:
        extractor = _fit_extraction_vector(valid_rows @ unmixing, sub_gaussian)
        weights = unmixing @ extractor
        scale = np.linalg.norm((valid_rows @ weights) @ valid_rows / len(valid_rows))
        yield scale * (centred @ weights)
        # For white signals, deflation by regression is a projection onto the orthogonal complement.
        unmixing = unmixing @ np.linalg.svd(extractor[None]).Vh[1:].T


def compute_optimal_step(y: Floats, g: Floats, sub_gaussian: bool) -> float:
    """Return the step mu that globally optimizes the kurtosis of ``y + mu * g``: a root of a quartic."""
    yy, yg, gg = y * y, y * g, g * g
    # The fourth and second moments as polynomials in mu, highest power first.
    p = np.array([gg @ gg, 4 * gg @ yg, 6 * gg @ yy, 4 * yg @ yy, yy @ yy]) / len(y)
    q = np.array([g @ g, 2 * y @ g, y @ y]) / len(y)
    # The fifth powers of P'Q - 2PQ' cancel.
    quartic = (np.convolve(np.polyder(p), q) - 2 * np.convolve(p, np.polyder(q)))[1:]
    steps = np.append(np.roots(quartic).real, 0.0)
    kurtosis = np.polyval(p, steps) / np.polyval(q, steps) ** 2 - 3
    return float(steps[kurtosis.argmin() if sub_gaussian else np.abs(kurtosis).argmax()])


def _fit_extraction_vector(whitened: Floats, sub_gaussian: bool) -> Floats:
    """Optimize from the first principal component, so that the result is deterministic."""
    w = np.eye(whitened.shape[1])[0]
    for _ in range(MAX_ICA_ITERATIONS):
        y = whitened @ w
        yy = y * y
        direction = (yy.mean() * yy * y - (yy @ yy / len(y)) * y) @ whitened / len(y)
        norm = np.linalg.norm(direction)
        if norm < ICA_RANK_TOLERANCE**0.5:
            break
        direction /= norm
        step = compute_optimal_step(y, whitened @ direction, sub_gaussian)
        w = w + step * direction
        w /= np.linalg.norm(w)
        if abs(step) < ICA_CONVERGENCE_RAD:
            break
    return np.asarray(w)


def _fuse_robustica(acceleration_g: Floats, sample_rate_hz: float) -> Floats:
    axes = preprocess_signal(acceleration_g.reshape(len(acceleration_g), -1), sample_rate_hz)
    stride = max(1, int(sample_rate_hz / ROBUSTICA_SEARCH_RATE_HZ))
    source = next(iter_independent_components(axes, sub_gaussian=True, stride=stride))
    return apply_bandpass(source, sample_rate_hz, None, BREATHING_BAND_HZ[1], order=4)
