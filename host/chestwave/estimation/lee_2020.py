"""The axis fusion methods of Lee et al. 2020 (doi:10.2196/17803), as `axis_fusion.FusionFunction`s."""

import numpy as np

from chestwave.dsp.arrays import Floats
from chestwave.dsp.filters import apply_bandpass
from chestwave.estimation.axis_fusion import apply_breathing_bandpass, select_highest_snr
from chestwave.estimation.siqueira_2019 import iter_independent_components

# The paper's cutoff, which is 24 breaths per minute. It does not state the filter order.
LOWPASS_ICA_CUTOFF_HZ = 0.4
LOWPASS_ICA_FILTER_ORDER = 4
# High enough that the fourth power of the low-passed signal does not alias.
LOWPASS_ICA_SEARCH_RATE_HZ = 4.0


def fuse_lowpass_ica(acceleration_g: Floats, sample_rate_hz: float) -> Floats:
    """Return an independent component of one sensor's low-passed axes.

    The paper specifies neither the ICA algorithm nor the choice of component. Here RobustICA runs on each
    sensor, and the component with the highest SNR is selected.
    """
    lowpassed = apply_bandpass(
        acceleration_g, sample_rate_hz, None, LOWPASS_ICA_CUTOFF_HZ, LOWPASS_ICA_FILTER_ORDER
    )
    stride = max(1, int(sample_rate_hz / LOWPASS_ICA_SEARCH_RATE_HZ))
    sources = [
        source
        for axes in lowpassed.swapaxes(0, 1)
        for source in iter_independent_components(axes, sub_gaussian=False, stride=stride)
    ]
    return select_highest_snr(np.column_stack(sources), sample_rate_hz)


def fuse_rss(acceleration_g: Floats, sample_rate_hz: float) -> Floats:
    """Return the band-passed root sum square of the axes (the paper's baseline), of the best sensor by SNR.

    Tilt does not change the norm of gravity, so this responds only to translation and to calibration errors.
    """
    return select_highest_snr(
        apply_breathing_bandpass(np.linalg.norm(acceleration_g, axis=2), sample_rate_hz), sample_rate_hz
    )
