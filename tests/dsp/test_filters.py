import numpy as np
import pytest
from scipy import signal

from chestwave.dsp.filters import apply_zero_phase_filter


@pytest.mark.parametrize("padding", ["odd", "even"])
@pytest.mark.parametrize("shape", [(1,), (5,), (200,), (200, 2, 3)])
def test_zero_phase_filter_equals_sosfiltfilt(shape, padding):
    values, sos = np.random.default_rng(0).normal(3, 1, shape), signal.butter(4, 0.1, output="sos")
    expected = signal.sosfiltfilt(sos, values, 0, padding, min(30, len(values) - 1))
    np.testing.assert_allclose(apply_zero_phase_filter(sos, values, 30, padding), expected, atol=1e-12)


def test_zero_phase_filter_preserves_gaps():
    values = np.ones((100, 2))
    values[40:50, 0] = values[:, 1] = np.nan
    filtered = apply_zero_phase_filter(signal.butter(4, 0.1, output="sos"), values)
    np.testing.assert_allclose(filtered, values)
